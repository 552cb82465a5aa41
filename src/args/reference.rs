//! Makes the manual's list of commands from their definitions.

use clap::{Arg, Command, CommandFactory};
use keyroll_test_harness::docs::{assert_generated, cell};

use super::Cli;

const INTRODUCTION: &str = "\
# Commands

Every command, flag and variable, as `keyroll COMMAND --help` has them. [Conventions](conventions.md) covers what they have in common.
";

fn row(argument: &Arg) -> String {
    let flag = argument.get_short().map(|short| format!("-{short}, "));
    let help = argument.get_help().map(ToString::to_string);
    let mut help = help.unwrap_or_default();
    if let ([default], true) = (
        argument.get_default_values(),
        argument.get_action().takes_values(),
    ) {
        help += &format!(" [default: {}]", default.display());
    }
    let values = argument.get_possible_values();
    if argument.get_action().takes_values() && !values.is_empty() {
        let names = Vec::from_iter(values.iter().map(|value| value.get_name()));
        help += &format!(" [one of: {}]", names.join(", "));
    }
    if let Some(variable) = argument.get_env() {
        help += &format!(" [env: {}]", variable.display());
    }
    format!(
        "| `{}{argument}` | {} |\n",
        flag.unwrap_or_default(),
        cell(&help)
    )
}

/// The flags that most commands share stand once, under their heading in `shared`.
fn section(command: &mut Command, shared: &mut Vec<(String, String)>) -> String {
    let name = command.get_bin_name().unwrap_or("keyroll").to_owned();
    let mut text = String::new();
    if name == "keyroll" || !command.has_subcommands() {
        let usage = command.render_usage().to_string().replace("Usage: ", "");
        let (about, usage) = (
            command.get_about().unwrap(),
            usage.replace("\n       ", "\n"),
        );
        let about = about.to_string();
        text += &format!(
            "\n## {name}\n\n{}.\n\n```text\n{usage}\n",
            cell(&about).trim_end_matches('.')
        );
        text.extend(command.get_after_help().map(|more| format!("\n{more}\n")));
        text += "```\n";

        let (mut rows, mut headings) = (String::new(), Vec::new());
        for argument in command.get_arguments() {
            let is_inherited = argument.is_global_set() || argument.get_id() == "help";
            if argument.is_hide_set() || (is_inherited && name != "keyroll") {
                continue;
            }
            match argument.get_help_heading() {
                None => rows += &row(argument),
                Some(heading) => {
                    let line = (heading.to_owned(), row(argument));
                    shared.extend((!shared.contains(&line)).then_some(line));
                    headings.push(heading.to_lowercase());
                }
            }
        }
        headings.dedup();
        for heading in headings {
            rows += &format!(
                "| | and the flags for [{heading}](#{}) |\n",
                heading.replace(' ', "-")
            );
        }
        if !rows.is_empty() {
            text += &format!("\n| | |\n|---|---|\n{rows}");
        }
    }
    for below in command.get_subcommands_mut() {
        text += &section(below, shared);
    }
    text
}

#[test]
fn the_reference_has_every_command() {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    let mut shared = Vec::new();
    let mut page = INTRODUCTION.to_owned() + &section(&mut cli, &mut shared);
    shared.sort_by(|a, b| a.0.cmp(&b.0));
    for group in shared.chunk_by(|a, b| a.0 == b.0) {
        page += &format!("\n## {}\n\n| | |\n|---|---|\n", group[0].0);
        page.extend(group.iter().map(|(_, row)| row.as_str()));
    }
    assert_generated("docs/reference/commands.md", &page);
}
