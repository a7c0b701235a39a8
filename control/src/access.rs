//! Who may use the API, and how they know that it is ours: the tokens and the certificate.

use std::error::Error;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::config::{Config, ConfigError, Invalid};
use crate::token::Token;

pub(crate) const SYSTEM_CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Right {
    Read,
    Change,
}

pub(crate) struct Access {
    pub(crate) token: Token,
    read_token: Option<Token>,
    pub(crate) tls: Option<TlsAcceptor>,
}

impl Access {
    /// Reads the files that the config names, and creates the token files that are missing.
    pub(crate) fn open(config: &Config) -> Result<Self, ConfigError> {
        Self::with_tokens(config, Token::read_or_create)
    }

    /// Finds the faults that `open` would, without writing anything.
    pub(crate) fn check(config: &Config) -> Result<(), ConfigError> {
        Self::with_tokens(config, |path| if path.try_exists()? { Token::read(path) } else { Token::random() })
            .map(drop)
    }

    fn with_tokens(config: &Config, get: fn(&Path) -> io::Result<Token>) -> Result<Self, ConfigError> {
        let api = &config.api;
        // A config with no file, such as the demo's, has no business with the installed daemon's token.
        let get = |path: &Path| if config.source.file.is_some() { get(path) } else { Token::random() };
        let token = |key, path: &Path| get(path).map_err(|cause| unusable(key, path, &cause));
        let access = || {
            let read_token =
                api.read_token_file.as_ref().map(|path| token("read_token_file", path)).transpose()?;
            let token = token("token_file", &api.token_file)?;
            if read_token.as_ref().is_some_and(|read| token.matches(read.reveal().as_bytes())) {
                let cause = "it holds the same token as token_file";
                return Err(Invalid::at("read_token_file", cause, "give it a token of its own"));
            }
            let identity = api.tls_cert_file.as_deref().zip(api.tls_key_file.as_deref());
            Ok(Self { token, read_token, tls: identity.map(|(cert, key)| acceptor(cert, key)).transpose()? })
        };
        access().map_err(|fault| config.source.blame(fault.under("api")))
    }

    pub(crate) fn right_of(&self, offered: &[u8]) -> Option<Right> {
        let reads = self.read_token.as_ref().is_some_and(|token| token.matches(offered));
        self.token.matches(offered).then_some(Right::Change).or(reads.then_some(Right::Read))
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but aws-lc is far slower to build")]
pub(crate) fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn acceptor(cert_file: &Path, key_file: &Path) -> Result<TlsAcceptor, Invalid> {
    let chain: Vec<_> = CertificateDer::pem_file_iter(cert_file)
        .and_then(Iterator::collect)
        .map_err(|cause| unusable("tls_cert_file", cert_file, &cause))?;
    if chain.is_empty() {
        let cause = format!("{} holds no certificate", cert_file.display());
        return Err(Invalid::at("tls_cert_file", cause, "give a PEM file"));
    }
    let key =
        PrivateKeyDer::from_pem_file(key_file).map_err(|cause| unusable("tls_key_file", key_file, &cause))?;
    let tls = rustls::ServerConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| {
            Invalid::at("tls_key_file", cause, "give the private key of the first certificate")
        })?;
    Ok(Arc::new(tls).into())
}

/// The fault of a key that names a file.
pub(crate) fn unusable(key: &str, path: &Path, cause: &dyn Error) -> Invalid {
    let (cause, path) = (cause.to_string(), path.display());
    let (cause, cure) =
        cause.split_once("; ").unwrap_or((&cause, "mend the file, its path or its permissions"));
    Invalid::at(key, format!("cannot use {path}: {cause}"), cure)
}
