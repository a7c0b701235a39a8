//! The kernel's next-hop objects (`ip nexthop`), which routing daemons share between routes.
//!
//! The netlink crate does not know these messages. Their layout is in `linux/nexthop.h`.

use std::io;

use foldhash::HashMap;
use netlink_packet_core::parse_ip;

use super::netlink::{Netlink, attributes, number};
use super::{NextHop, Target};

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;

/// The length of `struct nhmsg`.
const HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

/// The id of the object that a message describes.
pub(super) fn id(payload: &[u8]) -> Option<u32> {
    attributes(payload, HEADER_LEN).find(|(kind, _)| *kind == NHA_ID).and_then(|(_, value)| number(value))
}

/// Every object by id, with groups expanded. A kernel before Linux 5.3 has none.
pub(super) fn read(netlink: &mut Netlink) -> io::Result<HashMap<u32, Target>> {
    let (mut objects, mut groups) = (HashMap::default(), Vec::new());
    let dumped = netlink.dump_raw(RTM_GETNEXTHOP, &[0; HEADER_LEN], |payload| {
        let Some(id) = id(payload) else { return };
        let (mut hop, mut other) = (NextHop::new(0, None), None);
        for (kind, value) in attributes(payload, HEADER_LEN) {
            match kind {
                NHA_GROUP => return groups.push((id, members(value))),
                NHA_BLACKHOLE => other = Some(Target::Reject),
                NHA_ENCAP => other = Some(Target::KernelOnly),
                NHA_OIF => hop.interface = number(value).unwrap_or_default(),
                NHA_GATEWAY => hop.gateway = parse_ip(value).ok(),
                _ => {}
            }
        }
        objects.insert(id, other.unwrap_or_else(|| Target::Via(vec![hop])));
    });
    match dumped {
        Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => return Err(error),
        _ => {}
    }
    let expanded: Vec<_> = groups.iter().map(|(id, members)| (*id, expand(members, &objects))).collect();
    objects.extend(expanded);
    Ok(objects)
}

/// The id and weight of each `struct nexthop_grp`.
fn members(group: &[u8]) -> Vec<(u32, u32)> {
    let member = |&[a, b, c, d, weight_low, weight_high, _, _]: &[u8; 8]| {
        (u32::from_ne_bytes([a, b, c, d]), u32::from(u16::from_le_bytes([weight_low, weight_high])) + 1)
    };
    group.as_chunks().0.iter().map(member).collect()
}

fn expand(members: &[(u32, u32)], objects: &HashMap<u32, Target>) -> Target {
    let mut hops = Vec::new();
    for &(id, weight) in members {
        match objects.get(&id) {
            Some(Target::Via(member)) => hops.extend(member.iter().map(|&hop| NextHop { weight, ..hop })),
            Some(other) => return other.clone(),
            None => {}
        }
    }
    Target::Via(hops)
}
