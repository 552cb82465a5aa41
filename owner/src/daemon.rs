//! The owner daemon from start to stop.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use keyroll_proto::{limits::MAX_PLAINTEXT_LEN, owner_api::SOCKET_FILE, tls::TlsError};
use keyroll_runtime::{
    durable, http,
    lock::{DirLock, LockError},
    metrics::{MetricsPort, Requests},
};
use tokio::net::{TcpListener, UnixListener};
use tokio_util::sync::CancellationToken;

use crate::{
    api::{
        Budgets, CertificateError, FailedLogins, OwnCertificate, Presented, native,
        s3::{self, S3Options, S3Port},
    },
    audit::{AuditLog, Event, Origin},
    catalog::{Catalog, CatalogError},
    directory::{self, DirectoryError, KEYRING_FILE, RECOVERED_MARKER},
    failure::{Failure, joined},
    host::{HostError, HttpHost},
    jobs::{JobError, Jobs, Tuning, rotation, schedule::Schedule},
    keys::{KeyError, KeyringFile, Passphrase, SharedKeyring},
};

type Result<T, E = DaemonError> = std::result::Result<T, E>;

/// Why the owner cannot start, or could not stop cleanly.
#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error("the block size must be from 1 KiB to 1 MiB")]
    BlockSize,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Keys(#[from] KeyError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(transparent)]
    Jobs(#[from] JobError),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] TlsError),
}

const MIN_BLOCK_SIZE: usize = 1 << 10;
const HOST_POLL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Where the host has moved to. It is remembered once the host has answered there.
    pub host_url: Option<String>,
    pub tuning: Tuning,
    /// The age at which a key is rotated without anyone asking.
    pub rotate_every: Option<Duration>,
    /// Where to serve metrics and health checks without TLS, as well as in the API.
    pub metrics_listen: Option<String>,
    /// Where and how to serve the S3 API.
    pub s3: Option<S3Options>,
    /// Presented in place of the generated certificate.
    pub own_certificate: Option<OwnCertificate>,
    /// The generated certificate's extra names. If there are any, and it has others, it is replaced.
    pub api_names: Vec<String>,
}

pub struct Owner {
    dir: PathBuf,
    lock: DirLock,
    jobs: Arc<Jobs>,
    address: SocketAddr,
    listener: TcpListener,
    local: UnixListener,
    metrics_port: MetricsPort,
    s3_port: S3Port,
    certificate: Arc<Presented>,
    audit: Arc<AuditLog>,
    schedule: Schedule,
    host_has_moved: bool,
}

