//! The certificate that the API presents: the generated one, or the operator's own.

use std::{
    io,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use humantime::format_rfc3339_seconds as date;
use keyroll_proto::tls::{self, ApiCertificate, TlsError, Validity};
use keyroll_runtime::{metrics::Scrape, process::hangups, text::read_typed_file};
use rustls::ServerConfig;
use tokio::{
    signal::unix::Signal,
    sync::{Mutex, watch},
    time::timeout,
};

use crate::audit::{AuditLog, Event, Origin};

const MAX_PEM_LEN: usize = 256 << 10;
/// Warnings start this long before the certificate expires, as the alert does.
pub(super) const NOTICE: Duration = Duration::from_hours(14 * 24);
/// Time between looks at the date. A timer set for the date itself would miss a step of the clock.
const CHECK_PAUSE: Duration = Duration::from_secs(10);
const REPEAT_WARNING_AFTER: Duration = Duration::from_hours(1);

#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("cannot set up TLS: {0}")]
    Generated(#[from] TlsError),
    #[error("cannot set up TLS: with {} and {}, {reason}", own.chain.display(), own.key.display())]
    Unusable {
        own: OwnCertificate,
        reason: TlsError,
    },
    #[error(
        "the certificate in {} expired at {}, so clients refuse it: renew it, then send the owner SIGHUP (`systemctl reload keyroll-owner`)",
        chain.display(), date(*at)
    )]
    Expired { chain: PathBuf, at: SystemTime },
    #[error(
        "the certificate in {} is not valid before {}, so clients refuse it until then: check this machine's clock, or use a current certificate",
        chain.display(), date(*from)
    )]
    NotYetValid { chain: PathBuf, from: SystemTime },
}

type Result<T, E = CertificateError> = std::result::Result<T, E>;

/// PEM files, which are read at the start and again at each SIGHUP.
#[derive(Clone, Debug)]
pub struct OwnCertificate {
    /// The API's certificate first, then any intermediate ones.
    pub chain: PathBuf,
    pub key: PathBuf,
}

impl OwnCertificate {
    fn load(&self) -> Result<(Arc<ServerConfig>, Validity)> {
        let chain = read_typed_file(&self.chain, MAX_PEM_LEN)?;
        let key = read_typed_file(&self.key, MAX_PEM_LEN)?;
        let config = tls::api_server_from_pem(&chain, &key);
        let loaded = config.and_then(|config| Ok((config, Validity::of_pem(&chain)?)));
        loaded.map_err(|reason| CertificateError::Unusable {
            own: self.clone(),
            reason,
        })
    }

    fn ensure_valid(&self, validity: Validity) -> Result<()> {
        let (now, chain) = (SystemTime::now(), self.chain.clone());
        match (validity.not_before, validity.not_after) {
            (_, at) if at < now => Err(CertificateError::Expired { chain, at }),
            (from, _) if now < from => Err(CertificateError::NotYetValid { chain, from }),
            _ => Ok(()),
        }
    }
}

pub struct Presented {
    config: watch::Sender<Arc<ServerConfig>>,
    validity: parking_lot::Mutex<Validity>,
    own: Option<OwnCertificate>,
    hangups: Mutex<Signal>,
}

