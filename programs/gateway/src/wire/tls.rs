//! TLS towards clients, and towards servers with libpq's `sslmode`.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use wisedb_client::fault::{Fault, Result};
use wisedb_client::pq::Settings;

/// The name that a client must give if it starts TLS without asking first.
pub const PROTOCOL_NAME: &[u8] = b"postgresql";

const HAS_VERSIONS: &str = "the provider has TLS 1.2 and 1.3";

fn provider() -> Arc<crypto::CryptoProvider> {
    crypto::aws_lc_rs::default_provider().into()
}

fn about(path: &Path, error: impl std::fmt::Display) -> Fault {
    Fault::lasting(format!("{}: {error}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: std::result::Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let all = all.map_err(|error| about(path, error))?;
    if all.is_empty() { Err(about(path, "it holds no certificate in PEM form")) } else { Ok(all) }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| about(path, format!("no private key in PEM form: {error}")))
}

pub fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = config.expect(HAS_VERSIONS).with_no_client_auth();
    let config = config.with_single_cert(certificates(certificate)?, private_key(key)?);
    let mut config = config.map_err(|error| about(certificate, error))?;
    config.alpn_protocols = vec![PROTOCOL_NAME.into()];
    Ok(Arc::new(config).into())
}

#[derive(Clone)]
pub struct Outgoing {
    pub connector: TlsConnector,
    pub is_required: bool,
}

impl Outgoing {
    /// `None` if TLS is turned off.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        let roots = settings.get("sslrootcert");
        let mode = settings.get("sslmode").unwrap_or(if roots == Some("system") { "verify-full" } else { "prefer" });
        let trusted = match (mode, roots) {
            ("disable", _) => return Ok(None),
            ("allow" | "prefer", _) | ("require", None) => None,
            ("require" | "verify-ca" | "verify-full", Some("system")) => {
                Some(rustls_native_certs::load_native_certs().certs)
            }
            ("require" | "verify-ca" | "verify-full", Some(file)) => Some(certificates(file.as_ref())?),
            ("verify-ca" | "verify-full", None) => {
                return Err(Fault::lasting(format!("sslmode={mode} needs sslrootcert: a file, or system")));
            }
            _ => return Err(Fault::lasting(format!("invalid sslmode {mode:?}"))),
        };
        let verifier = Arc::new(Verifier::new(trusted, mode == "verify-full"));
        let config = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let config = config.expect(HAS_VERSIONS).dangerous().with_custom_certificate_verifier(verifier);
        let config = match ["sslcert", "sslkey"].map(|name| settings.get(name).map(Path::new)) {
            [None, None] => config.with_no_client_auth(),
            [Some(certificate), Some(key)] => config
                .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
                .map_err(|error| about(certificate, error))?,
            _ => return Err(Fault::lasting("sslcert and sslkey go together")),
        };
        Ok(Some(Self { connector: Arc::new(config).into(), is_required: !matches!(mode, "allow" | "prefer") }))
    }
}

/// Makes as many of rustls's checks as the `sslmode` asks for.
#[derive(Debug)]
struct Verifier {
    /// `None` if any server will do.
    trusted: Option<Vec<CertificateDer<'static>>>,
    roots: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(trusted: Option<Vec<CertificateDer<'static>>>, checks_name: bool) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().flatten().cloned());
        Self { trusted, roots, checks_name, algorithms: provider().signature_verification_algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> std::result::Result<ServerCertVerified, Error> {
        if let Some(trusted) = &self.trusted {
            let parsed = ParsedCertificate::try_from(certificate)?;
            // libpq takes a self-signed certificate as its own root, which rustls alone would not.
            if !trusted.contains(certificate) {
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    intermediates,
                    now,
                    self.algorithms.all,
                )?;
            }
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    /// The signature of a key that is not checked proves nothing, and rustls cannot read every old certificate.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> std::result::Result<HandshakeSignatureValid, Error> {
        match self.trusted {
            Some(_) => crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> std::result::Result<HandshakeSignatureValid, Error> {
        match self.trusted {
            Some(_) => crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
