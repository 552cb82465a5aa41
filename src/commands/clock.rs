//! `clock confirm` and `clock set-back`: an admin's word on the owner's date.

use anyhow::Result;
use keyroll_proto::clock;

use crate::{args::ClockCommand, client::Client, outcome::Outcome, terminal::output::Format};

pub async fn run(command: ClockCommand, format: Format) -> Result<Outcome> {
    let (connection, route) = match &command {
        ClockCommand::Confirm(connection) => (connection, clock::CONFIRM),
        ClockCommand::SetBack(connection) => (connection, clock::SET_BACK),
    };
    let change = Client::connect(connection)?.set_clock(route).await?;
    let (from, to) = (&change.from, &change.to);
    format.report(&change, || match from == to {
        true => [format!("Proven time was already {to}.")],
        false => [format!("Proven time is now {to}. It was {from}.")],
    })?;
    Ok(Outcome::Done)
}
