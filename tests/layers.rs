//! Keeps the modules of every crate one-way, by reading the paths that their source files name.
//!
//! Modules are compared with their siblings, and a folder counts as all that is in it. A name that
//! a `mod.rs` passes on counts as a use of the module that defines it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// A folder's modules in rows, from the bottom up. Each may use only those of earlier rows.
const LAYERS: [(&str, &str); 4] = [
    (
        "owner",
        "clock failure
         audit directory records
         catalog host keys
         blocks timekeeper
         objects
         jobs
         api
         daemon
         fuzzing",
    ),
    (
        "host",
        "state sync
         store
         error faults handshake options
         directory sweep
         api engine metrics place reload
         archive copy inspect
         local
         backup daemon",
    ),
    (
        "host::store",
        "state_codec
         disk s3",
    ),
    (
        "host::store::disk",
        "base
         files sled_db
         space
         epochs
         shared
         survey
         ops
         fuzzing",
    ),
];
/// What a module must not know, though it lies below.
const HIDDEN: [(&str, &str); 3] = [
    ("owner::api", "owner::blocks"),
    ("owner::api", "owner::catalog"),
    ("owner::api", "owner::host"),
];
/// A folder, a path of another crate, and the only modules in that folder that may name it.
const CONFINED: [(&str, &str, &[&str]); 3] = [
    ("owner", "axum", &["owner::api", "owner::daemon"]),
    (
        "owner",
        "keyroll_runtime::http",
        &["owner::api", "owner::daemon"],
    ),
    ("host", "sled::", &["host::store::disk::sled_db"]),
];

/// Starts with the crate's folder.
type ModulePath = Vec<String>;
/// The source of each module, without comments and tests.
type Sources = BTreeMap<ModulePath, String>;

fn path(text: &str) -> ModulePath {
    text.split("::").map(String::from).collect()
}

fn read_modules(dir: &Path, parent: &[String], found: &mut Sources) {
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        let mut module = parent.to_vec();
        match path.file_stem().unwrap().to_str().unwrap() {
            "tests" | "vectors" => continue,
            "mod" | "lib" | "main" => {}
            name => module.push(name.into()),
        }
        if path.is_dir() {
            read_modules(&path, &module, found);
        } else if path.extension().is_some_and(|end| end == "rs") {
            let text = fs::read_to_string(path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            let code = lines.filter(|line| !line.trim_start().starts_with("//"));
            found.insert(module, code.collect::<Vec<_>>().join("\n"));
        }
    }
}

fn sources() -> Sources {
    let (top, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")), Sources::new());
    read_modules(&top.join("src"), &path("keyroll"), &mut sources);
    for parent in [top, &top.join("tests/support")] {
        for entry in fs::read_dir(parent).unwrap().map(Result::unwrap) {
            let (src, name) = (entry.path().join("src"), entry.file_name());
            if src.is_dir() {
                read_modules(&src, &path(name.to_str().unwrap()), &mut sources);
            }
        }
    }
    sources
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
            "crate" => path.truncate(1),
            "super" => path.truncate(path.len().max(2) - 1),
            "self" | "" => {}
            word => path.push(word.into()),
        }
        *text = rest.strip_prefix("::").unwrap_or(rest);
        if !rest.starts_with("::") {
            return paths.push(path);
        }
    }
}

/// The paths that a module imports, or names from `crate` or `super`.
fn paths_in(module: &ModulePath, mut text: &str) -> Vec<ModulePath> {
    let mut paths = Vec::new();
    let next = |text: &str| {
        let imports = text.find("use ").map(|start| start + "use ".len());
        let starts = [imports, text.find("crate::"), text.find("super::")];
        starts.into_iter().flatten().min()
    };
    while let Some(start) = next(text) {
        text = &text[start..];
        // The end of a word in a message, before a placeholder.
        if !text.starts_with('{') {
            take_tree(&mut text, module.clone(), &mut paths);
        }
    }
    paths
}

