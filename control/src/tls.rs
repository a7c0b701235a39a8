//! The API's TLS server, and the TLS settings that the API client and the etcd client share.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::config::Invalid;

pub(crate) const SYSTEM_CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but aws-lc is far slower to build")]
pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn acceptor(cert_file: &Path, key_file: &Path) -> Result<TlsAcceptor, Invalid> {
    let chain: Vec<_> = CertificateDer::pem_file_iter(cert_file)
        .and_then(Iterator::collect)
        .map_err(|cause| Invalid::unusable("tls_cert_file", cert_file, &cause))?;
    if chain.is_empty() {
        let cause = format!("{} holds no certificate", cert_file.display());
        return Err(Invalid::at("tls_cert_file", cause, "give a PEM file"));
    }
    let key = PrivateKeyDer::from_pem_file(key_file)
        .map_err(|cause| Invalid::unusable("tls_key_file", key_file, &cause))?;
    let tls = rustls::ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| {
            Invalid::at("tls_key_file", cause, "give the private key of the first certificate")
        })?;
    Ok(Arc::new(tls).into())
}
