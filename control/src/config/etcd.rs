//! `[etcd]`: where profiles and links live when several hubs share them.

use std::path::PathBuf;
use std::str::FromStr;

use hyper::Uri;
use serde::Deserialize;

use super::invalid::Invalid;
use super::rules::{distinct, together};
use super::source::Source;
use super::values::{display_as_inner, not_a, text_value};
use crate::state;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EtcdTable {
    pub(crate) endpoints: Vec<Member>,
    #[serde(default = "default_prefix")]
    pub(crate) prefix: String,
    #[serde(default = "default_copy_file")]
    pub(crate) copy_file: PathBuf,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) cert_file: Option<PathBuf>,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) user: Option<String>,
    pub(crate) password_file: Option<PathBuf>,
}

fn default_prefix() -> String {
    "/slimwire".to_owned()
}

fn default_copy_file() -> PathBuf {
    state::folder().join("etcd-copy.json")
}

impl EtcdTable {
    pub(crate) fn uses_tls(&self) -> bool {
        self.endpoints.iter().any(Member::is_secure)
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        if self.endpoints.is_empty() {
            return Err(Invalid::at(
                "endpoints",
                "the list is empty",
                "list the client URLs of etcd's members",
            ));
        }
        distinct("endpoints", &self.endpoints)?;
        let wants_tls = self.uses_tls() || self.ca_file.is_some() || self.cert_file.is_some();
        if let Some(place) = self.endpoints.iter().position(|member| wants_tls && !member.is_secure()) {
            let fault = Invalid::new("this one would be reached without TLS", "write https://");
            return Err(fault.under(place).under("endpoints"));
        }
        together(("cert_file", &self.cert_file), ("key_file", &self.key_file))?;
        together(("user", &self.user), ("password_file", &self.password_file))
    }

    pub(super) fn resolved(mut self, source: &Source) -> Self {
        let optional = [&mut self.ca_file, &mut self.cert_file, &mut self.key_file, &mut self.password_file];
        for path in optional.into_iter().flatten().chain([&mut self.copy_file]) {
            *path = source.resolve(path);
        }
        self.prefix = format!("{}/", self.prefix.trim_end_matches('/'));
        self
    }
}

/// The URL on which a member of the cluster serves clients.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Member(String);
text_value!(Member, "a URL", ["https://etcd1.example:2379"]);
display_as_inner!(Member);

impl Member {
    fn is_secure(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl FromStr for Member {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = text.trim_end_matches('/').to_lowercase();
        let fits = |uri: Uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && uri.port().is_some() && uri.path() == "/"
        };
        match url.parse().is_ok_and(fits) && !url.contains('@') {
            true => Ok(Self(url)),
            false => Err(not_a("the URL of an etcd member", text, "write it as https://etcd1.example:2379")),
        }
    }
}
