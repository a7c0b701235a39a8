//! Lists the nodes of a running radio link.

use slimwire_codecs::lowpan::mac::Address;
use slimwire_links::radio::{NodeInfo, nodes_of, with_addresses};

use crate::{Dataplane, Error};

/// Up to `limit` nodes of a link, in the order of their MAC addresses, from `from` on. Other types of link
/// have none.
pub fn list_nodes(
    dataplane: &Dataplane,
    link: &str,
    from: Option<Address>,
    limit: usize,
) -> Result<Vec<NodeInfo>, Error> {
    let lanes = dataplane.link_status(link).map_or(1, |status| status.lanes);
    let mut page = Vec::new();
    for lane in 0..lanes {
        page.extend(dataplane.with_lane(link, lane, move |lane, now| nodes_of(lane, now, from, limit))?);
        page.sort_by_key(|node| node.mac);
        page.truncate(limit);
    }
    for lane in 0..lanes {
        page = dataplane.with_lane(link, lane, move |lane, now| with_addresses(lane, now, page))?;
    }
    Ok(page)
}
