//! TLS as libpq's `sslmode`, `sslrootcert`, `sslcert` and `sslkey` describe it.

use std::sync::Arc;

use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::words::unknown;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::url::DatabaseUrl;

const MODES: [&str; 6] = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
/// The `sslrootcert` that stands for the machine's own authorities.
const SYSTEM: &str = "system";

pub(super) struct TlsOptions {
    mode: String,
    authorities: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl TlsOptions {
    pub(super) fn take_from(url: &mut DatabaseUrl) -> Result<Self> {
        let mut take = |name: &str| url.take(&[name]).or(std::env::var(format!("PG{}", name.to_uppercase())).ok());
        let authorities = take("sslrootcert");
        let default_mode = if authorities.as_deref() == Some(SYSTEM) { "verify-full" } else { "prefer" };
        let mode = take("sslmode").unwrap_or(default_mode.into());
        if !MODES.contains(&mode.as_str()) {
            return Err(Error::usage(unknown("sslmode", &mode, MODES)));
        }
        Ok(Self { mode, authorities, certificate: take("sslcert"), key: take("sslkey") })
    }

    /// Sets the mode of `config`, and makes what connects with it.
    pub(super) fn apply(self, config: &mut Config) -> Result<MakeRustlsConnect> {
        config.ssl_mode(match self.mode.as_str() {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            _ => SslMode::Require,
        });
        let checks_issuer = self.mode.starts_with("verify") || (self.mode != "disable" && self.authorities.is_some());
        let provider = aws_lc_rs::default_provider();
        let verifier = Verifier {
            authorities: checks_issuer.then(|| self.read_authorities()).transpose()?,
            checks_name: self.mode == "verify-full",
            checks_signature: checks_issuer || config.get_channel_binding() == ChannelBinding::Require,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
        let builder = builder.map_err(Error::other)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut client = match (&self.certificate, &self.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => {
                let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, error))?;
                builder
                    .with_client_auth_cert(certificates(certificate)?, secret)
                    .map_err(|error| unusable(key, error))?
            }
            _ => return Err(ErrorKind::Usage.error("`sslcert` and `sslkey` go together; give both")),
        };
        client.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(client))
    }

    fn read_authorities(&self) -> Result<RootCertStore> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(match self.authorities.as_deref() {
            None | Some(SYSTEM) => rustls_native_certs::load_native_certs().certs,
            Some(path) => certificates(path)?,
        });
        Ok(store)
    }
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.map_err(|error| unusable(path, error))?;
    if all.is_empty() { Err(unusable(path, "it has no certificate in PEM")) } else { Ok(all) }
}

fn unusable(path: &str, problem: impl std::fmt::Display) -> Error {
    ErrorKind::Usage.error(format!("cannot use `{path}` for TLS: {problem}"))
}

/// Checks as much of a server's certificate as the mode asks for. Below `verify-ca`, TLS only encrypts.
#[derive(Debug)]
struct Verifier {
    authorities: Option<RootCertStore>,
    checks_name: bool,
    /// The signature of a certificate that is not checked proves nothing, and rustls cannot read an X.509 v1 one.
    checks_signature: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(authorities) = &self.authorities {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, authorities, intermediates, now, self.algorithms.all)?;
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.checks_signature {
            true => verify_tls12_signature(message, certificate, signature, &self.algorithms),
            false => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match self.checks_signature {
            true => verify_tls13_signature(message, certificate, signature, &self.algorithms),
            false => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
