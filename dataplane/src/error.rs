use std::io;

use ipnet::IpNet;

/// Why the dataplane could not start, refused a change, or failed. Each message names the cure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    UnfitHost(String),
    #[error("cannot {action}: {source}{}", cure.map(|cure| format!("; {cure}")).unwrap_or_default())]
    System { action: String, source: io::Error, cure: Option<&'static str> },
    #[error("links {first:?} and {second:?} both have the prefix {prefix}; remove it from one")]
    PrefixClash { first: String, second: String, prefix: IpNet },
    #[error(
        "links {first:?} and {second:?} both take the same frames from {sender}; change the far end of one"
    )]
    PeerClash { first: String, second: String, sender: IpNet },
    #[error("more than {limit} {what}; spread the links over more hubs")]
    TooMany { what: &'static str, limit: usize },
    #[error("there is no link {0:?}")]
    NoSuchLink(String),
    #[error("worker {0} has crashed or stalled, so traffic takes the plain route; restart slimwire")]
    WorkerFailed(usize),
}
