//! TLS for the server, and for clients that know its certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Why TLS cannot be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// This certificate file cannot be read.
    #[error("cannot read the certificate in {0}: {1}")]
    CertificateUnreadable(PathBuf, pem::Error),
    /// This file holds no certificate.
    #[error("{0} holds no certificate; it must be PEM")]
    NoCertificate(PathBuf),
    /// This key file cannot be read.
    #[error("cannot read the key in {0}, which must be PEM with no passphrase: {1}")]
    KeyUnreadable(PathBuf, pem::Error),
    /// The first file is not the key of the certificate in the second.
    #[error("{0} is not the key of {1}: {2}")]
    WrongKey(PathBuf, PathBuf, Error),
    /// The TLS library has refused its settings.
    #[error(transparent)]
    Library(#[from] Error),
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn chain(file: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let chain = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.map_err(|error| TlsError::CertificateUnreadable(file.into(), error))?;
    if chain.is_empty() { Err(TlsError::NoCertificate(file.into())) } else { Ok(chain) }
}

pub(crate) fn acceptor(control: &config::Control) -> Result<Option<TlsAcceptor>, TlsError> {
    let Some((certificate, key)) = control.tls_certificate.as_ref().zip(control.tls_key.as_ref()) else {
        return Ok(None);
    };
    let chain = chain(certificate)?;
    let secret =
        PrivateKeyDer::from_pem_file(key).map_err(|error| TlsError::KeyUnreadable(key.clone(), error))?;
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(chain, secret);
    let config = config.map_err(|error| TlsError::WrongKey(key.clone(), certificate.clone(), error))?;
    Ok(Some(Arc::new(config).into()))
}

/// Trusts the one certificate in `file`, whoever signed it and whatever names it has.
pub(crate) fn connector(file: &Path) -> Result<TlsConnector, TlsError> {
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
