//! Blocking requests to the kernel's routing netlink.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::{Socket, SocketAddr, protocols};

/// More than the kernel puts in one datagram.
pub(super) const DATAGRAM_LEN: usize = 1 << 16;
pub(super) const HEADER_LEN: usize = 16;

pub(crate) struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(crate) fn open() -> io::Result<Self> {
        Ok(Self { socket: connect(protocols::NETLINK_ROUTE)?, buffer: Vec::with_capacity(DATAGRAM_LEN) })
    }

    /// Makes a change, and waits for the verdict.
    pub(crate) fn change(&mut self, request: Message, flags: u16) -> io::Result<()> {
        self.exchange(request, flags | NLM_F_ACK, |_| {}).map(drop)
    }

    /// Lists a table. One that changes meanwhile is listed again, a few times: its events then bring the rest.
    pub(crate) fn dump(&mut self, request: &Message) -> io::Result<Vec<Message>> {
        let mut messages = Vec::new();
        for _ in 0..3 {
            messages.clear();
            if self.exchange(request.clone(), NLM_F_DUMP, |message| messages.push(message))? {
                break;
            }
        }
        Ok(messages)
    }

    /// Returns whether the answer was consistent.
    fn exchange(&mut self, request: Message, flags: u16, mut each: impl FnMut(Message)) -> io::Result<bool> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        self.buffer.resize(request.buffer_len(), 0);
        self.buffer.fill(0);
        request.serialize(&mut self.buffer);
        self.socket.send(&self.buffer, 0)?;

        let mut consistent = true;
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            // A message that this crate cannot parse is of a kind that we have no use for.
            for answer in split(&self.buffer).filter_map(|bytes| NetlinkMessage::deserialize(bytes).ok()) {
                consistent &= answer.header.flags & NLM_F_DUMP_INTR == 0;
                match answer.payload {
                    NetlinkPayload::InnerMessage(message) => each(message),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(consistent),
                    _ => {}
                }
            }
        }
    }
}

pub(super) fn connect(protocol: isize) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    Ok(socket)
}

/// The messages of a datagram, each with its header.
pub(super) fn split(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = u32::from_ne_bytes(*datagram.first_chunk()?) as usize;
        let message = datagram.get(..len).filter(|_| len >= HEADER_LEN)?;
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// The type of a message that [`split`] found.
pub(super) fn message_type(message: &[u8]) -> u16 {
    u16::from_ne_bytes([message[4], message[5]])
}
