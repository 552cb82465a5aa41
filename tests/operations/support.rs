//! What these tests share beyond the harness: the audit log, metrics and remote commands.

use std::{collections::BTreeMap, ffi::OsString, fs};

use keyroll_proto::owner_api::{METRICS, RotationRecord};
use serde_json::Value;

use crate::harness::{Api, Ask, Keyroll, Method, Store, wait_for};

/// A wrapper for the binary, which the script finds in `"$@"` with its arguments.
pub fn shell(script: &str) -> Vec<OsString> {
    ["bash", "-c", script, "bash"].map(Into::into).into()
}

/// A command as another machine runs it: with a URL and a token, and no owner's directory.
pub fn from_afar(store: &Store, url: &str, words: &str) -> Keyroll {
    let command = store.command(words).env("KEYROLL_DIR", "");
    command.arg("--url").arg(url)
}

pub fn history(store: &Store) -> Vec<RotationRecord> {
    store.run("history --json").ok().json()
}

/// The lines that are whole so far.
pub fn audit_log(store: &Store) -> Vec<Value> {
    let text = fs::read_to_string(store.path("owner/audit.log")).unwrap_or_default();
    let lines = text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
pub fn wait_for_event(store: &Store, event: &str) -> Value {
    wait_for(event, || {
        let mut lines = audit_log(store).into_iter();
        lines.find(|line| line["event"] == event)
    })
}

/// Each series, with its labels, and its value.
#[track_caller]
pub fn scrape(api: &Api) -> BTreeMap<String, f64> {
    let text = String::from_utf8(api.request(Method::GET, METRICS).ask().ok().body).unwrap();
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    samples
        .map(|line| line.rsplit_once(' ').unwrap())
        .map(|(series, value)| (series.to_owned(), value.parse().unwrap()))
        .collect()
}
