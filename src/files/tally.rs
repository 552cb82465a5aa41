//! What a command has moved and what it has left out.

use std::{fmt::Display, time::Instant};

use anyhow::Result;
use serde::Serialize;

use crate::{
    outcome::Outcome,
    terminal::{
        output::{self, Format},
        units::{count, duration, number, size},
    },
};

/// A file that was not stored, or an object that was not restored.
#[derive(Clone, Debug, Serialize)]
pub struct Skipped {
    pub name: String,
    pub reason: String,
    #[serde(skip)]
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Failure,
    /// It is of a kind that is never stored.
    Rule,
    /// There was nothing to store, so the command has still done all that it was asked.
    NoContent,
}

impl Skipped {
    pub fn new(name: impl Display, reason: impl Display) -> Self {
        Self::because(Cause::Failure, name, reason)
    }

    pub fn because(cause: Cause, name: impl Display, reason: impl Display) -> Self {
        Self {
            name: name.to_string(),
            reason: reason.to_string(),
            cause,
        }
    }
}

#[derive(Default, Serialize)]
pub struct Tally {
    pub objects: u64,
    pub bytes: u64,
    /// Objects that did not need to move.
    pub unchanged: u64,
    pub skipped: Vec<Skipped>,
    /// Sockets, and files that vanished before they were read.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub passed_over: Vec<Skipped>,
}

impl Tally {
    pub fn of_one(bytes: u64) -> Self {
        Self {
            objects: 1,
            bytes,
            ..Self::default()
        }
    }

    /// Tells the user what is known to be skipped before anything moves.
    pub fn starting_with(unchanged: u64, skipped: Vec<Skipped>) -> Self {
        let mut tally = Self {
            unchanged,
            ..Self::default()
        };
        skipped
            .into_iter()
            .for_each(|skipped| tally.add(Err(skipped)));
        tally
    }

    /// Counts an object by its size, or tells the user at once why it was skipped.
    pub fn add(&mut self, result: Result<u64, Skipped>) {
        match result {
            Ok(bytes) => {
                self.objects += 1;
                self.bytes += bytes;
            }
            Err(skipped) if skipped.cause == Cause::NoContent => self.passed_over.push(skipped),
            Err(skipped) => {
                output::warn(format_args!("skipped {}: {}", skipped.name, skipped.reason));
                self.skipped.push(skipped);
            }
        }
    }

    /// The context of an error that ends a tree early.
    pub fn stopped(&self, verb: &str) -> String {
        format!("stopped with {} {verb}", count(self.objects, "object"))
    }

    /// The end of a summary, such as `; 20 unchanged; skipped 1`.
    pub fn left_out(&self) -> String {
        let mut text = String::new();
        if self.unchanged > 0 {
            text += &format!("; {} unchanged", number(self.unchanged));
        }
        if !self.passed_over.is_empty() {
            text += &format!("; passed over {}", number(self.passed_over.len() as u64));
        }
        if !self.skipped.is_empty() {
            text += &format!("; skipped {}", number(self.skipped.len() as u64));
        }
        text
    }

    pub fn report(
        &self,
        format: Format,
        verb: &str,
        place: impl Display,
        started: Instant,
    ) -> Result<Outcome> {
        format.report(self, || {
            let skipped = self.left_out();
            [format!(
                "{verb} {} ({}) {place} in {}{skipped}.",
                count(self.objects, "object"),
                size(self.bytes),
                duration(started.elapsed().as_secs_f64())
            )]
        })?;
        Ok(Outcome::partial_if(!self.skipped.is_empty()))
    }
}
