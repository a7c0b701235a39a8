//! The API's credentials: the tokens of its clients, and its TLS certificate.

use std::io;
use std::path::Path;

use tokio_rustls::TlsAcceptor;

use crate::config::{Config, ConfigError, Invalid};
use crate::tls;
use crate::token::Token;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permission {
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

    /// Reports the errors that `open` would, without writing anything.
    pub(crate) fn check(config: &Config) -> Result<(), ConfigError> {
        Self::with_tokens(config, |path| if path.try_exists()? { Token::read(path) } else { Token::random() })
            .map(drop)
    }

    fn with_tokens(config: &Config, get: fn(&Path) -> io::Result<Token>) -> Result<Self, ConfigError> {
        let api = &config.api;
        // A config with no file, such as the demo's, must not use the installed daemon's token.
        let get = |path: &Path| if config.source.file.is_some() { get(path) } else { Token::random() };
        let token = |key, path: &Path| get(path).map_err(|cause| Invalid::unusable(key, path, &cause));
        let access = || {
            let read_token =
                api.read_token_file.as_ref().map(|path| token("read_token_file", path)).transpose()?;
            let token = token("token_file", &api.token_file)?;
            if read_token.as_ref().is_some_and(|read| token.matches(read.reveal().as_bytes())) {
                let cause = "it holds the same token as token_file";
                return Err(Invalid::at("read_token_file", cause, "give it a token of its own"));
            }
            let identity = api.tls_cert_file.as_deref().zip(api.tls_key_file.as_deref());
            let tls = identity.map(|(cert, key)| tls::acceptor(cert, key)).transpose()?;
            Ok(Self { token, read_token, tls })
        };
        access().map_err(|fault| config.source.locate(fault.under("api")))
    }

    pub(crate) fn permission_of(&self, offered: &[u8]) -> Option<Permission> {
        let reads = self.read_token.as_ref().is_some_and(|token| token.matches(offered));
        self.token.matches(offered).then_some(Permission::Change).or(reads.then_some(Permission::Read))
    }
}
