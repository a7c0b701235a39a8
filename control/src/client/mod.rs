//! A blocking client of the API, for the command line.

mod setting;
mod tls;
mod trust;

use std::error::Error;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use ureq::http::request::Builder;
use ureq::http::{Request, Uri, header};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};
use ureq::{Agent, Body};

pub use setting::Setting;

use self::tls::TlsConnector;
use crate::config::{ApiTable, ConfigError};
use crate::text::excerpt;
use crate::tls::SYSTEM_CERTIFICATES;
use crate::token::Token;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: u64 = 256 << 20;

type Failure = Box<dyn Error + Send + Sync>;

/// How to find a daemon. Whatever is not given comes from the config, or else from its defaults.
#[derive(Debug, Default)]
pub struct Target {
    pub config: Option<PathBuf>,
    pub url: Option<String>,
    pub token: Option<Token>,
    pub token_file: Option<PathBuf>,
    /// The daemon's own certificate, or an authority that signed it.
    pub ca_file: Option<PathBuf>,
}

/// Why a request did not succeed. The message names the fix.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("\"{0}\" is not the URL of a daemon; write it as http://127.0.0.1:9141")]
    BadUrl(String),
    #[error("cannot use the token in {}: {cause}; run as a user who may read it, or give --token-file", .path.display())]
    NoToken { path: PathBuf, cause: io::Error },
    #[error("{0} needs a token; give --token-file or --config, or set SLIMWIRE_TOKEN")]
    TokenWanted(String),
    #[error("cannot use the certificates in {}: {cause}; give a PEM file with --ca-file", .path.display())]
    NoTrust { path: PathBuf, cause: Failure },
    #[error("slimwire is not running at {0}; start it with `slimwire run`, or give its --config or --url")]
    NotRunning(String),
    #[error(
        "no valid answer from {url}: {cause}; check that this is slimwire's address, scheme and certificate"
    )]
    NoAnswer { url: String, cause: Failure },
    /// The daemon's error message.
    #[error("{detail}")]
    Refused { status: u16, detail: String },
}

pub struct Client {
    url: String,
    agent: Agent,
    token: Token,
}

impl Client {
    pub fn new(target: Target) -> Result<Self, ClientError> {
        let api = target.config.as_deref().map(ApiTable::load).transpose()?.unwrap_or_default();
        // The default token is the local daemon's, so it must not be sent to another address.
        let own_token = target.config.is_some() || target.url.is_none();
        let url = target.url.map_or_else(|| local_url(&api), |url| url.trim_end_matches('/').to_owned());
        let is_https = is_https(&url).ok_or_else(|| ClientError::BadUrl(excerpt(&url)))?;
        let trusted = target.ca_file.or(api.tls_cert_file.clone()).unwrap_or(SYSTEM_CERTIFICATES.into());
        let tls = is_https.then(|| trust::client_config(&trusted)).transpose();
        let agent = agent(TlsConnector(tls.map_err(|cause| ClientError::NoTrust { path: trusted, cause })?));
        let token = match (target.token_file, target.token) {
            (Some(path), _) => read_token(&path),
            (None, Some(token)) => Ok(token),
            (None, None) if !own_token => return Err(ClientError::TokenWanted(url)),
            (None, None) => read_token(&api.token_file)
                .or_else(|error| api.read_token_file.and_then(|path| read_token(&path).ok()).ok_or(error)),
        };
        // A daemon that never ran has made no token. Then the useful error is that it is not running.
        let token = token.or_else(|error| {
            agent.get(format!("{url}/healthz")).call().map_err(|cause| transport_error(&url, cause))?;
            Err(error)
        })?;
        Ok(Self { url, agent, token })
    }

    /// Sends a request to the `path` that follows `/api/v1/`, and returns the answer's body, or null.
    pub fn send(&self, method: &str, path: &str, body: Option<&Value>) -> Result<Value, ClientError> {
        self.json(self.run(Request::builder().method(method), path, body)?)
    }

    /// Puts a profile or link, unless there is one of that name.
    pub fn create(&self, path: &str, body: &Value) -> Result<Value, ClientError> {
        let request = Request::builder().method("PUT").header(header::IF_NONE_MATCH, "*");
        self.json(self.run(request, path, Some(body))?)
    }

    /// Gets a body that is not JSON and may be endless, to be read as it arrives.
    pub fn stream(&self, path: &str) -> Result<impl Read + Send + use<>, ClientError> {
        Ok(self.run(Request::builder(), path, None)?.into_reader())
    }

    /// Escapes text for use as one segment of a path, or as the value of a parameter.
    pub fn escape(text: &str) -> String {
        form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
    }

    /// A query string of the parameters that have values.
    pub fn query<'a>(parameters: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
        let given = parameters.into_iter().filter_map(|(key, value)| Some((key, value?)));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
    }

    fn run(&self, request: Builder, path: &str, body: Option<&Value>) -> Result<Body, ClientError> {
        let request = request
            .uri(format!("{}/api/v1/{path}", self.url))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token.reveal()))
            .header(header::CONTENT_TYPE, "application/json");
        let send = || match body {
            Some(body) => self.agent.run(request.body(body.to_string())?),
            None => self.agent.run(request.body(())?),
        };
        let (head, body) = send().map_err(|cause| transport_error(&self.url, cause))?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let detail =
            self.json(body)?["detail"].as_str().map_or_else(|| head.status.to_string(), str::to_owned);
        Err(ClientError::Refused { status: head.status.as_u16(), detail })
    }

    fn json(&self, body: Body) -> Result<Value, ClientError> {
        let bytes = body.into_with_config().limit(MAX_REPLY_BYTES).read_to_vec();
        match bytes.map_err(|cause| transport_error(&self.url, cause))?.as_slice() {
            [] => Ok(Value::Null),
            json => serde_json::from_slice(json)
                .map_err(|cause| ClientError::NoAnswer { url: self.url.clone(), cause: cause.into() }),
        }
    }
}

/// The token goes only to the address that was given, so the agent uses no proxy and follows no redirect.
fn agent(tls: TlsConnector) -> Agent {
    let config = Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        // The daemon closes idle connections, which a reused one would race with.
        .max_idle_connections(0)
        .timeout_connect(Some(TIMEOUT))
        .timeout_per_read(Some(TIMEOUT))
        .timeout_per_write(Some(TIMEOUT));
    Agent::with_parts(
        config.build(),
        ().chain(TcpConnector::default()).chain(tls),
        DefaultResolver::default(),
    )
}

fn transport_error(url: &str, cause: ureq::Error) -> ClientError {
    match cause.into_io() {
        cause if cause.kind() == io::ErrorKind::ConnectionRefused => ClientError::NotRunning(url.to_owned()),
        cause => ClientError::NoAnswer { url: url.to_owned(), cause: cause.into() },
    }
}

fn read_token(path: &Path) -> Result<Token, ClientError> {
    Token::read(path).map_err(|cause| ClientError::NoToken { path: path.to_owned(), cause })
}

fn local_url(api: &ApiTable) -> String {
    let host = match api.listen.0.ip() {
        IpAddr::V4(any) if any.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(any) if any.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
        own => own,
    };
    let scheme = if api.tls_cert_file.is_some() { "https" } else { "http" };
    format!("{scheme}://{}", SocketAddr::new(host, api.listen.0.port()))
}

/// Whether a URL asks for TLS, or `None` if it is not the URL of a daemon.
fn is_https(url: &str) -> Option<bool> {
    match url.parse::<Uri>().ok().filter(|uri| uri.path() == "/")?.scheme_str()? {
        "http" => Some(false),
        "https" => Some(true),
        _ => None,
    }
}
