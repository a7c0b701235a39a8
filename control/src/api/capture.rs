//! `/api/v1/links/{name}/capture`

use std::io;
use std::time::{Duration, Instant};

use axum::Extension;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use ipnet::IpNet;
use serde::Deserialize;
use slimwire_dataplane::{Side, TapSettings};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use utoipa::{IntoParams, ToSchema};

use super::auth::FullToken;
use super::extract::{Endless, Named, Parameters, Query, bad_parameter};
use super::problem::Problem;
use super::work::{Shared, blocking};
use crate::config::{Interval, Invalid, within};
use crate::pcapng;
use crate::registry::RequestInfo;

/// Each capture holds a thread and a buffer.
pub(crate) const MAX_CAPTURES: usize = 4;
/// The longest that Wireshark reads, and longer than any IP packet.
const MAX_SNAP_LENGTH: u32 = 262_144;

static CAPTURES: Semaphore = Semaphore::const_new(MAX_CAPTURES);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Options {
    /// `plain`, the default, for packets before compression and after decompression; `wire` for what crosses the WAN.
    #[param(inline)]
    side: Option<SideName>,
    /// Stop after this many packets.
    #[param(minimum = 1)]
    count: Option<u64>,
    /// Stop after this time.
    #[param(inline)]
    duration: Option<Interval>,
    /// The most bytes to keep of each packet. By default, all.
    #[param(minimum = 1, maximum = 262_144)]
    snap_length: Option<u32>,
    /// Only packets from or to this address or prefix, by their outermost header.
    #[param(example = "192.0.2.10")]
    address: Option<String>,
    /// Only packets from or to this TCP or UDP port.
    #[param(maximum = 65535)]
    port: Option<u16>,
}

impl Parameters for Options {
    const NUMBERS: &[&str] = &["count", "snap_length", "port"];
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum SideName {
    Plain,
    Wire,
}

impl Options {
    fn settings(&self) -> Result<TapSettings, Invalid> {
        let snap_length = self.snap_length.unwrap_or(MAX_SNAP_LENGTH);
        within("snap_length", snap_length, 1..=MAX_SNAP_LENGTH)?;
        self.count.map_or(Ok(()), |count| within("count", count, 1..=u64::MAX))?;
        let durations = Interval::between(Duration::from_millis(1), Duration::from_hours(24 * 365));
        self.duration.map_or(Ok(()), |duration| within("duration", duration, durations))?;
        let no_address =
            || Invalid::at("address", "this is not an address or prefix", "write 192.0.2.10 or 192.0.2.0/24");
        Ok(TapSettings {
            side: if self.side == Some(SideName::Wire) { Side::Wire } else { Side::Plain },
            snap_len: snap_length as usize,
            addresses: self
                .address
                .as_deref()
                .map(|text| address_or_prefix(text).ok_or_else(no_address))
                .transpose()?,
            port: self.port,
            until: self.duration.map(|duration| Instant::now() + duration.0),
        })
    }
}

pub(super) fn address_or_prefix(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(IpNet::from))
}

/// Capture a link's packets
///
/// It needs the full token. The answer is a pcapng stream of both directions, which ends at `count` or `duration`, or
/// when the link is removed or restarted. Packets that the client reads too slowly are left out, and the stream's
/// statistics blocks count them.
#[utoipa::path(get, path = "/api/v1/links/{name}/capture", operation_id = "captureLink", params(Options),
    responses((status = 200, description = "The packets", content_type = "application/x-pcapng")))]
pub(super) async fn capture(
    _: FullToken,
    shared: Shared,
    Named(name): Named,
    request: RequestInfo,
    Extension(endless): Extension<Endless>,
    Query(options): Query<Options>,
) -> Result<Response, Problem> {
    let settings = options.settings().map_err(bad_parameter)?;
    if settings.side == Side::Wire && shared.registry.served(&name)?.table.kind() == "serial" {
        let cause = "a serial line carries bytes rather than IP packets";
        return Err(bad_parameter(Invalid::at("side", cause, "capture its plain side")));
    }
    let permit = CAPTURES.try_acquire().map_err(|_| Problem::too_many("captures", MAX_CAPTURES))?;
    let link = name.clone();
    let capture = blocking(shared, move |appliance| {
        appliance.registry.served(&link)?;
        Ok(appliance.registry.dataplane.capture(link.as_str(), settings)?)
    });
    let capture = capture.await?;
    tracing::info!("{} captures link {:?}", request.caller, name.as_str());
    let (sender, receiver) = mpsc::channel::<io::Result<Vec<u8>>>(2);
    let exemption = endless.begin();
    tokio::task::spawn_blocking(move || {
        let _held = (permit, exemption);
        // An empty chunk only asks whether the client is still there.
        let send = |chunk: Vec<u8>| {
            if chunk.is_empty() { !sender.is_closed() } else { sender.blocking_send(Ok(chunk)).is_ok() }
        };
        if let Err(cause) = pcapng::stream(capture, name.as_str(), &settings, options.count, send) {
            let _ = sender.blocking_send(Err(io::Error::other(cause)));
        }
    });
    let body = Body::from_stream(ReceiverStream::new(receiver));
    Ok(([(header::CONTENT_TYPE, "application/x-pcapng")], body).into_response())
}
