//! Makes the manual's lists of limits, metrics and alerts from the code, and follows its links.

use std::{collections::BTreeMap, fs, path::Path};

use keyroll_proto::owner_api::METRICS;
use walkdir::WalkDir;

use crate::{
    harness::{
        Ask, Method,
        docs::{assert_generated, cell, repository},
    },
    monitoring::Monitored,
};

fn read(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

/// A constant's value as people write it.
fn in_words(value: &str) -> String {
    let plain = value.trim_end_matches(" as u64").replace('_', ",");
    let duration = plain.strip_prefix("Duration::from,");
    if let Some((unit, count)) = duration.and_then(|it| it.trim_end_matches(')').split_once('(')) {
        return match (unit, count.strip_suffix(" * 24")) {
            ("hours", Some(days)) => format!("{days} days"),
            ("hours", None) => format!("{count} h"),
            ("mins", _) => format!("{count} min"),
            ("secs", _) => format!("{count} s"),
            _ => format!("{count} ms"),
        };
    }
    if let Some((first, end)) = plain.split_once("..") {
        return format!("{first} to {}", end.parse::<u64>().unwrap() - 1);
    }
    let (count, unit) = plain.split_once(" * ").unwrap_or((&plain, ""));
    match (count, unit) {
        ("KIB" | "MIB", "") => format!("1 {}", count.replace("IB", "iB")),
        (_, "" | "KIB" | "MIB" | "TIB") if count.replace(',', "").parse::<u64>().is_ok() => {
            format!("{count} {}", unit.replace("IB", "iB"))
                .trim()
                .into()
        }
        _ => panic!("write {value} as a number, a number times a unit, or a duration"),
    }
}

#[test]
fn the_reference_has_every_limit() {
    let mut page = "# Limits\n\nEach has a constant in `proto/src/limits.rs`. A number such as 413 is an HTTP status.\n\
                    [Slow clients](../design/slow-clients.md) has the bounds on the owner's memory.\n"
        .to_owned();
    let mut meaning = String::new();
    for line in read("proto/src/limits.rs").lines() {
        if let Some(heading) = line.strip_prefix("// ") {
            page += &format!("\n## {heading}\n\n| limit | value | constant |\n|---|---|---|\n");
        } else if let Some(words) = line.strip_prefix("///") {
            meaning += &words.replace(['[', ']'], "");
        } else if let Some(constant) = line.strip_prefix("pub const ") {
            let name = constant.split(':').next().unwrap();
            let value = constant.split_once(" = ").unwrap().1.trim_end_matches(';');
            assert!(!meaning.is_empty(), "{name} has no comment");
            page += &format!("| {} | {} | `{name}` |\n", cell(&meaning), in_words(value));
            meaning.clear();
        }
    }
    assert_generated("docs/reference/limits.md", &page);
}

#[test]
fn the_reference_has_every_metric_and_alert() {
    let mut page =
        "# Metrics and alerts\n\n[Monitoring](../monitoring.md) shows how to collect them.\n"
            .to_owned();
    let monitored = Monitored::start("");
    let mut names = Vec::new();
    for (daemon, client) in ["owner", "host"].into_iter().zip(monitored.clients()) {
        page += &format!("\n## The {daemon}\n\n| metric | type | |\n|---|---|---|\n");
        // The first request is counted only when it has been answered.
        let scrape = || client.request(Method::GET, METRICS).ask().ok().body;
        let text = String::from_utf8([scrape(), scrape()].concat()).unwrap();
        let lines = |start| {
            text.lines()
                .filter_map(move |line| line.strip_prefix(start)?.split_once(' '))
        };
        let types = BTreeMap::from_iter(lines("# TYPE "));
        for (name, help) in BTreeMap::from_iter(lines("# HELP ")) {
            page += &format!("| `{name}` | {} | {} |\n", types[name], cell(help));
            names.push(name.to_owned());
        }
    }

    page += "\n## Alerts\n\n`deploy/prometheus/alerts.yml` has their conditions.\n\n| alert | severity | |\n|---|---|---|\n";
    for alert in read("deploy/prometheus/alerts.yml")
        .split("- alert: ")
        .skip(1)
    {
        let field = |label| alert.split_once(label).unwrap().1.lines().next().unwrap();
        let (name, severity) = (field(""), field("severity: ").trim_end_matches(" }"));
        page += &format!(
            "| `{name}` | {severity} | {} |\n",
            cell(field("summary: ").trim_matches('"'))
        );
        let words = alert.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for metric in words.filter(|word| word.starts_with("keyroll_")) {
            assert!(
                names.iter().any(|name| name == metric),
                "no daemon reports {metric}"
            );
        }
    }
    assert_generated("docs/reference/metrics.md", &page);
}

/// The lines outside blocks of code.
fn prose(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

fn has_anchor(page: &Path, anchor: &str) -> bool {
    prose(page)
        .lines()
        .filter(|line| line.starts_with('#'))
        .any(|heading| {
            let words = heading.trim_start_matches('#').trim().to_lowercase();
            let kept = words
                .chars()
                .filter(|c| c.is_alphanumeric() || " -_".contains(*c));
            String::from_iter(kept).replace(' ', "-") == anchor
        })
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let top = WalkDir::new(repository("")).max_depth(1);
    let files = top.into_iter().chain(WalkDir::new(repository("docs")));
    let pages = files.map(|file| file.unwrap().into_path());
    let (mut followed, mut broken) = (0, Vec::new());
    for page in pages.filter(|path| path.extension().is_some_and(|it| it == "md")) {
        for rest in prose(&page).split("](").skip(1) {
            let link = rest.split(')').next().unwrap();
            if link.contains("://") {
                continue;
            }
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => page.clone(),
                _ => page.with_file_name(file),
            };
            followed += 1;
            if !target.exists() || !(anchor.is_empty() || has_anchor(&target, anchor)) {
                broken.push(format!(
                    "{}: {link}",
                    page.strip_prefix(repository("")).unwrap().display()
                ));
            }
        }
    }
    assert!(followed > 100 && broken.is_empty(), "{broken:#?}");
}