impl Presented {
    /// It takes a certificate that is out of date, since the socket and rotations work without one.
    pub fn new(generated: &ApiCertificate, own: Option<OwnCertificate>) -> Result<Self> {
        let hangups = hangups()?.into();
        let (config, validity) = match &own {
            Some(own) => own.load()?,
            None => (
                tls::api_server(generated)?,
                Validity::of_pem(&generated.certificate_pem())?,
            ),
        };
        Ok(Self {
            config: watch::Sender::new(config),
            validity: validity.into(),
            own,
            hangups,
        })
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<ServerConfig>> {
        self.config.subscribe()
    }

    /// Takes up a newly generated certificate, unless the operator's own is in use.
    pub fn regenerated(&self, generated: &ApiCertificate) -> Result<()> {
        match &self.own {
            Some(own) => tracing::warn!(
                key = ?own.key,
                "the API keeps presenting your own certificate: replace it if its key was stolen"
            ),
            None => drop(self.config.send_replace(tls::api_server(generated)?)),
        }
        Ok(())
    }

    /// Fails while clients refuse the certificate for its dates. A generated one never expires.
    pub fn ensure_valid(&self) -> Result<()> {
        (self.own.as_ref()).map_or(Ok(()), |own| own.ensure_valid(self.validity()))
    }

    pub fn add_metrics(&self, scrape: &Scrape) {
        let expiry = self.validity().not_after.duration_since(UNIX_EPOCH);
        scrape.gauge(
            "certificate_expiry_timestamp_seconds",
            "When the certificate that the API presents expires.",
            expiry.unwrap_or_default().as_secs(),
        );
    }

    /// Reloads the certificate at each SIGHUP, and warns about its dates. It never returns.
    pub async fn watch(&self, audit: &Arc<AuditLog>) {
        let mut hangups = self.hangups.lock().await;
        let mut warnings = Warnings::default();
        loop {
            if let Some(warning) = warnings.due(self.warning(), Instant::now()) {
                tracing::warn!("{warning}");
            }
            if let Ok(Some(())) = timeout(CHECK_PAUSE, hangups.recv()).await {
                self.reload(audit).await;
            }
        }
    }

    pub fn validity(&self) -> Validity {
        *self.validity.lock()
    }

    fn warning(&self) -> Option<String> {
        if let Err(error) = self.ensure_valid() {
            return Some(error.to_string());
        }
        let (chain, expiry) = (
            self.own.as_ref()?.chain.display(),
            self.validity().not_after,
        );
        (expiry < SystemTime::now() + NOTICE).then(|| {
            let expiry = date(expiry);
            format!("the certificate in {chain} expires at {expiry}: renew it, then send the owner SIGHUP")
        })
    }

    async fn reload(&self, audit: &Arc<AuditLog>) {
        let Some(own) = &self.own else {
            return tracing::info!("SIGHUP: nothing to reload, since there is no --tls-cert");
        };
        let loaded = own.load().and_then(|(config, validity)| {
            // One that is out of date may replace only another such.
            own.ensure_valid(validity)
                .or_else(|error| match self.ensure_valid() {
                    Ok(()) => Err(error),
                    Err(_) => Ok(()),
                })?;
            Ok((config, validity))
        });
        match loaded {
            Ok((config, validity)) => {
                self.config.send_replace(config);
                *self.validity.lock() = validity;
                let expires = date(validity.not_after);
                tracing::info!(chain = ?own.chain, %expires, "SIGHUP: reloaded the API's certificate");
                let event = Event::CertificateChanged;
                audit.record(Origin::named("local"), event).await;
            }
            Err(error) => {
                tracing::error!("SIGHUP: the API keeps its previous certificate: {error}")
            }
        }
    }
}

/// The warning that was logged last, and when.
#[derive(Default)]
struct Warnings(Option<(String, Instant)>);

impl Warnings {
    /// Passes a warning that is new, or that was last logged long ago.
    fn due(&mut self, warning: Option<String>, now: Instant) -> Option<String> {
        let is_recent = |(last, at): &(String, Instant)| {
            warning.as_ref() == Some(last) && now < *at + REPEAT_WARNING_AFTER
        };
        if self.0.as_ref().is_some_and(is_recent) {
            return None;
        }
        self.0 = warning.clone().map(|warning| (warning, now));
        warning
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_is_logged_when_it_changes_and_again_each_hour() {
        let (mut warnings, start) = (Warnings::default(), Instant::now());
        let mut is_logged = |warning: &str, minutes| {
            let now = start + Duration::from_mins(minutes);
            warnings.due(Some(warning.into()), now).is_some()
        };
        assert!(is_logged("expires", 0) && !is_logged("expires", 59));
        assert!(is_logged("expires", 60) && !is_logged("expires", 61));
        assert!(is_logged("expired", 62));
    }
}
