//! `init`: checks everything, then writes the kit, the host and the owner, or none of them.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use keyroll_crypto::SchemeKind;
use keyroll_owner::{NewStore, Passphrase};
use keyroll_runtime::{durable, ownership, process::stop_signal, url::is_loopback};
use serde_json::json;

use crate::{
    args::Init,
    files::places::resolve,
    kit_output::KitOutput,
    outcome::Outcome,
    secrets,
    terminal::output::{self, Format, shell_word},
};

const COMPACT_WARNING: &str = "with the compact scheme, whoever holds an update token can undo \
    its rotation, and the old key with the token gives the new key. The store recovers from a \
    theft only if the thief misses the token. Nor has it forward security: a thief of a later key \
    can open old backups. The scheme is chosen for the life of the store.";

pub fn run(args: Init, format: Format) -> Result<Outcome> {
    check_places(&args)?;
    let kit = KitOutput::open(
        &args.recovery_kit,
        &[&args.owner.dir, &args.host_dir],
        format,
    )?;
    let (kit_is_file, kit_is_stdout) = (kit.file().is_some(), kit.is_stdout());
    secrets::forbid_core_dumps()?;
    let store = NewStore::generate(args.scheme, &args.names.api_names)?;
    if args.scheme == SchemeKind::Compact {
        output::warn(COMPACT_WARNING);
    }
    let passphrase = secrets::normalized(&secrets::first_passphrase(&args.passphrase)?)?;

    // From here a signal is caught and has no effect: the writes take a moment, and end whole.
    let _caught = stop_signal()?;
    let mut made = Made::default();
    if let Err(error) = write(&args, kit, &store, &passphrase, &mut made) {
        made.undo();
        return Err(error);
    }

    let report = json!({
        "store": store.genesis().spec.id.to_string(),
        "scheme": args.scheme.to_string(),
        "dir": args.owner.dir.to_string_lossy(),
        "host_dir": args.host_dir.to_string_lossy(),
        "host_url": args.host_url,
        "recovery_kit": args.recovery_kit.to_string_lossy(),
    });
    let steps = next_steps(&args, kit_is_file);
    match kit_is_stdout {
        true => steps.iter().for_each(output::note),
        false => format.report(&report, || steps)?,
    }
    Ok(Outcome::Done)
}

fn check_places(args: &Init) -> Result<()> {
    let (owner, host) = (resolve(&args.owner.dir)?, resolve(&args.host_dir)?);
    ensure!(
        !owner.starts_with(&host) && !host.starts_with(&owner),
        "--dir and --host-dir must be separate directories, neither inside the other: the host \
         must never see the owner's keys"
    );
    check_vacant(&args.owner.dir)?;
    check_vacant(&args.host_dir)
}

fn check_vacant(dir: &Path) -> Result<()> {
    if !contents(dir)?.is_empty() {
        bail!(
            "{} is not empty, and init never overwrites anything: choose a new or empty directory",
            dir.display()
        );
    }
    Ok(ownership::require_own(dir)?)
}

fn contents(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.map_err(durable::at("read", dir))?,
    };
    let paths: io::Result<Vec<_>> = entries.map(|entry| Ok(entry?.path())).collect();
    // The root of a fresh file system has this folder, and counts as empty.
    let is_content = |path: &PathBuf| !path.ends_with("lost+found");
    Ok(paths?.into_iter().filter(is_content).collect())
}

/// The kit comes first, so that not even a power cut leaves a store without one.
fn write(
    args: &Init,
    kit: KitOutput,
    store: &NewStore,
    passphrase: &Passphrase,
    made: &mut Made,
) -> Result<()> {
    let kit_file = kit.file().map(Path::to_owned);
    for dir in [&args.owner.dir, &args.host_dir] {
        made.create_dir(dir)?;
    }
    if let Some(parent) = kit_file.as_deref().and_then(Path::parent) {
        made.create_dir(parent)?;
    }
    kit.write(&store.kit_text())?;
    made.contents.extend(kit_file);

    keyroll_host::create(&args.host_dir, store.host_identity(), store.genesis())?;
    made.contents.extend(contents(&args.host_dir)?);
    Ok(store.write_owner(&args.owner.dir, &args.host_url, passphrase)?)
}

/// What this run has made, and so may remove.
#[derive(Default)]
struct Made {
    dirs: Vec<PathBuf>,
    contents: Vec<PathBuf>,
}

impl Made {
    fn create_dir(&mut self, dir: &Path) -> io::Result<()> {
        let dir = resolve(dir)?;
        let missing: Vec<_> = dir.ancestors().take_while(|dir| !dir.exists()).collect();
        self.dirs.extend(missing.into_iter().rev().map(Into::into));
        durable::create_dir(&dir)
    }

    fn undo(self) {
        let remove = |path: &PathBuf| match path.is_dir() {
            true => fs::remove_dir_all(path),
            false => fs::remove_file(path),
        };
        let contents = self.contents.iter().map(|path| (path, remove(path)));
        let dirs = self.dirs.iter().rev().filter(|dir| dir.exists());
        for (path, result) in contents.chain(dirs.map(|dir| (dir, fs::remove_dir(dir)))) {
            if let Err(error) = result {
                output::warn(durable::at("remove", path)(error));
            }
        }
    }
}

fn next_steps(args: &Init, kit_is_file: bool) -> Vec<String> {
    let (owner, host) = (shell_word(&args.owner.dir), shell_word(&args.host_dir));
    let absolute = resolve(&args.owner.dir).map_or(owner.clone(), |dir| shell_word(&dir));
    let first_url = args.host_url.split(',').next().unwrap_or_default();
    let address = first_url.trim_start_matches("https://");
    let port = address.rsplit(':').next().unwrap_or_default();
    let (first_step, host_listen) = match is_loopback(first_url) {
        true => ("Start the host:".into(), address.to_owned()),
        false => (
            format!("Move {host} to the host's machine, and start the host there:"),
            format!(
                "{}:{port}",
                if address.starts_with('[') {
                    "[::]"
                } else {
                    "0.0.0.0"
                }
            ),
        ),
    };
    let interface = match args.names.api_names.is_empty() {
        true => "127.0.0.1",
        false => "0.0.0.0",
    };
    let api_port = if port == "7700" { 7702 } else { 7700 };
    let store = match args.host_url.contains(',') {
        true => " --store s3://BUCKET/PREFIX",
        false => "",
    };
    vec![
        format!("Made a store with the {} scheme.", args.scheme),
        String::new(),
        match kit_is_file {
            true => format!("Move the recovery kit {} offline now. It is a master key:", shell_word(&args.recovery_kit)),
            false => "Once the host runs, test the kit that you kept with `keyroll kit check`. It is a master key:".into(),
        },
        "with the host it opens everything, and it is the only way back from a lost".into(),
        "owner or passphrase.".into(),
        String::new(),
        first_step,
        format!("  keyroll host serve --dir {host} --listen {host_listen}{store}"),
        "Start the owner:".into(),
        format!("  keyroll owner serve --dir {owner} --listen {interface}:{api_port}"),
        "Store something:".into(),
        format!("  export KEYROLL_DIR={absolute}"),
        "  keyroll put FILE".into(),
    ]
}
