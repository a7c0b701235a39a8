//! Blocking requests to the kernel over netlink.

use std::io;

use netlink_packet_core::{
    ErrorBuffer, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::LinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols};

/// More than the kernel puts in one datagram.
pub(super) const DATAGRAM_LEN: usize = 1 << 16;
const HEADER_LEN: usize = 16;

pub(crate) struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

/// One message of a datagram.
#[derive(Clone, Copy)]
pub(super) struct Raw<'a> {
    pub(super) kind: u16,
    pub(super) flags: u16,
    pub(super) payload: &'a [u8],
}

impl Raw<'_> {
    /// `None` if the netlink crate cannot parse it, and then it is of a kind that we have no use for.
    pub(super) fn parse(self) -> Option<Message> {
        let mut header = NetlinkHeader::default();
        (header.message_type, header.flags) = (self.kind, self.flags);
        Message::deserialize(&header, self.payload).ok()
    }
}

impl Netlink {
    /// For interfaces, addresses, neighbours and routes.
    pub(crate) fn open() -> io::Result<Self> {
        Self::open_protocol(protocols::NETLINK_ROUTE)
    }

    pub(super) fn open_protocol(protocol: isize) -> io::Result<Self> {
        Ok(Self { socket: connect(protocol)?, buffer: Vec::with_capacity(DATAGRAM_LEN) })
    }

    /// Makes a change, and waits for the kernel's answer.
    pub(crate) fn change(&mut self, request: &Message, flags: u16) -> io::Result<()> {
        self.exchange(request.message_type(), flags | NLM_F_ACK, &serialize(request), |_| {}).map(drop)
    }

    /// Asks for one interface. The kernel answers only when it has finished any change that is under way.
    pub(crate) fn link(&mut self, index: u32) -> io::Result<LinkMessage> {
        let (mut request, mut answer) = (LinkMessage::default(), None);
        request.header.index = index;
        let request = Message::GetLink(request);
        self.exchange(request.message_type(), NLM_F_ACK, &serialize(&request), |raw| answer = raw.parse())?;
        match answer {
            Some(Message::NewLink(link)) => Ok(link),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// Dumps a small table. One that changes meanwhile is dumped again, a few times: its events then bring the rest.
    pub(super) fn dump(&mut self, request: &Message) -> io::Result<Vec<Message>> {
        let mut messages = Vec::new();
        for _ in 0..3 {
            messages.clear();
            if self.dump_each(request, |message| messages.push(message))? {
                break;
            }
        }
        Ok(messages)
    }

    /// Dumps a table without holding all of it in memory, and returns whether the answer was consistent.
    pub(super) fn dump_each(&mut self, request: &Message, mut each: impl FnMut(Message)) -> io::Result<bool> {
        let parse = |raw: Raw<'_>| raw.parse().into_iter().for_each(&mut each);
        self.exchange(request.message_type(), NLM_F_DUMP, &serialize(request), parse)
    }

    /// Dumps a table whose messages the caller parses.
    pub(super) fn dump_raw(
        &mut self,
        kind: u16,
        request: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.exchange(kind, NLM_F_DUMP, request, |raw| each(raw.payload)).map(drop)
    }

    fn exchange(
        &mut self,
        kind: u16,
        flags: u16,
        request: &[u8],
        mut each: impl FnMut(Raw<'_>),
    ) -> io::Result<bool> {
        self.buffer.clear();
        self.buffer.resize(HEADER_LEN, 0);
        self.buffer.extend(request);
        let mut header = NetlinkBuffer::new(&mut self.buffer);
        header.set_length((HEADER_LEN + request.len()) as u32);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        self.socket.send(&self.buffer, 0)?;

        let mut is_consistent = true;
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            for answer in split(&self.buffer) {
                is_consistent &= answer.flags & NLM_F_DUMP_INTR == 0;
                match answer.kind {
                    NLMSG_DONE => return Ok(is_consistent),
                    NLMSG_ERROR => {
                        let code = ErrorBuffer::new_checked(&answer.payload).ok().and_then(|it| it.code());
                        return code.map_or(Ok(true), |code| Err(io::Error::from_raw_os_error(-code.get())));
                    }
                    _ => each(answer),
                }
            }
        }
    }
}

fn serialize(message: &Message) -> Vec<u8> {
    let mut bytes = vec![0; NetlinkSerializable::buffer_len(message)];
    message.serialize(&mut bytes);
    bytes
}

pub(super) fn connect(protocol: isize) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    Ok(socket)
}

/// The messages of a datagram.
pub(super) fn split(mut datagram: &[u8]) -> impl Iterator<Item = Raw<'_>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram = datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(Raw { kind: message.message_type(), flags: message.flags(), payload: message.payload() })
    })
}

/// The type and value of each attribute that follows a header of `header_len` bytes.
pub(super) fn attributes(payload: &[u8], header_len: usize) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(payload.get(header_len..).unwrap_or_default()).map_while(Result::ok).map(|attribute| {
        let (kind, len) = (attribute.kind(), usize::from(attribute.length()));
        (kind, &attribute.into_inner()[netlink_packet_core::NLA_HEADER_SIZE..len])
    })
}

/// The value of a 32-bit attribute in the host's byte order.
pub(super) fn number(value: &[u8]) -> Option<u32> {
    value.try_into().ok().map(u32::from_ne_bytes)
}
