//! `host serve` and `owner serve`: logs, signals, and the line that says where a daemon listens.

use std::{
    io::{self, IsTerminal},
    net::SocketAddr,
    thread,
};

use anyhow::{Context, Result};
use keyroll_host::{BucketAccess, Host};
use keyroll_owner::{OwnCertificate, Owner, S3Options};
use keyroll_runtime::{
    panics::exit_on_panic,
    process::{stop_signal, survive_hangups},
};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use crate::{
    args::{BlocksIn, Daemon, HostServe, LogFormat, OwnerServe, variable},
    outcome::{Outcome, describe},
    secrets,
    terminal::output,
};

/// Comes before a daemon's URL, in its one line on standard output.
pub const LISTENING: &str = "listening on ";

pub async fn host(args: HostServe) -> Result<Outcome> {
    logged(&args.daemon, async {
        // The host holds update tokens, which must not outlive their rotation.
        secrets::forbid_core_dumps()?;
        let mut options = keyroll_host::Options::default();
        options.bucket = args.store.clone().map(BucketAccess::from_env);
        options.threads = args.threads;
        options.sweep_bytes_per_second = args.sweep_rate.map(Into::into);
        options.blocks_in = match args.blocks_in {
            Some(BlocksIn::Sled) => keyroll_host::BlocksIn::Sled,
            Some(BlocksIn::Files) | None => keyroll_host::BlocksIn::Files,
        };
        options.inline_limit = args.inline_limit.unwrap_or(options.inline_limit);
        options.reserve_bytes = args.reserve.unwrap_or(options.reserve_bytes);
        options.metrics_listen = args.metrics_listen.clone();

        let stop = cancel_on_signal(&args.daemon)?;
        let host = Host::start(&args.host.dir, &args.listen, options).await?;
        announce(host.address());
        Ok(host.serve(stop).await?)
    })
    .await
}

pub async fn owner(args: OwnerServe) -> Result<Outcome> {
    logged(&args.daemon, async {
        // A mistyped directory shows before the prompt.
        keyroll_owner::host_url(&args.owner.dir)?;
        let passphrase = secrets::normalized(&secrets::current_passphrase(&args.passphrase)?)?;
        let mut options = keyroll_owner::Options::default();
        options.host_url = args.host_url.clone();
        let tuning = &mut options.tuning;
        tuning.block_size = args.block_size.unwrap_or(tuning.block_size);
        tuning.host_patience = args.host_patience.unwrap_or(tuning.host_patience);
        tuning.pack_after = args.pack_after.unwrap_or(tuning.pack_after);
        options.rotate_every = args.rotate_every;
        options.metrics_listen = args.metrics_listen.clone();
        options.s3 = args.s3.s3_listen.clone().map(|listen| S3Options {
            listen,
            plain_http: args.s3.s3_plain_http,
            signature_v2: !args.s3.s3_no_signature_v2,
            domain: args.s3.s3_domain.clone(),
        });
        options.api_names = args.names.api_names.clone();
        let files = args.tls_cert.clone().zip(args.tls_key.clone());
        options.own_certificate = files.map(|(chain, key)| OwnCertificate { chain, key });

        let stop = cancel_on_signal(&args.daemon)?;
        let owner = Owner::start(&args.owner.dir, &args.listen, passphrase, options).await?;
        announce(owner.address());
        Ok(owner.serve(stop).await?)
    })
    .await
}

async fn logged(args: &Daemon, daemon: impl Future<Output = Result<()>>) -> Result<Outcome> {
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(args.log_level)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal() && variable("NO_COLOR").is_none())
        .log_internal_errors(false);
    match args.log_format {
        LogFormat::Text => tracing::subscriber::set_global_default(log.finish())?,
        LogFormat::Json => {
            let log = log.json().flatten_event(true).with_span_list(false);
            tracing::subscriber::set_global_default(log.finish())?;
        }
    }
    // Before the host opens sled, whose own hook lets through only the panics that it does not catch.
    exit_on_panic();
    allow_many_files();
    // A reload may be asked for while the daemon is still starting.
    survive_hangups().context("cannot watch for signals")?;

    match daemon.await {
        Err(error) if args.log_format == LogFormat::Json => {
            tracing::error!("{}", describe(&error));
            Ok(Outcome::Failed)
        }
        result => result.map(|()| Outcome::Done),
    }
}

/// The usual soft limit of 1,024 is less than a daemon's connections and files together.
fn allow_many_files() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

fn cancel_on_signal(args: &Daemon) -> Result<CancellationToken> {
    let stop = stop_signal().context("cannot watch for signals")?;
    if args.stop_with_stdin {
        let stop = stop.clone();
        thread::Builder::new().spawn(move || {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            stop.cancel();
        })?;
    }
    Ok(stop)
}

fn announce(address: SocketAddr) {
    // A daemon serves whether or not anyone reads its output.
    let _ = output::lines([format!("{LISTENING}https://{address}")]);
}
