//! The listener of the S3 API.

use std::{io, sync::Arc};

use keyroll_runtime::http;
use rustls::ServerConfig;
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;

use super::S3Api;

#[derive(Clone, Debug)]
pub struct S3Options {
    pub listen: String,
    /// Serve without TLS.
    pub plain_http: bool,
    /// A request for the host `BUCKET.DOMAIN` is about that bucket.
    pub domain: Option<String>,
    /// Take signature version 2 in presigned URLs and forms.
    pub signature_v2: bool,
}

/// The port for S3 clients, if the operator has asked for one.
pub struct S3Port(Option<(TcpListener, S3Options)>);

impl S3Port {
    pub async fn bind(options: Option<S3Options>) -> io::Result<Self> {
        Ok(Self(match options {
            Some(options) => Some((http::bind(&options.listen).await?, options)),
            None => None,
        }))
    }

    pub async fn serve(
        self,
        api: S3Api,
        tls: watch::Receiver<Arc<ServerConfig>>,
        stop: CancellationToken,
    ) {
        let Some((listener, options)) = self.0 else {
            return;
        };
        if let Ok(address) = listener.local_addr() {
            let scheme = if options.plain_http { "http" } else { "https" };
            tracing::info!(url = %format_args!("{scheme}://{address}"), "serving the S3 API");
            if options.plain_http && !address.ip().is_loopback() {
                tracing::warn!(
                    "the S3 API has no TLS, so whoever is on its network reads the objects: let only a proxy reach it"
                );
            }
        }
        let app = api.app(&options);
        match options.plain_http {
            true => http::serve_plain(listener, app, stop).await,
            false => http::serve_tls(listener, tls, app, stop).await,
        }
    }
}
