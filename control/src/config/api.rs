//! `[api]`: where the API listens, and its token and certificate files.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::invalid::Invalid;
use super::plain::plain;
use super::reader::read;
use super::rules::together;
use super::source::{ConfigError, Source};
use super::values::Endpoint;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ApiTable {
    pub(crate) listen: Endpoint,
    pub(crate) token_file: PathBuf,
    pub(crate) read_token_file: Option<PathBuf>,
    pub(crate) tls_cert_file: Option<PathBuf>,
    pub(crate) tls_key_file: Option<PathBuf>,
}

impl Default for ApiTable {
    fn default() -> Self {
        Self {
            listen: Endpoint(SocketAddr::from((Ipv4Addr::LOCALHOST, 9141))),
            token_file: "/etc/slimwire/token".into(),
            read_token_file: None,
            tls_cert_file: None,
            tls_key_file: None,
        }
    }
}

impl ApiTable {
    /// Reads `[api]` alone, so that a mistake in a link does not keep a client from the running daemon.
    pub(crate) fn load(file: &Path) -> Result<Self, ConfigError> {
        let source = Source::read(file)?;
        let table = source.document()?.get("api").map(|api| read::<Self>(&plain(api))).transpose();
        Ok(table.map_err(|fault| source.locate(fault.under("api")))?.unwrap_or_default().resolved(&source))
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        let files = [
            ("token_file", Some(&self.token_file)),
            ("read_token_file", self.read_token_file.as_ref()),
            ("tls_cert_file", self.tls_cert_file.as_ref()),
            ("tls_key_file", self.tls_key_file.as_ref()),
        ];
        if let Some((key, _)) = files.iter().find(|(_, path)| path.is_some_and(|path| path == "")) {
            return Err(Invalid::at(key, "the path is empty", "name a file, or leave the key out"));
        }
        together(("tls_cert_file", &self.tls_cert_file), ("tls_key_file", &self.tls_key_file))
    }

    pub(super) fn resolved(mut self, source: &Source) -> Self {
        let optional = [&mut self.read_token_file, &mut self.tls_cert_file, &mut self.tls_key_file];
        for path in optional.into_iter().flatten().chain([&mut self.token_file]) {
            *path = source.resolve(path);
        }
        self
    }

    /// A warning, if tokens would cross a network in the clear.
    pub(crate) fn cleartext_warning(&self) -> Option<String> {
        let exposed = !self.listen.0.ip().is_loopback() && self.tls_cert_file.is_none();
        let fix = "set tls_cert_file and tls_key_file in [api], or listen on 127.0.0.1";
        exposed.then(|| {
            format!("the API listens on {} without TLS, so its token can be overheard; {fix}", self.listen)
        })
    }
}
