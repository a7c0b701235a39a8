//! Serves HTTP, with or without TLS, with fixed limits on connections, headers and time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::api::{self, Caller, Endless, Problem, TIMEOUT};
use crate::appliance::Appliance;

const MAX_CONNECTIONS: usize = 256;
/// A request uses one of these threads while it waits for the dataplane or the disk. Further requests queue.
const MAX_BLOCKING_THREADS: usize = 16 + api::MAX_CAPTURES + api::MAX_SAMPLES;
const MAX_HEADER_BYTES: usize = 32 << 10;
/// A connection takes requests for this long, and has as long again to read its last answer.
const LIFETIME: Duration = Duration::from_secs(60);

/// A runtime that serves for as long as a thread drives it.
pub(crate) fn runtime(listener: std::net::TcpListener, appliance: Arc<Appliance>) -> io::Result<Runtime> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime =
        runtime.enable_all().max_blocking_threads(MAX_BLOCKING_THREADS).thread_name("api").build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { TcpListener::from_std(listener) })?;
    runtime.spawn(serve(listener, appliance));
    Ok(runtime)
}

async fn serve(listener: TcpListener, appliance: Arc<Appliance>) {
    let router = api::router(&appliance);
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let (stream, caller) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(cause) => {
                tracing::warn!("the API cannot accept a connection: {cause}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let (router, tls) = (router.clone(), appliance.access().tls.clone());
        tokio::spawn(async move {
            let endless = Endless(Arc::default());
            tokio::select! {
                () = connect(stream, tls, router, (Caller(caller), endless.clone())) => {}
                () = expiry(&endless) => {}
            }
            drop(permit);
        });
    }
}

/// Ends when a connection has had its time, which for a capture counts from the capture's end.
async fn expiry(Endless(capture): &Endless) {
    sleep(LIFETIME).await;
    drop(capture.lock().await);
    sleep(LIFETIME).await;
}

async fn connect(stream: TcpStream, tls: Option<TlsAcceptor>, router: Router, caller: (Caller, Endless)) {
    let _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return serve_http(stream, router, caller).await };
    if let Ok(Ok(stream)) = timeout(TIMEOUT, tls.accept(stream)).await {
        serve_http(stream, router, caller).await;
    }
}

async fn serve_http(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, caller: (Caller, Endless)) {
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(move |mut request| {
        let extensions = hyper::Request::extensions_mut(&mut request);
        extensions.insert(caller.0);
        extensions.insert(caller.1.clone());
        hyper::service::Service::call(&router, request)
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let Ok(outcome) = timeout(LIFETIME, &mut connection).await else {
        std::pin::Pin::new(&mut connection).graceful_shutdown();
        let _ = connection.await;
        return;
    };
    let parts = connection.into_parts();
    let mut stream = parts.io.into_inner();
    // hyper closes silently when headers are too slow. A partial request gets a 408, but an idle connection does not.
    if outcome.is_err_and(|error| error.is_timeout()) && !parts.read_buf.is_empty() {
        let _ = stream.write_all(too_slow().as_bytes()).await;
        let _ = stream.shutdown().await;
    }
    // Closing with a refused body unread would reset the connection, and lose the answer that says why.
    let _ = timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

fn too_slow() -> String {
    let body = serde_json::to_string(&api::too_slow("headers")).unwrap_or_default();
    let (status, kind, length) = (StatusCode::REQUEST_TIMEOUT, Problem::MEDIA_TYPE, body.len());
    format!(
        "HTTP/1.1 {status}\r\ncontent-type: {kind}\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{body}"
    )
}