/// The module that defines what `path` names.
fn definer(named: &BTreeMap<ModulePath, Vec<ModulePath>>, path: &[String]) -> ModulePath {
    let len = (1..=path.len()).rfind(|&len| named.contains_key(&path[..len]));
    let (module, rest) = path.split_at(len.unwrap());
    let is_in_child = |it: &&ModulePath| {
        it.get(..=module.len())
            .is_some_and(|it| named.contains_key(it))
    };
    let mut passed_on = named[module].iter().filter(is_in_child);
    match passed_on.find(|it| it.last() == rest.first() && *it != path) {
        Some(original) => definer(named, original),
        None => module.to_vec(),
    }
}

/// Each module that uses a sibling, or has a child that does, with that sibling.
fn uses(sources: &Sources) -> BTreeSet<(ModulePath, ModulePath)> {
    let named = (sources.iter()).map(|(module, text)| (module.clone(), paths_in(module, text)));
    let (named, mut uses) = (BTreeMap::from_iter(named), BTreeSet::new());
    for (module, paths) in &named {
        for used in paths.iter().map(|path| definer(&named, path)) {
            let shared = module.iter().zip(&used).take_while(|(a, b)| a == b).count();
            if let (Some(user), Some(used)) = (module.get(..=shared), used.get(..=shared)) {
                uses.insert((user.to_vec(), used.to_vec()));
            }
        }
    }
    uses
}

/// The uses that lie on a circle.
fn circles(sources: &Sources) -> Vec<String> {
    let uses = uses(sources);
    let leads_back = |(user, used): &&(ModulePath, ModulePath)| {
        let (mut reached, mut next) = (BTreeSet::new(), vec![used]);
        while let Some(module) = next.pop() {
            if reached.insert(module) {
                next.extend(uses.iter().filter(|it| it.0 == *module).map(|it| &it.1));
            }
        }
        reached.contains(user)
    };
    let show = |(user, used): &(ModulePath, ModulePath)| {
        format!("{} uses {}", user.join("::"), used.join("::"))
    };
    uses.iter().filter(leads_back).map(show).collect()
}

#[test]
fn no_modules_form_a_circle() {
    let circles = circles(&sources());
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_even_through_a_folder_and_a_re_export() {
    let sources = [
        ("top", "pub use a::A;"),
        ("top::a", "use super::{b::B, c};"),
        ("top::b", ""),
        ("top::b::inner", "fn f(_: crate::A) {}"),
        ("top::c", ""),
    ];
    let sources = Sources::from(sources.map(|(module, text)| (path(module), text.into())));
    let expected = ["top::a uses top::b", "top::b uses top::a"];
    assert_eq!(circles(&sources), expected);
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let uses = uses(&sources());
    for (folder, rows) in LAYERS {
        let layer = |module: &String| {
            let has_it = |row: &str| row.split(' ').any(|name| name == module);
            let row = rows.lines().position(has_it);
            row.unwrap_or_else(|| panic!("give {folder}::{module} a place in LAYERS"))
        };
        let within = (uses.iter()).filter(|(user, _)| user[..user.len() - 1] == path(folder));
        assert!(within.clone().count() > 0, "nothing was read in {folder}");
        for (user, used) in within {
            let is_below = layer(used.last().unwrap()) < layer(user.last().unwrap());
            let (user, used) = (user.join("::"), used.join("::"));
            let is_allowed = is_below && !HIDDEN.contains(&(&user, &used));
            assert!(is_allowed, "{user} must not use {used}");
        }
    }
}

#[test]
fn some_crates_are_named_only_in_their_own_layer() {
    let sources = sources();
    for (folder, name, allowed) in CONFINED {
        let users = sources
            .iter()
            .filter(|(it, text)| it[0] == folder && text.contains(name));
        assert!(users.clone().count() > 0, "nothing names {name}");
        for (module, _) in users {
            let is_allowed = allowed.iter().any(|it| module.starts_with(&path(it)));
            assert!(is_allowed, "{} must not name {name}", module.join("::"));
        }
    }
}
