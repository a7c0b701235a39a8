//! Why a packet or frame was dropped.

use slimwire_codecs::{ipcomp, lowpan, rohc, vj};
use strum::{EnumCount, EnumString, IntoStaticStr, VariantArray};

/// In snake case, this is the `reason` of `slimwire_drops_total`. The manual's page on each link type explains them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, EnumString, EnumCount, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum DropReason {
    // Any link, on the way in or out of a worker.
    MalformedIp,
    BadIpChecksum,
    Overload,
    LinkChanged,
    TooBig,
    NoRoute,
    PortAbsent,
    PortFull,
    KernelRefused,
    ForeignFrame,
    ForeignSource,

    // Queues.
    OverRate,
    QueueFull,
    QueueTimeout,
    LinkDown,

    // Trunks.
    ShortFrame,
    MalformedBundle,
    UnknownLane,
    UnknownProtocol,
    RepeatedBundle,
    StaleKeepalive,
    PieceLost,
    LateBundle,
    Unverified,
    UnknownVersion,
    NoSession,
    UnknownHistory,
    MalformedTunnel,
    CongestionExperienced,

    // Keyed trunks.
    BadTag,
    Replayed,
    BadHandshake,
    UnknownPublicKey,
    NeedsCookie,
    TooManyHandshakes,
    Unencrypted,

    // Serial lines.
    OverlongFrame,
    BadEscape,
    BadChecksum,
    BadControlPacket,
    StaleReply,
    LoopedBack,
    NotNegotiated,
    OutOfSequence,

    // Radios.
    BadUdp,
    OtherPan,
    OtherDestination,
    StaleContext,
    BeyondScope,
    BadIcmp,
    NotForRouter,
    NodeTableFull,
    UnknownNode,
    UnknownGateway,
    RadioDown,
    RadioError,
    NoAck,
    ChannelBusy,

    // IEEE 802.15.4 link security.
    UnsecuredFrame,
    SecurityLevelTooLow,
    UnknownKey,
    BadMic,
    ReplayedFrame,
    NoFrameCounter,

    // RPL.
    BadRpl,
    ForeignTarget,
    ForeignSourceRoute,
    RouteTableFull,
    RouteTooLong,
    RoutingLoop,

    // ROHC.
    Truncated,
    Malformed,
    Segment,
    BadCid,
    UnsupportedProfile,
    HeadersTooLong,
    NoContext,
    UnknownOption,
    DamagedContext,
    BadCrc,
    Unconfirmed,
    TooLong,
    MalformedUdp,
    NoProfile,
    TableFull,
    FirstPacket,
    Rejected,
    BufferTooSmall,

    // IPComp.
    BadHeader,
    UnknownCpi,
    BadDeflate,
    NotTunnelled,
    AlreadyCompressed,
    BadFragment,
    IncompleteDatagram,

    // Van Jacobson.
    UnknownSlot,
    EmptySlot,
    Tossed,

    // 6LoWPAN.
    NotZep,
    BadFcs,
    NotData,
    SecuredFrameUnsupported,
    NoMacAddress,
    UnknownDispatch,
    ReservedMode,
    UnknownContext,
    BadExtensionHeader,
    ElidedChecksum,
    BadUdpChecksum,
    FragmentOverlap,
    UnfinishedDatagram,
    ReassemblyFull,
    NotIpv6,

    /// A codec's error that has no variant here.
    Other,
}

/// The codecs' errors are not exhaustive, so they are matched by name. Only a drop pays for that.
macro_rules! from_codec_errors {
    ($($error:ty),+) => {$(
        impl From<$error> for DropReason {
            #[cold]
            fn from(error: $error) -> Self {
                let reason = <&str>::from(error).parse();
                debug_assert!(reason.is_ok(), "{error:?} needs a variant of DropReason");
                reason.unwrap_or(Self::Other)
            }
        }
    )+};
}

from_codec_errors!(ipcomp::Error, lowpan::Error, rohc::Error, rohc::Refusal, vj::Error);
