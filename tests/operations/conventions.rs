//! What people expect of a command line: completions, a manual, pipes, colours and questions.

use std::{fs, io::Write, process::Stdio};

use crate::{
    harness::{BLOCK, Keyroll, MIB, Port, Process, Scheme, Side, Store, wait_until},
    support::shell,
};

/// Runs with a terminal on all three streams. What it shows arrives as standard error.
fn in_terminal(store: &Store, words: &str) -> Keyroll {
    // A test run that was started in the background passes on an ignored SIGINT.
    let script = r#"exec env --default-signal=INT script -qefc "stty cols 100 rows 24; exec $(printf '%q ' "$@")" /dev/null >&2"#;
    let command = store.wrapped(&shell(script), words).stdin(Stdio::piped());
    command.env("TERM", "xterm").env("SHELL", "/bin/bash")
}

fn wait_to_see(process: &Process, words: &str) {
    wait_until(words, || process.stderr().contains(words));
}

#[test]
fn bash_completes_commands_and_flags() {
    let dir = tempfile::tempdir().unwrap();
    let script = r#"source <("$@"); COMP_WORDS=(keyroll owner serve --rot); COMP_CWORD=3
        _keyroll keyroll --rot serve; echo "${COMPREPLY[@]}""#;
    let output = Keyroll::new(dir.path(), &shell(script), "completions bash").run();
    assert_eq!(output.ok().text(), "--rotate-every\n");
    for other in ["zsh", "fish"] {
        let output = Keyroll::new(dir.path(), &[], "completions")
            .arg(other)
            .run();
        assert!(output.ok().text().contains("rotate-every"));
    }
}

#[test]
fn the_man_pages_have_every_command_flag_and_variable() {
    let dir = tempfile::tempdir().unwrap();
    let run = |words: &str| Keyroll::new(dir.path(), &[], words).run().ok().text();
    assert!(run("man").contains("Exit codes"));
    run("man pages");
    let pages: Vec<_> = fs::read_dir(dir.path().join("pages")).unwrap().collect();
    assert!(pages.len() > 25);
    for page in pages.into_iter().map(|page| page.unwrap().path()) {
        let name = page.file_stem().unwrap().to_str().unwrap();
        let command = name
            .replace('-', " ")
            .replace("s3 key", "s3-key")
            .replace("set back", "set-back")
            .replace("keyroll", "");
        let page = fs::read_to_string(&page).unwrap().replace("\\-", "-");
        let help = run(&format!("{command} --help"));
        let words = help.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c));
        for word in words.filter(|word| word.starts_with("--") || word.starts_with("KEYROLL_")) {
            assert!(page.contains(word), "{word} is not in {name}(1)");
        }
    }
}

#[test]
fn a_closed_pipe_ends_a_command_in_silence() {
    let mut store = Store::running(Scheme::Compact);
    store.put("object", MIB / 4);
    let closed = shell(r#"exec 3> >(:); wait $!; exec "$@" >&3"#);
    for words in [
        "ls",
        "get object -",
        "status --json",
        "history",
        "man",
        "completions zsh",
    ] {
        assert_eq!(store.wrapped(&closed, words).run().exits(141).stderr, "");
    }
}

#[test]
fn no_color_turns_off_the_colours_of_a_terminal() {
    let store = Store::init(Scheme::Compact);
    let host = "host serve --dir host --listen 127.0.0.1:0";
    for (words, end) in [("--help", "Exit codes"), (host, "the host is serving")] {
        for (no_color, coloured) in [("", true), ("1", false)] {
            let mut process = in_terminal(&store, words).env("NO_COLOR", no_color).spawn();
            let mut keyboard = process.stdin();
            wait_to_see(&process, end);
            assert_eq!(process.stderr().contains("\x1b["), coloured, "{words}");
            if words == host {
                keyboard.write_all(b"\x03").unwrap();
            }
            process.wait().ok();
        }
    }
}

#[test]
fn a_rotation_shows_an_estimate_on_a_terminal() {
    let mut store = Store::init(Scheme::Compact);
    store.host.flags += " --sweep-rate 1KiB/s";
    let mut store = store.started();
    store.put("slow", 40 * BLOCK);
    let mut process = in_terminal(&store, "rotate").spawn();
    for words in ["Re-keying [", "KiB", "ETA"] {
        wait_to_see(&process, words);
    }
    let mut keyboard = process.stdin();
    keyboard.write_all(b"\x03").unwrap();
    process.wait().exits(130);
}

#[test]
fn removing_a_prefix_asks_first() {
    let mut store = Store::running(Scheme::Compact);
    for name in ["logs/a", "logs/b", "logs-kept"] {
        store.put(name, 1024);
    }
    store.run("rm logs/").fails_with("--recursive");
    store.run("rm -r logs").fails_with("pass --yes");
    for (answer, code, left) in [("\n", 1, 3), ("y\n", 0, 1)] {
        let mut process = in_terminal(&store, "rm -r logs").spawn();
        wait_to_see(
            &process,
            "Remove 2 objects (2.0 KiB) under \"logs/\" for good? [y/N]",
        );
        let mut keyboard = process.stdin();
        keyboard.write_all(answer.as_bytes()).unwrap();
        process.wait().exits(code);
        assert_eq!(store.api().list().len(), left);
    }
}

#[test]
fn both_daemons_run_on_variables_alone() {
    let (mut store, metrics) = (Store::init(Scheme::Compact), Port::reserve());
    let host = store.command("host serve").env("KEYROLL_HOST_DIR", "host");
    let host = host.env("KEYROLL_HOST_LISTEN", store.host.port.address().to_string());
    let owner = store
        .command("owner serve")
        .env("KEYROLL_ROTATE_EVERY", "2 weeks");
    let owner = owner.env("KEYROLL_LISTEN", store.owner.port.address().to_string());
    let owner = owner.env("KEYROLL_METRICS_LISTEN", metrics.address().to_string());
    let daemons = [host, owner].map(|daemon| daemon.serve().ok().unwrap());
    let health = format!("health {}", metrics.address());
    wait_until("the owner to be ready", || {
        store.run(&health).status.success()
    });
    assert!(store.api().status().next_rotation.is_some());

    drop(daemons);
    let refusal = store.try_start(Side::Owner, &[("KEYROLL_ROTATE_EVERY", "30")]);
    refusal.unwrap_err().exits(2).says("like 90s, 12h, 30d");
}

#[test]
fn init_takes_the_roots_of_fresh_file_systems() {
    let store = Store::init(Scheme::Compact);
    for dir in ["a/lost+found", "b/lost+found"] {
        fs::create_dir_all(store.path(dir)).unwrap();
    }
    let url = store.host_url();
    store
        .run(&format!(
            "init --dir a --host-dir b --host-url {url} --recovery-kit c"
        ))
        .ok();
}
