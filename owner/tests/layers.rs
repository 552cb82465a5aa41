//! Keeps the owner's layers one-way, by reading the paths that its source files name.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// From the bottom up. A module may use only those in the rows above its own here.
const LAYERS: [&[&str]; 9] = [
    &["clock", "failure"],
    &["audit", "directory", "records"],
    &["catalog", "host", "keys"],
    &["blocks", "timekeeper"],
    &["objects"],
    &["jobs"],
    &["api"],
    &["daemon"],
    &["fuzzing"],
];
/// What a layer must not know, though it lies below.
const HIDDEN: [(&str, &str); 3] = [("api", "blocks"), ("api", "catalog"), ("api", "host")];

type ModulePath = Vec<String>;

/// The source of each module, without comments and tests.
fn modules(dir: &Path, parent: &[String], found: &mut BTreeMap<ModulePath, String>) {
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        let mut module = parent.to_vec();
        match path.file_stem().unwrap().to_str().unwrap() {
            "tests" | "vectors" => continue,
            "mod" | "lib" => {}
            name => module.push(name.into()),
        }
        if path.is_dir() {
            modules(&path, &module, found);
        } else {
            let text = fs::read_to_string(path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            let code = lines.filter(|line| !line.trim_start().starts_with("//"));
            found.insert(module, code.collect::<Vec<_>>().join("\n"));
        }
    }
}

/// Takes a path or a tree of paths off the front of `text`, and adds each whole path to `paths`.
fn take_tree(text: &mut &str, mut path: ModulePath, paths: &mut Vec<ModulePath>) {
    loop {
        if let Some(rest) = text.strip_prefix('{') {
            *text = rest;
            while !text.starts_with('}') {
                *text = text[usize::from(text.starts_with(','))..].trim_start();
                take_tree(text, path.clone(), paths);
                *text = &text[text.find([',', '}']).unwrap()..];
            }
            *text = &text[1..];
            return;
        }
        let end = text.find(|c: char| !c.is_alphanumeric() && c != '_');
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        match word {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            word => path.push(word.into()),
        }
        *text = rest.strip_prefix("::").unwrap_or(rest);
        if !rest.starts_with("::") {
            return paths.push(path);
        }
    }
}

/// The paths within this crate that a module names.
fn paths_in(module: &ModulePath, mut text: &str) -> Vec<ModulePath> {
    let mut paths = Vec::new();
    let next = |text: &str| {
        ["crate::", "super::"]
            .iter()
            .filter_map(|start| text.find(start))
            .min()
    };
    while let Some(start) = next(text) {
        text = &text[start..];
        take_tree(&mut text, module.clone(), &mut paths);
    }
    paths
}

/// Each module that uses a sibling, or has a child that does, with that sibling.
fn uses(sources: &BTreeMap<ModulePath, String>) -> BTreeSet<(ModulePath, ModulePath)> {
    let mut uses = BTreeSet::new();
    for (module, text) in sources {
        for path in paths_in(module, text) {
            let shared = module.iter().zip(&path).take_while(|(a, b)| a == b).count();
            if let (Some(user), Some(used)) = (module.get(..=shared), path.get(..=shared))
                && sources.contains_key(used)
            {
                uses.insert((user.to_vec(), used.to_vec()));
            }
        }
    }
    uses
}

fn sources() -> BTreeMap<ModulePath, String> {
    let mut sources = BTreeMap::new();
    modules(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        &[],
        &mut sources,
    );
    sources
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let layer = |module: &str| {
        let found = LAYERS.iter().position(|row| row.contains(&module));
        found.unwrap_or_else(|| panic!("give {module} a place in LAYERS"))
    };
    let mut uses = uses(&sources());
    uses.retain(|(user, _)| user.len() == 1);
    assert!(uses.contains(&(vec!["objects".into()], vec!["blocks".into()])));
    for (user, used) in uses {
        let (user, used) = (user[0].as_str(), used[0].as_str());
        let is_allowed = layer(used) < layer(user) && !HIDDEN.contains(&(user, used));
        assert!(is_allowed, "{user} must not use {used}");
    }
}

#[test]
fn no_modules_form_a_circle() {
    let mut uses = uses(&sources());
    // Whatever uses a module that uses nothing is on no circle by that use.
    loop {
        let users: BTreeSet<_> = uses.iter().map(|(user, _)| user.clone()).collect();
        let before = uses.len();
        uses.retain(|(_, used)| users.contains(used));
        if uses.len() == before {
            break;
        }
    }
    assert!(uses.is_empty(), "a circle is among these: {uses:?}");
}

#[test]
fn nothing_below_the_doors_names_the_http_server() {
    for (module, text) in sources() {
        let is_below = module
            .first()
            .is_some_and(|top| top != "api" && top != "daemon");
        let names_it = text.contains("axum") || text.contains("keyroll_runtime::http");
        assert!(!(is_below && names_it), "{module:?}");
    }
}
