//! Runs the `sh` blocks of the manual's pages, as they are written.
//!
//! A page gets namespaces of its own: its fixed ports are free, its machines' names lead to
//! loopback, and its daemons end with it. `ssh` is a stand-in that runs a command in another folder.

use std::{fs, process::Command};

use crate::harness::{Keyroll, Output, PATIENCE, docs::repository};

const UNSHARE: &str = "unshare --map-root-user --net --mount --pid --fork --kill-child";
const MACHINES: &str = r#"
set -euo pipefail
PATH=$(dirname "$1"):$PATH:/usr/sbin
ip link set lo up
printf '127.0.0.1 localhost\n127.0.0.2 host.example\n127.0.0.3 owner.example\n' >hosts
mount --bind hosts /etc/hosts
export HOME=$PWD
ssh() {
    mkdir -p "$HOME/$1"
    (cd "$HOME/$1" && shift && env -i PATH="$PATH" bash -c "$*")
}
"#;

fn commands(page: &str) -> String {
    let page = fs::read_to_string(repository(page)).unwrap();
    let blocks = page.split("```sh\n").skip(1);
    blocks
        .map(|block| block.split("```").next().unwrap())
        .collect()
}

fn run(commands: &str) -> Output {
    let probe = Command::new("sh")
        .args(["-c", &format!("{UNSHARE} true")])
        .output();
    let works = probe.is_ok_and(|probe| probe.status.success());
    assert!(works, "this test needs user namespaces");
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("page.sh"), [MACHINES, commands].concat()).unwrap();
    let wrapper = UNSHARE.split(' ').chain(["bash", "page.sh"]);
    let wrapper: Vec<_> = wrapper.map(Into::into).collect();
    Keyroll::new(dir.path(), &wrapper, "")
        .spawn()
        .wait_up_to(3 * PATIENCE)
        .ok()
}

#[track_caller]
fn assert_shows(output: Output, in_order: &[&str]) {
    let text = output.text();
    in_order.iter().fold(&text[..], |rest, words| {
        let found = rest.split_once(words);
        found.unwrap_or_else(|| panic!("no {words:?} in {text}")).1
    });
}

#[test]
fn getting_started_works_as_written() {
    let in_order = [
        "Stored 2 objects",
        "Rotated to epoch 1",
        "Restored 2 objects",
        "Buy milk",
        "The kit works",
        "https://host.example:7701",
        "Rotated to epoch 1",
        "Ciphertext",
        "from the laptop",
    ];
    assert_shows(run(&commands("docs/getting-started.md")), &in_order);
}

/// A running store, for the pages that take one for granted.
const STORE: &str = r#"
    echo passphrase >passphrase
    export KEYROLL_DIR=owner KEYROLL_PASSPHRASE_FILE=passphrase
    keyroll init --host-dir host --host-url localhost:7701 --recovery-kit kit
    keyroll host serve --dir host --listen 127.0.0.1:7701 &
    keyroll owner serve --listen 127.0.0.1:7700 --metrics-listen 127.0.0.1:9700 &
    until keyroll health 127.0.0.1:9700; do sleep 0.1; done
"#;

#[test]
fn the_page_on_files_works_as_written() {
    let in_order = [
        "Stored 3 objects",
        "Restored 3 objects",
        "a cat",
        "would delete backup/photos/2026/dog.jpg",
        "Stored 1 object (7 B) and deleted 1",
        "as \"dumps/photos.tar\"",
        "a bird",
    ];
    assert_shows(
        run(&(STORE.to_owned() + &commands("docs/files.md"))),
        &in_order,
    );
}

#[test]
fn the_api_page_works_as_written() {
    let in_order = [
        r#""size":13"#,
        "Hello, world",
        "x-keyroll-meta-author: ann",
        r#""next":null"#,
        "world",
        "304",
        "precondition_failed",
        r#""state":"#,
        r#""event":"done""#,
        r#""prefix":"logs/""#,
    ];
    assert_shows(
        run(&(STORE.to_owned() + &commands("docs/reference/api.md"))),
        &in_order,
    );
}
