//! The pages of the manual that are made from the code.

use std::{env, fs, path::PathBuf};

const NOTICE: &str =
    "<!-- Made from the code. To update it: KEYROLL_UPDATE_DOCS=1 cargo test the_reference -->\n";

/// A path from the top of the repository.
pub fn repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR"))
        .join("../../..")
        .join(path)
}

/// Fails unless the page has this text. With `KEYROLL_UPDATE_DOCS` it writes the page first.
#[track_caller]
pub fn assert_generated(page: &str, text: &str) {
    let (path, text) = (repository(page), format!("{NOTICE}\n{text}"));
    if env::var_os("KEYROLL_UPDATE_DOCS").is_some() {
        fs::write(&path, &text).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == text,
        "{page} is out of date: run KEYROLL_UPDATE_DOCS=1 cargo test the_reference"
    );
}

/// Text for a cell of a table, which Markdown then shows as it is.
pub fn cell(text: &str) -> String {
    let text = Vec::from_iter(text.split_whitespace()).join(" ");
    let mut pieces = Vec::from_iter(text.split('`').map(str::to_owned));
    for outside_code in pieces.iter_mut().step_by(2) {
        *outside_code = outside_code.replace('*', r"\*").replace('<', r"\<");
    }
    pieces.join("`").replace('|', r"\|")
}
