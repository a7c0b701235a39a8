//! Whether the host has firewall or NAT rules that a forwarded packet would meet.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::{fs, io};

use netlink_sys::protocols::NETLINK_NETFILTER;
use socket2::{Domain, Protocol, Socket, Type};

use super::netlink::{Netlink, attributes, number};

/// The netfilter hooks that a forwarded IP packet passes, with the names of their iptables chains.
const FORWARDING_HOOKS: [(i32, &str); 3] = [
    (libc::NF_INET_PRE_ROUTING, "PREROUTING"),
    (libc::NF_INET_FORWARD, "FORWARD"),
    (libc::NF_INET_POST_ROUTING, "POSTROUTING"),
];

/// Names an nftables base chain that forwarded packets pass, and that has a rule or drops by policy.
/// This covers `iptables-nft` too. The layout of the messages is in `linux/netfilter/nf_tables.h`.
pub(crate) fn nftables_chain() -> io::Result<Option<String>> {
    let mut found = None;
    for_each_chain(|chain| found = found.take().or_else(|| name_if_met(chain))).map(|()| found)
}

/// How many chains of this table have a rule.
pub(crate) fn count_chains_with_rules(table: &str) -> io::Result<usize> {
    let mut count = 0;
    for_each_chain(|chain| {
        let value =
            |wanted| attributes(chain, NFGENMSG_LEN).find(|(kind, _)| *kind == wanted).map(|(_, it)| it);
        let is_ours =
            value(NFTA_CHAIN_TABLE).and_then(|name| name.strip_suffix(&[0])) == Some(table.as_bytes());
        count += usize::from(is_ours && value(NFTA_CHAIN_USE).and_then(number) != Some(0));
    })?;
    Ok(count)
}

fn for_each_chain(each: impl FnMut(&[u8])) -> io::Result<()> {
    const GET_CHAIN: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
    let dumped = Netlink::open_protocol(NETLINK_NETFILTER)
        .and_then(|mut netlink| netlink.dump_raw(GET_CHAIN, &[0; NFGENMSG_LEN], each));
    match dumped.as_ref().map_err(io::Error::raw_os_error) {
        // A kernel without nftables has no such chains.
        Ok(()) | Err(Some(libc::EPROTONOSUPPORT | libc::EINVAL | libc::EOPNOTSUPP)) => Ok(()),
        Err(_) => dumped,
    }
}

const NFGENMSG_LEN: usize = 4;
const NFTA_CHAIN_TABLE: u16 = 1;
/// For a base chain, which nothing jumps to, this is the number of its rules.
const NFTA_CHAIN_USE: u16 = 6;
/// How the name of our own table starts. The fast path applies its rules too.
pub(crate) const GUARD_TABLE: &str = "slimwire_guard";

fn name_if_met(chain: &[u8]) -> Option<String> {
    const NFTA_CHAIN_NAME: u16 = 3;
    const NFTA_CHAIN_HOOK: u16 = 4;
    const NFTA_CHAIN_POLICY: u16 = 5;
    const NFTA_HOOK_HOOKNUM: u16 = 1;
    const NF_INET_INGRESS: i32 = 5;

    let value = |wanted| attributes(chain, NFGENMSG_LEN).find(|(kind, _)| *kind == wanted).map(|(_, it)| it);
    let big_endian = |value| number(value).map(|it| u32::from_be(it) as i32);
    let text = |kind| Some(String::from_utf8_lossy(value(kind)?).trim_end_matches('\0').to_owned());

    let (_, hook) = attributes(value(NFTA_CHAIN_HOOK)?, 0).find(|(kind, _)| *kind == NFTA_HOOK_HOOKNUM)?;
    let hook = big_endian(hook)?;
    let is_passed = hook == NF_INET_INGRESS || FORWARDING_HOOKS.iter().any(|(it, _)| *it == hook);
    let family = match i32::from(*chain.first()?) {
        libc::NFPROTO_INET if is_passed => "inet",
        libc::NFPROTO_IPV4 if is_passed => "ip",
        libc::NFPROTO_IPV6 if is_passed => "ip6",
        libc::NFPROTO_NETDEV => "netdev",
        // Bridges are on the kernel path in any case.
        _ => return None,
    };
    let has_rules = value(NFTA_CHAIN_USE).and_then(big_endian) != Some(0);
    let drops = value(NFTA_CHAIN_POLICY).and_then(big_endian) == Some(libc::NF_DROP);
    let name = format!("nftables chain {family} {} {}", text(NFTA_CHAIN_TABLE)?, text(NFTA_CHAIN_NAME)?);
    ((has_rules || drops) && !text(NFTA_CHAIN_TABLE)?.starts_with(GUARD_TABLE)).then_some(name)
}

