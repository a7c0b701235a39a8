//! The events and gauges of links. Their names, in snake case, are metric labels.

use strum::{EnumCount, IntoStaticStr, VariantArray};

/// Something that a link counts and that is not a drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, EnumCount, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    // Codecs.
    FeedbackIgnored,
    FeedbackReceived,
    FeedbackSent,
    TableFull,
    VjRefreshesSent,

    // Trunks.
    BundledBytes,
    BundlesLate,
    BundlesLost,
    BundlesReceived,
    BundlesSent,
    BypassedBytes,
    BypassedPackets,
    EndpointChanges,
    Handshakes,
    MssClamped,
    PacketsSplit,
    PeerRestarts,
    PortChanges,
    SampledBytes,
    SampledRepeatedBytes,
    SampledTunnelBytes,
    StrayPieces,
    UpkeepBytes,

    // IP fragmentation.
    Fragmented,
    FragmentsHeld,

    // IPComp.
    ForeignIpcomp,

    // Serial lines.
    AuthFailures,
    CcpResets,
    DeviceOpened,
    EchoTimeouts,
    LcpOpened,
    ProtocolsRejected,

    // Radios.
    AdvertisementsSent,
    DaosReceived,
    Deregistrations,
    DiosSent,
    DiscoveryReceived,
    DuplicateAddresses,
    DuplicateFrames,
    FramesReceived,
    FramesRetransmitted,
    FramesSent,
    RadioSetups,
    Registrations,
    SolicitationsSent,
    UncompressedAirBytesReceived,
    UncompressedAirBytesSent,
}

/// A level that rises and falls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, EnumCount, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Gauge {
    // Queues.
    QueuedBytes,
    RateBitsPerSecond,

    // Trunks.
    Framing,
    HoldMicros,
    Nat,
    PathMtu,
    RttMicros,

    // Radios.
    Addresses,
    Gateways,
    Nodes,
    RadiosDown,
    Routes,
}