impl Owner {
    /// Opens the directory, and last the port. It needs no host.
    pub async fn start(
        dir: &Path,
        listen: &str,
        passphrase: Passphrase,
        options: Options,
    ) -> Result<Self> {
        if !(MIN_BLOCK_SIZE..=MAX_PLAINTEXT_LEN).contains(&options.tuning.block_size) {
            return Err(DaemonError::BlockSize);
        }
        let remembered = directory::host_url(dir)?;
        let host_url = options
            .host_url
            .as_deref()
            .map_or(Ok(remembered.clone()), directory::parse_host_url)?;
        let lock = DirLock::acquire(dir)?;
        let (file, mut keyring) = KeyringFile::open(dir, &passphrase)?;
        drop(passphrase);
        let renamed = keyring.api_certificate.renamed(&options.api_names)?;
        let generated = renamed.as_ref().unwrap_or(&keyring.api_certificate);
        let certificate = Arc::new(Presented::new(generated, options.own_certificate)?);
        // Opening the catalog writes to it, and a port in use must change nothing.
        let metrics_port = MetricsPort::bind(options.metrics_listen.as_deref()).await?;
        let s3_port = S3Port::bind(options.s3).await?;
        drop(http::bind(listen).await?);

        // The keyring first, since it is what makes an earlier release refuse the directory.
        file.migrate(&keyring)?;
        let catalog = Catalog::open(dir, keyring.keys.spec().id)?;
        durable::remove_unfinished(&dir.join(KEYRING_FILE))?;
        durable::remove(&dir.join(RECOVERED_MARKER))?;
        let audit = AuditLog::new(dir);
        if let Some(renamed) = renamed {
            (keyring.api_certificate, keyring.bundled) = (renamed, None);
            file.save(&keyring)?;
            tracing::warn!("the API has new names, so its clients need the new api-cert.pem");
            audit
                .record(Origin::named("local"), Event::CertificateChanged)
                .await;
        }
        directory::publish_certificate(dir, &keyring.api_certificate)?;
        let schedule = Schedule::open(dir, &keyring, options.rotate_every);
        let host = Arc::new(HttpHost::for_owner(&host_url, &keyring.identities())?);
        let jobs = Jobs::open(
            SharedKeyring::new(Some(file), keyring),
            catalog,
            host,
            options.tuning,
        )?;
        let local = http::bind_local(dir, SOCKET_FILE)?;
        let listener = http::bind(listen).await?;
        Ok(Self {
            dir: dir.into(),
            lock,
            jobs,
            address: listener.local_addr()?,
            listener,
            local,
            metrics_port,
            s3_port,
            certificate,
            audit,
            schedule,
            host_has_moved: host_url != remembered,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        let Self {
            dir,
            lock: _lock,
            jobs,
            listener,
            local,
            metrics_port,
            s3_port,
            certificate,
            audit,
            schedule,
            host_has_moved,
            ..
        } = self;
        let (epoch, scheme, history) = {
            let keyring = jobs.keyring().get();
            (
                keyring.epoch(),
                keyring.keys.spec().scheme(),
                keyring.history.clone(),
            )
        };
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(epoch, %scheme, host = jobs.host_url(), "the owner is serving");
        audit
            .record(Origin::owner(), Event::Started { version, epoch })
            .await;
        jobs.timekeeper().save().await;
        let (config, s3_config) = (certificate.subscribe(), certificate.subscribe());
        let (requests, budgets) = (Requests::default(), Budgets::default());
        let s3_api = s3::S3Api::new(
            jobs.objects().clone(),
            jobs.keyring().clone(),
            audit.clone(),
            requests.clone(),
            budgets.clone(),
        );
        let (app, monitor) = native::routers(native::Api {
            dir: dir.clone(),
            jobs: jobs.clone(),
            audit: audit.clone(),
            certificate: certificate.clone(),
            schedule,
            requests,
            budgets,
            failed_logins: FailedLogins::default(),
            stop: stop.clone(),
        });
        let background = tokio::spawn({
            let (jobs, audit, dir) = (jobs.clone(), audit.clone(), dir.clone());
            async move {
                tokio::join!(
                    rotation::drive(jobs.rotator()),
                    rotation::keep_audit(jobs.rotator(), &audit, history),
                    jobs.run_upkeep(),
                    greet_host(&jobs, &dir, host_has_moved),
                    schedule.run(jobs.rotator(), &audit),
                    jobs.keep_time(&audit),
                    audit.run(),
                    certificate.watch(&audit)
                );
            }
        });
        let servers = async {
            tokio::join!(
                http::serve_tls(listener, config, app.clone(), stop.clone()),
                s3_port.serve(s3_api, s3_config, stop.clone()),
                metrics_port.serve(monitor, stop.clone()),
                http::serve_local(local, app, stop)
            )
        };
        let stop_background = background.abort_handle();
        tokio::select! {
            _ = servers => stop_background.abort(),
            _ = joined(background) => {}
        }
        audit.close_window().await;
        audit.record(Origin::owner(), Event::Stopped).await;
        jobs.close().await?;
        durable::remove(&dir.join(SOCKET_FILE))?;
        tracing::info!("the owner has stopped");
        Ok(())
    }
}

/// Says at once if the host cannot be used, and remembers a new URL when it can.
async fn greet_host(jobs: &Jobs, dir: &Path, remember: bool) {
    let mut reported = None;
    while let Err(error) = jobs.greet_host().await {
        if reported.replace(error.code()) != Some(error.code()) {
            tracing::warn!("{error}");
        }
        if !remember {
            return;
        }
        tokio::time::sleep(HOST_POLL).await;
    }
    if remember && let Err(error) = directory::remember_host_url(dir, jobs.host_url()) {
        tracing::warn!("the host's new URL is not remembered: {error}");
    }
}

/// For an owner that is not running.
pub fn change_passphrase(dir: &Path, current: &Passphrase, new: &Passphrase) -> Result<()> {
    directory::host_url(dir)?;
    let _lock = DirLock::acquire(dir)?;
    let (_, keyring) = KeyringFile::open(dir, current)?;
    KeyringFile::new(dir, new).save(&keyring)?;
    AuditLog::record_offline(dir, Event::PassphraseChanged);
    Ok(())
}
