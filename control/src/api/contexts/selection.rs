//! Which of a link's contexts a request asks for.

use std::cmp::Reverse;
use std::net::IpAddr;

use serde::{Deserialize, Deserializer};
use slimwire_dataplane::{self as dataplane, ContextId, Dataplane};
use utoipa::{IntoParams, ToSchema};

use crate::api::extract::Parameters;
use crate::config::{Address, Name};
use crate::view::word;

/// How many contexts a worker is asked for at a time, between two of its batches.
const WORKER_PAGE: usize = 256;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(in crate::api) struct Selection {
    /// The most contexts to give. By default 100.
    #[param(minimum = 1, maximum = 10000)]
    pub(super) limit: Option<u16>,
    /// The id to start at: the `next` of the page before.
    #[param(pattern = "^((rohc|vj|ipcomp|lowpan)-(tx|rx)-[0-9]{1,3}-)?[0-9]{1,9}$")]
    pub(super) from: Option<String>,
    /// `busiest` gives one page: the contexts that have carried the most packets.
    #[param(inline)]
    order: Option<Order>,
    #[param(inline)]
    codec: Option<CodecName>,
    #[param(inline)]
    direction: Option<DirectionName>,
    /// Only this method, such as `rtp`.
    method: Option<String>,
    /// Only this state.
    state: Option<String>,
    /// Only flows from or to this address.
    #[param(value_type = Option<Address>, example = "192.0.2.10")]
    #[serde(default, deserialize_with = "any_address")]
    address: Option<IpAddr>,
    /// Only flows from or to this port.
    #[param(maximum = 65535)]
    port: Option<u16>,
}

/// Unlike a peer, a flow may have a multicast address.
fn any_address<'de, D: Deserializer<'de>>(text: D) -> Result<Option<IpAddr>, D::Error> {
    let fix = |cause| serde::de::Error::custom(format!("{cause}; write it as 192.0.2.10 or 2001:db8::10"));
    IpAddr::deserialize(text).map(Some).map_err(fix)
}

impl Parameters for Selection {
    const NUMBERS: &[&str] = &["limit", "port"];
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Id,
    Busiest,
}

#[derive(Clone, Copy, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum CodecName {
    Rohc,
    Vj,
    Ipcomp,
    Lowpan,
}

#[derive(Clone, Copy, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum DirectionName {
    Tx,
    Rx,
}

impl Selection {
    fn takes(&self, dataplane::Context { id, info, .. }: &dataplane::Context) -> bool {
        let is = |wanted: Option<&str>, own: &str| wanted.is_none_or(|it| it.eq_ignore_ascii_case(own));
        let addresses = info.flow.map(|flow| [flow.source, flow.destination]);
        let ports = info.flow.and_then(|flow| flow.ports).map(<[u16; 2]>::from);
        is(self.codec.map(word), word(id.table.codec))
            && is(self.direction.map(word), word(id.table.direction))
            && is(self.method.as_deref(), info.method)
            && is(self.state.as_deref(), info.state)
            && self.address.is_none_or(|it| addresses.is_some_and(|own| own.contains(&it)))
            && self.port.is_none_or(|it| ports.is_some_and(|own| own.contains(&it)))
    }
}

/// One page of the selected contexts, and the id that starts the next.
pub(super) fn gather(
    dataplane: &Dataplane,
    link: &Name,
    selection: &Selection,
    mut from: Option<ContextId>,
    limit: usize,
) -> Result<(Vec<dataplane::Context>, Option<ContextId>), dataplane::Error> {
    let busiest = selection.order == Some(Order::Busiest);
    let mut found = Vec::new();
    loop {
        let mut page = dataplane.contexts(link.as_str(), from, WORKER_PAGE + 1)?;
        from = page.get(WORKER_PAGE).map(|context| context.id);
        page.truncate(WORKER_PAGE);
        found.extend(page.into_iter().filter(|context| selection.takes(context)));
        if busiest && (from.is_none() || found.len() > 2 * limit) {
            found.sort_by_key(|context| Reverse(context.info.packets));
            found.truncate(limit);
        }
        if from.is_none() || (!busiest && found.len() > limit) {
            let next = found.get(limit).map(|context| context.id);
            found.truncate(limit);
            return Ok((found, next));
        }
    }
}
