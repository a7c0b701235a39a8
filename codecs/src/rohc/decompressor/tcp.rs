//! The two ways in which a ROHC-TCP context starts: the IR, and the IR-CR.

use super::Decompressor;
use super::context::{Body, State};
use crate::Time;
use crate::rohc::framing::{self, Packet};
use crate::rohc::tcp::{self, Receiver};
use crate::rohc::{Error, Profile};

impl Decompressor {
    pub(super) fn receive_tcp_ir(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        is_late: bool,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let large_cids = self.config.large_cids;
        let (ir, replica) = if packet.first == framing::IR {
            (tcp::read_ir(packet, self.tcp_receiver(packet.cid), out)?, None)
        } else {
            let replicated = tcp::base_cid(packet, large_cids).and_then(|cid| {
                let base = self.tcp_receiver(cid).ok_or(Error::NoContext)?;
                let ir = base.replicate(packet, large_cids, out)?;
                Ok((ir, Some(Receiver::new(&ir, out, Some(base)))))
            });
            // RFC 4164 §3.4.3: the CID's old context would misread the new flow's packets.
            if replicated.is_err()
                && let Some(context) = self.table.get_mut(packet.cid).filter(|_| !is_late)
            {
                context.enter(State::NoContext);
            }
            replicated?
        };
        self.require(Profile::Tcp, packet.cid, is_late)?;
        if !is_late {
            let policy = self.policy();
            self.establish(now, packet, ir.len, |body| {
                let is_new_flow =
                    !matches!(body, Body::Tcp(old) if old.header().is_same_flow(ir.header(out)));
                if is_new_flow || replica.is_some() {
                    *body = Body::Tcp(Box::new(replica.unwrap_or_else(|| Receiver::new(&ir, out, None))));
                }
                if let Body::Tcp(receiver) = body {
                    receiver.take_ir(&ir, policy, out);
                }
                is_new_flow
            });
        }
        Ok(ir.len)
    }

    fn tcp_receiver(&self, cid: u16) -> Option<&Receiver> {
        match self.table.get(cid).filter(|context| context.state != State::NoContext)?.body {
            Body::Tcp(ref receiver) => Some(receiver),
            _ => None,
        }
    }
}
