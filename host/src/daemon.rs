//! The running host: its start, its tasks, and its stop.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use keyroll_proto::limits::SHUTDOWN_GRACE;
use keyroll_runtime::{durable, http, metrics::MetricsPort, process::hangups};
use rustls::ServerConfig;
use tokio::{
    net::{TcpListener, UnixListener},
    signal::unix::Signal,
    sync::watch,
};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, Options, api, directory, engine::Engine, local, metrics, reload, sweep::Sweeper,
    sync::blocking,
};

/// A host that has opened its store and its port.
pub struct Host {
    dir: PathBuf,
    engine: Engine,
    sweeper: Arc<Sweeper>,
    tls: Arc<ServerConfig>,
    hangups: Signal,
    listener: TcpListener,
    address: SocketAddr,
    /// For `backup` and `inspect`, which reach a bucket by themselves.
    local: Option<UnixListener>,
    metrics_port: MetricsPort,
}

impl Host {
    /// Whatever can refuse a start is checked before the directory is changed.
    pub async fn start(dir: &Path, listen: &str, options: Options) -> Result<Self, Error> {
        let (dir, hangups) = (dir.to_owned(), hangups()?);
        match options.bucket {
            None => directory::require_store(&dir)?,
            Some(_) => drop(directory::read_identity(&dir)?),
        }
        let lock = directory::lock(&dir)?;
        let identity = directory::read_identity(&dir)?;
        let metrics_port = MetricsPort::bind(options.metrics_listen.as_deref()).await?;
        drop(http::bind(listen).await?);

        let (engine, sweeper) = blocking({
            let dir = dir.clone();
            move || {
                let engine = Engine::open(&dir, lock, &options)?;
                let sweeper = Arc::new(Sweeper::new(engine.store(), &options));
                Ok::<_, Error>((engine, sweeper))
            }
        })
        .await?;
        let tls = reload::tls_config(&dir, &identity, &engine.store())?;
        let local = match engine {
            Engine::Disk(_) => Some(http::bind_local(&dir, local::SOCKET_FILE)?),
            Engine::Bucket(..) => None,
        };
        let listener = http::bind(listen).await?;
        Ok(Self {
            address: listener.local_addr()?,
            dir,
            engine,
            sweeper,
            tls,
            hangups,
            listener,
            local,
            metrics_port,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`, and resumes any sweep. The directory is free again when it returns.
    pub async fn serve(self, stop: CancellationToken) -> Result<(), Error> {
        let state = self.engine.store().state();
        tracing::info!(
            store = %state.spec.id,
            epoch = state.key.epoch,
            rotating = state.rotation.is_some(),
            address = %self.address,
            "the host is serving"
        );
        drop(state);
        let app = api::router(self.engine.store(), self.sweeper.clone(), stop.clone());
        let (app, monitor) = metrics::watch(app, self.engine.store(), self.sweeper.clone());
        let (config, tls) = watch::channel(self.tls);
        let reloads = reload::at_each_hangup(self.hangups, &self.dir, self.engine.store(), &config);
        let upkeep = async {
            match (&self.engine, self.local) {
                (Engine::Disk(store), Some(local)) => {
                    tokio::join!(
                        local::serve(local, store.clone(), stop.clone()),
                        store.keep_up(&stop, || self.sweeper.wake()),
                    );
                }
                (Engine::Bucket(store, _), _) => {
                    stop.run_until_cancelled(store.keep_up(|| self.sweeper.wake()))
                        .await;
                    // Neither a request nor the sweep may wait out a silent bucket.
                    let store = store.clone();
                    tokio::spawn(async move {
                        tokio::time::sleep(SHUTDOWN_GRACE).await;
                        store.close();
                    });
                }
                (Engine::Disk(_), None) => {}
            }
        };
        tokio::join!(
            http::serve_tls(self.listener, tls, app, stop.clone()),
            upkeep,
            self.metrics_port.serve(monitor, stop.clone()),
            self.sweeper.run(&stop),
            stop.run_until_cancelled(reloads),
        );
        drop(self.sweeper);
        let (dir, engine) = (self.dir, self.engine);
        blocking(move || {
            let removed = durable::remove(&dir.join(local::SOCKET_FILE));
            engine.close();
            Ok(removed?)
        })
        .await
    }
}
