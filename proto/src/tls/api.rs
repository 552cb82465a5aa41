//! The link from applications to the owner: ordinary TLS, under a self-signed certificate.

use std::{collections::BTreeSet, fmt, net::IpAddr, sync::Arc};

use rcgen::{ExtendedKeyUsagePurpose, KeyPair, SanType};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, DnsName, PrivateKeyDer, PrivatePkcs8KeyDer, pem::PemObject},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::Zeroizing;

use super::{
    HTTP_1_1, TlsError,
    identity::{append_pem, end_entity},
    provider,
};

const LOCAL_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// The API's ECDSA P-256 key and its certificate, which clients are given as their CA file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApiCertificate {
    key: ApiKey,
    certificate: Vec<u8>,
    extra_names: Vec<String>,
}

impl ApiCertificate {
    /// Valid for the loopback names and for `extra_names`, which are host names or IP addresses.
    pub fn generate(extra_names: &[String]) -> Result<Self, TlsError> {
        // Clients find a certificate by its subject, so two stores in one CA file need two subjects.
        let subject = format!("keyroll owner {:016x}", rand::random::<u64>());
        let mut params = end_entity(&subject, ExtendedKeyUsagePurpose::ServerAuth);
        params.use_authority_key_identifier_extension = true;
        params.subject_alt_names = LOCAL_NAMES
            .into_iter()
            .chain(extra_names.iter().map(String::as_str))
            .map(alternative_name)
            .collect::<Result<_, _>>()?;
        let key = Zeroizing::new(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?);
        Ok(Self {
            certificate: params.self_signed(&*key)?.der().to_vec(),
            key: ApiKey(Zeroizing::new(key.serialize_der())),
            extra_names: extra_names.to_vec(),
        })
    }

    /// A new one for `names`, unless there are none or this one has just those.
    pub fn renamed(&self, names: &[String]) -> Result<Option<Self>, TlsError> {
        let same = BTreeSet::from_iter(names) == BTreeSet::from_iter(&self.extra_names);
        match names.is_empty() || same {
            true => Ok(None),
            false => Self::generate(names).map(Some),
        }
    }

    pub fn certificate_pem(&self) -> String {
        let mut pem = String::new();
        append_pem("CERTIFICATE", &self.certificate, &mut pem);
        pem
    }

    pub fn extra_names(&self) -> &[String] {
        &self.extra_names
    }
}

fn alternative_name(name: &str) -> Result<SanType, TlsError> {
    if let Ok(address) = name.parse::<IpAddr>() {
        return Ok(SanType::IpAddress(address));
    }
    DnsName::try_from(name.strip_prefix("*.").unwrap_or(name))
        .map_err(|_| TlsError::InvalidName(name.to_owned()))?;
    Ok(SanType::DnsName(name.trim_end_matches('.').try_into()?))
}

/// A private key in PKCS #8.
#[derive(Clone)]
struct ApiKey(Zeroizing<Vec<u8>>);

impl fmt::Debug for ApiKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[redacted]")
    }
}

impl Serialize for ApiKey {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for ApiKey {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(from).map(|der| Self(Zeroizing::new(der.to_vec())))
    }
}

/// TLS 1.2 and 1.3 with the usual groups, the post-quantum one first.
pub fn api_server(certificate: &ApiCertificate) -> Result<Arc<ServerConfig>, TlsError> {
    let chain = vec![certificate.certificate.clone().into()];
    let key = PrivatePkcs8KeyDer::from(certificate.key.0.to_vec());
    Ok(server(chain, key.into())?)
}

/// The same, under a certificate of the operator's. No error quotes the key.
pub fn api_server_from_pem(chain: &str, key: &str) -> Result<Arc<ServerConfig>, TlsError> {
    let unusable = TlsError::OwnCertificate;
    let chain = CertificateDer::pem_slice_iter(unindented(chain).as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or(unusable("the first file holds no whole certificate in PEM"))?;
    if key.contains("ENCRYPTED PRIVATE KEY") || key.contains("4,ENCRYPTED") {
        return Err(unusable(
            "the key is encrypted: decrypt it with `openssl pkey`",
        ));
    }
    let key = PrivateKeyDer::from_pem_slice(unindented(key).as_bytes())
        .map_err(|_| unusable("the second file holds no whole private key in PEM"))?;
    server(chain, key).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => unusable(
            "the key is not that of the first certificate: put the API's own before any others",
        ),
        error => error.into(),
    })
}

/// PEM that was pasted from a mail or from YAML is often indented.
pub(super) fn unindented(pem: &str) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(pem.len() + 1));
    for line in pem.lines() {
        text.extend([line.trim_start_matches('\u{feff}').trim(), "\n"]);
    }
    text
}

fn server(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![HTTP_1_1.to_vec()];
    Ok(Arc::new(config))
}

/// Trusts the certificates in `ca_pem` and no others.
pub fn api_client(ca_pem: Option<&str>) -> Result<ClientConfig, TlsError> {
    let mut roots = RootCertStore::empty();
    if let Some(pem) = ca_pem {
        let pem = unindented(pem);
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok);
        roots.add_parsable_certificates(certificates);
        if roots.is_empty() {
            return Err(TlsError::NoCertificate);
        }
    }
    api_client_trusting(roots)
}

pub fn api_client_trusting(roots: RootCertStore) -> Result<ClientConfig, TlsError> {
    let mut config = ClientConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![HTTP_1_1.to_vec()];
    Ok(config)
}
