//! TLS for the server, and for clients that know its certificate.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn chain(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.with_context(|| format!("cannot read the certificate in {}", file.display()))?;
    ensure!(!chain.is_empty(), "{} holds no certificate; it must be PEM", file.display());
    Ok(chain)
}

pub(crate) fn acceptor(control: &config::Control) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((certificate, key)) = control.tls_certificate.as_ref().zip(control.tls_key.as_ref()) else {
        return Ok(None);
    };
    let chain = chain(certificate)?;
    let secret = PrivateKeyDer::from_pem_file(key).with_context(|| {
        format!("cannot read the key in {}, which must be PEM with no passphrase", key.display())
    })?;
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(chain, secret);
    let config =
        config.with_context(|| format!("{} is not the key of {}", key.display(), certificate.display()))?;
    Ok(Some(Arc::new(config).into()))
}

/// Trusts the one certificate in `file`, whoever signed it and whatever names it has.
pub(crate) fn connector(file: &Path) -> anyhow::Result<TlsConnector> {
    let algorithms = provider().signature_verification_algorithms;
    let pinned = Arc::new(Pinned { certificate: chain(file)?.swap_remove(0), algorithms });
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(pinned).with_no_client_auth()).into())
}

#[derive(Debug)]
struct Pinned {
    certificate: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        offered: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let other = || Error::General("the server has another certificate than the one given".into());
        (*offered == self.certificate).then(ServerCertVerified::assertion).ok_or_else(other)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
