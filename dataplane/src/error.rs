use std::io;

use ipnet::IpNet;

/// Why the dataplane could not start, refused a change, or failed. Each message names the cure.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    UnfitHost(String),
    #[error("cannot {action}: {cause}{}", cure.map(|cure| format!("; {cure}")).unwrap_or_default())]
    System { action: String, cause: io::Error, cure: Option<&'static str> },
    #[error("links {first:?} and {second:?} both have the prefix {prefix}; remove it from one")]
    PrefixClash { first: String, second: String, prefix: IpNet },
    #[error(
        "links {first:?} and {second:?} both take the same frames from {sender}; change the far end of one"
    )]
    PeerClash { first: String, second: String, sender: IpNet },
    #[error("links {first:?} and {second:?} have the same public key; give each far end a key of its own")]
    KeyClash { first: String, second: String },
    #[error(
        "cannot set the nftables rules that keep keyed links' traffic from leaving in the clear ({0}); install \
         nftables, and let the daemon write to its state folder"
    )]
    NoGuard(io::Error),
    #[error("links {first:?} and {second:?} both have the interface {name}; give each a name of its own")]
    InterfaceClash { first: String, second: String, name: String },
    #[error("the host already has an interface {0}; give the link's `interface` a name that is free")]
    InterfaceTaken(String),
    #[error(
        "this kernel cannot run the kernel path's tc programs ({0}); use Linux 5.10 or later with CONFIG_NET_CLS_BPF \
         and CONFIG_NET_SCH_INGRESS, or set firewall = \"bypass\" and give each link `prefixes` or an `interface`"
    )]
    NoKernelPath(String),
    #[error("more than {limit} {what}; spread the links over more hubs")]
    TooMany { what: &'static str, limit: usize },
    #[error("there is no link {0:?}")]
    NoSuchLink(String),
    #[error("worker {0} has crashed or stalled, so traffic takes the plain route; restart slimwire")]
    WorkerFailed(usize),
    #[error("the slow path or the mirror of routes has stopped, as logged above; restart slimwire")]
    ThreadEnded,
    #[error("the thread that {0} has stalled; restart slimwire")]
    ThreadStalled(String),
}

impl Error {
    /// For `map_err`: says what failed, and the cure where `cures` has one for the error number.
    pub(crate) fn from_os<E: Into<io::Error>>(
        action: impl Into<String>,
        cures: &'static [(i32, &'static str)],
    ) -> impl FnOnce(E) -> Self {
        const PRIVILEGES: &str =
            "run as root, or with CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_PERFMON and CAP_IPC_LOCK";
        move |cause| {
            let cause = cause.into();
            let cure =
                cures.iter().find(|(number, _)| cause.raw_os_error() == Some(*number)).map(|(_, cure)| *cure);
            let cure = cure.or((cause.kind() == io::ErrorKind::PermissionDenied).then_some(PRIVILEGES));
            Self::System { action: action.into(), cause, cure }
        }
    }
}

/// The system call's error at the bottom of a library's, which is what tells the cure.
pub(crate) fn os_error(error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    let causes =
        std::iter::successors(Some(&error as &(dyn std::error::Error + 'static)), |cause| cause.source());
    let number = causes.filter_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error()).last();
    number.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}
