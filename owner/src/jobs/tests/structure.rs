//! What a job may touch, checked in its source.

use std::{fs, path::Path};

/// The files under `dir` that have `text`, however it is broken into lines.
fn files_with(dir: &Path, text: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_file() {
            let mut code = fs::read_to_string(&path).unwrap();
            code.retain(|c| !c.is_whitespace() && c != ')');
            found.extend(code.contains(text).then(|| path.display().to_string()));
        } else if !path.ends_with("tests") {
            found.extend(files_with(&path, text));
        }
    }
    found.sort();
    found
}

#[test]
fn jobs_make_no_catalog_transactions() {
    for call in ["catalog.read(", "catalog.write("] {
        assert!(!files_with(Path::new("src/objects"), call).is_empty());
        assert_eq!(files_with(Path::new("src/jobs"), call), [""; 0]);
    }
}

#[test]
fn only_what_builds_an_owner_or_reports_on_it_has_all_the_layers() {
    let allowed = ["backup/mod", "context", "mod", "recovery/mod", "status"];
    let allowed = allowed.map(|file| format!("src/jobs/{file}.rs"));
    assert_eq!(files_with(Path::new("src/jobs"), "Jobs"), allowed);
}
