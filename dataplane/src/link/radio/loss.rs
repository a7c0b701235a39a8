/// Why the link dropped something that the codec did not.
#[derive(Clone, Copy, Debug, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Loss {
    BadUdp,
    OtherPan,
    OtherDestination,
    MalformedIp,
    ForeignSource,
    StaleContext,
    BeyondScope,
    BadIcmp,
    NotForRouter,
    NodeTableFull,
    UnknownNode,
    UnknownGateway,
    TooBig,
    NodeQueueFull,
    QueueFull,
    LinkDown,
}