/// The same for `iptables-legacy`, which sends no events and so must be polled.
pub(crate) fn legacy_chain() -> Option<String> {
    [LEGACY_IPV4, LEGACY_IPV6].iter().find_map(|family| {
        family.tables().into_iter().find_map(|table| {
            let chain = family.chain_met(&table).ok()??;
            Some(format!("{}tables-legacy chain {table} {chain}", family.stem))
        })
    })
}

/// What differs between `linux/netfilter_ipv4/ip_tables.h` and its IPv6 counterpart.
struct LegacyFamily {
    stem: &'static str,
    domain: Domain,
    level: i32,
    /// The size of `struct ipt_entry`, which a chain's policy follows.
    entry_len: usize,
}

const LEGACY_IPV4: LegacyFamily =
    LegacyFamily { stem: "ip", domain: Domain::IPV4, level: libc::IPPROTO_IP, entry_len: 112 };
const LEGACY_IPV6: LegacyFamily =
    LegacyFamily { stem: "ip6", domain: Domain::IPV6, level: libc::IPPROTO_IPV6, entry_len: 168 };

impl LegacyFamily {
    /// The tables that are in use. To ask about any other would create it.
    fn tables(&self) -> Vec<String> {
        match fs::read_to_string(format!("/proc/thread-self/net/{}_tables_names", self.stem)) {
            Ok(names) => names.lines().map(String::from).collect(),
            // Only root may read that list, so go by the modules that are loaded.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let is_loaded =
                    |table: &&str| Path::new(&format!("/sys/module/{}table_{table}", self.stem)).exists();
                ["filter", "nat", "mangle", "raw", "security"]
                    .into_iter()
                    .filter(is_loaded)
                    .map(String::from)
                    .collect()
            }
            Err(_) => Vec::new(),
        }
    }

    fn chain_met(&self, table: &str) -> io::Result<Option<&'static str>> {
        const SO_GET_INFO: i32 = 64;
        const SO_GET_ENTRIES: i32 = 65;
        // Places in `struct ipt_getinfo`, which starts with the table's name as `struct ipt_get_entries` does.
        const VALID_HOOKS: usize = 32;
        const FIRST_RULES: usize = 36;
        const POLICIES: usize = 56;
        const SIZE: usize = 80;
        const INFO_LEN: usize = 84;
        // Places in `struct ipt_get_entries` and in `struct xt_standard_target`.
        const ENTRIES_SIZE: std::ops::Range<usize> = 32..36;
        const ENTRIES: usize = 40;
        const VERDICT: usize = 32;
        const ACCEPT: u32 = (-libc::NF_ACCEPT - 1) as u32;

        let socket = Socket::new(self.domain, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))?.into();
        let request = |len| table.bytes().chain(std::iter::repeat(0)).take(len).collect::<Vec<u8>>();
        let word = |bytes: &[u8], at: usize| bytes.get(at..at + 4).and_then(number).unwrap_or_default();

        let info = self.ask(&socket, SO_GET_INFO, request(INFO_LEN))?;
        let mut chains =
            FORWARDING_HOOKS.iter().filter(|(hook, _)| word(&info, VALID_HOOKS) >> hook & 1 == 1);
        let offset = |array: usize, hook: i32| word(&info, array + 4 * hook as usize) as usize;
        if let Some((_, name)) =
            chains.clone().find(|(it, _)| offset(FIRST_RULES, *it) != offset(POLICIES, *it))
        {
            return Ok(Some(name));
        }
        let mut entries = request(ENTRIES + word(&info, SIZE) as usize);
        entries[ENTRIES_SIZE].copy_from_slice(&info[SIZE..]);
        let entries = self.ask(&socket, SO_GET_ENTRIES, entries)?;
        let policy = |hook| word(&entries, ENTRIES + offset(POLICIES, hook) + self.entry_len + VERDICT);
        Ok(chains.find(|(hook, _)| policy(*hook) != ACCEPT).map(|(_, name)| *name))
    }

    /// The kernel reads the question from `buffer`, and overwrites it with the answer.
    fn ask(&self, socket: &OwnedFd, option: i32, mut buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        let mut len = buffer.len() as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes.
        nix::errno::Errno::result(unsafe {
            libc::getsockopt(socket.as_raw_fd(), self.level, option, buffer.as_mut_ptr().cast(), &mut len)
        })?;
        Ok(buffer)
    }
}
