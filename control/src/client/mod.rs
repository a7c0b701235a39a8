//! A blocking client of the API, for the command line.

mod setting;
mod trust;

use std::error::Error;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::body::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::http::request::Builder;
use hyper::{Request, Response, Uri, header};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio_rustls::TlsConnector;

pub use setting::Setting;

use crate::config::{ApiTable, ConfigError};
use crate::text::excerpt;
use crate::tls::SYSTEM_CERTIFICATES;
use crate::token::Token;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 256 << 20;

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
        "no proper answer from {url}: {cause}; check that this is slimwire's address, scheme and certificate"
    )]
    NoAnswer { url: String, cause: Failure },
    /// The daemon's error message.
    #[error("{detail}")]
    Refused { status: u16, detail: String },
}

pub struct Client {
    url: String,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    token: Token,
    runtime: Runtime,
}

impl Client {
    pub fn new(target: Target) -> Result<Self, ClientError> {
        let api = target.config.as_deref().map(ApiTable::load).transpose()?.unwrap_or_default();
        // The default token is the local daemon's, so it must not be sent to another address.
        let own_token = target.config.is_some() || target.url.is_none();
        let url = target.url.map_or_else(|| local_url(&api), |url| url.trim_end_matches('/').to_owned());
        let (secure, host, port) = split(&url).ok_or_else(|| ClientError::BadUrl(excerpt(&url)))?;
        let trusted = target.ca_file.or(api.tls_cert_file.clone()).unwrap_or(SYSTEM_CERTIFICATES.into());
        let tls = secure.then(|| trust::connector(&trusted)).transpose();
        let tls = tls.map_err(|cause| ClientError::NoTrust { path: trusted, cause })?;
        let token = match (target.token_file, target.token) {
            (Some(path), _) => read_token(&path),
            (None, Some(token)) => Ok(token),
            (None, None) if !own_token => return Err(ClientError::TokenWanted(url)),
            (None, None) => read_token(&api.token_file)
                .or_else(|error| api.read_token_file.and_then(|path| read_token(&path).ok()).ok_or(error)),
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime =
            runtime.map_err(|cause| ClientError::NoAnswer { url: url.clone(), cause: cause.into() })?;
        // A daemon that never ran has made no token. Then the useful error is that it is not running.
        let token = token.or_else(|error| {
            runtime
                .block_on(patiently(&url, async { Ok(TcpStream::connect((host.as_str(), port)).await?) }))?;
            Err(error)
        })?;
        Ok(Self { url, host, port, tls, token, runtime })
    }

    /// Sends a request to the `path` that follows `/api/v1/`, and gives the answer's body, or null.
    pub fn send(&self, method: &str, path: &str, body: Option<&Value>) -> Result<Value, ClientError> {
        self.finish(Request::builder().method(method), path, body)
    }

    /// Puts a profile or link, unless there is one of that name.
    pub fn create(&self, path: &str, body: &Value) -> Result<Value, ClientError> {
        self.finish(Request::builder().method("PUT").header(header::IF_NONE_MATCH, "*"), path, Some(body))
    }

    fn finish(&self, request: Builder, path: &str, body: Option<&Value>) -> Result<Value, ClientError> {
        let request = request
            .uri(format!("/api/v1/{path}"))
            .header(header::HOST, self.url.split_once("://").map_or("", |(_, authority)| authority))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token.reveal()))
            .header(header::CONTENT_TYPE, "application/json");
        let body = Full::from(body.map(Value::to_string).unwrap_or_default());
        let asking = patiently(&self.url, async { self.ask(request.body(body)?).await });
        let (head, body) = self.runtime.block_on(asking)?.into_parts();
        if !head.status.is_success() {
            let detail = body["detail"].as_str().map_or_else(|| head.status.to_string(), str::to_owned);
            return Err(ClientError::Refused { status: head.status.as_u16(), detail });
        }
        Ok(body)
    }

    /// Text as one segment of a path, or as the value of a parameter.
    pub fn escape(text: &str) -> String {
        form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
    }

    async fn ask(&self, request: Request<Full<Bytes>>) -> Result<Response<Value>, Failure> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        match &self.tls {
            Some(tls) => exchange(tls.connect(self.host.clone().try_into()?, stream).await?, request).await,
            None => exchange(stream, request).await,
        }
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
) -> Result<Response<Value>, Failure> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let bytes = Limited::new(body, MAX_REPLY_BYTES).collect().await?.to_bytes();
    Ok(Response::from_parts(
        head,
        if bytes.is_empty() { Value::Null } else { serde_json::from_slice(&bytes)? },
    ))
}

async fn patiently<T>(url: &str, work: impl Future<Output = Result<T, Failure>>) -> Result<T, ClientError> {
    let outcome = tokio::time::timeout(TIMEOUT, work).await.unwrap_or_else(|late| Err(late.into()));
    outcome.map_err(|cause| match cause.downcast_ref().map(io::Error::kind) {
        Some(io::ErrorKind::ConnectionRefused) => ClientError::NotRunning(url.to_owned()),
        _ => ClientError::NoAnswer { url: url.to_owned(), cause },
    })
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

/// Whether a URL asks for TLS, its host and its port.
fn split(url: &str) -> Option<(bool, String, u16)> {
    let uri = url.parse::<Uri>().ok().filter(|uri| uri.path() == "/")?;
    let (secure, usual_port) = match uri.scheme_str()? {
        "http" => (false, 80),
        "https" => (true, 443),
        _ => return None,
    };
    Some((secure, uri.host()?.trim_matches(['[', ']']).to_owned(), uri.port_u16().unwrap_or(usual_port)))
}
