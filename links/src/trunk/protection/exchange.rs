//! The three expensive steps of a handshake. They run on the handshake thread, and pass their results to a first lane.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::channel::Channel;
use super::cookie;
use super::directory::Directory;
use super::keys::{PublicKey, SecretKey};
use super::message::{self, Endpoints, Initiation, Offer, Response, initiation, response};
use super::noise::{self, Handshake};
use super::outcome::{Attempt, Outcome};
use super::transport::SessionKeys;
use crate::DropReason;

/// With the initiation's header, this is Noise's prologue.
const PROTOCOL: &[u8; 22] = b"slimwire keyed trunk 1";

/// Work for one of our own links, which has at most one job of each kind waiting.
pub(super) enum Job {
    Initiate(Arc<Channel>, Endpoints),
    Finish(Arc<Channel>, Arc<Attempt>, Response, Endpoints),
}

impl Job {
    pub(super) fn run(self) -> Result<(), DropReason> {
        match self {
            Self::Initiate(channel, endpoints) => {
                channel.post(Outcome::Initiated(initiate(&channel, endpoints).map(Arc::new)));
            }
            Self::Finish(channel, attempt, message, endpoints) => {
                let keys = finish(&channel, &attempt, &message, endpoints);
                let keys = keys.inspect_err(|_| attempt.is_busy.store(false, Relaxed))?.into();
                channel.post(Outcome::Finished { attempt, keys, endpoints });
            }
        }
        Ok(())
    }
}

fn start(header: &[u8], ours: &SecretKey, responder: Option<PublicKey>) -> Handshake {
    let mut prologue = [0; PROTOCOL.len() + initiation::HEADER.end];
    prologue[..PROTOCOL.len()].copy_from_slice(PROTOCOL);
    prologue[PROTOCOL.len()..].copy_from_slice(header);
    noise::start(&prologue, ours, responder)
}

fn initiate(channel: &Channel, endpoints: Endpoints) -> Option<Attempt> {
    let (keys, offer, mut message) = (&channel.keys, channel.offer(endpoints), [0; _]);
    message[initiation::HEADER].copy_from_slice(&offer.index.to_be_bytes());
    message[0] = message::INITIATION;
    let mut handshake = start(&message[initiation::HEADER], &keys.identity.private, Some(keys.peer));
    handshake.write_message(&offer.write(), &mut message[initiation::NOISE]).ok()?;
    let mac = cookie::initiation_mac(keys.peer, &message);
    message[initiation::MAC1].copy_from_slice(&mac);
    Some(Attempt { handshake, message, endpoints, is_busy: false.into() })
}

/// Answers an initiation whose MAC1 is right. It allocates nothing until the sender has proved to be a far end of ours.
pub(super) fn respond(
    private: &SecretKey,
    directory: &Directory,
    initiation: &Initiation,
    endpoints: Endpoints,
) -> Result<(), DropReason> {
    let (mut handshake, mut payload) = (start(&initiation[initiation::HEADER], private, None), [0; _]);
    handshake
        .read_message(&initiation[initiation::NOISE], &mut payload)
        .map_err(|_| DropReason::BadHandshake)?;
    let channel = handshake.get_rs().and_then(|key| directory.channel(PublicKey(key)));
    let channel =
        channel.filter(|it| it.port == endpoints.local.port()).ok_or(DropReason::UnknownPublicKey)?;
    let theirs = Offer::read(&payload);
    channel.lock().timestamp.accept_initiation(theirs.timestamp)?;

    let mut message: Response = message::reply_to(initiation, message::RESPONSE);
    handshake.push_psk(&channel.keys.preshared.0[..]);
    let payload = channel.offer(endpoints).write();
    handshake.write_message(&payload, &mut message[response::NOISE]).map_err(|_| DropReason::BadHandshake)?;
    let mac = cookie::response_mac(channel.keys.peer, initiation, &message);
    message[response::MAC1].copy_from_slice(&mac);
    let keys = session_keys(&channel, &handshake, theirs, endpoints).into();
    channel.post(Outcome::Responded { keys, message, endpoints });
    Ok(())
}

fn finish(
    channel: &Channel,
    attempt: &Attempt,
    message: &Response,
    endpoints: Endpoints,
) -> Result<SessionKeys, DropReason> {
    // A forged response spoils only this copy.
    let (mut handshake, mut payload) = (attempt.handshake.clone(), [0; _]);
    handshake.push_psk(&channel.keys.preshared.0[..]);
    handshake.read_message(&message[response::NOISE], &mut payload).map_err(|_| DropReason::BadHandshake)?;
    Ok(session_keys(channel, &handshake, Offer::read(&payload), endpoints))
}

fn session_keys(
    channel: &Channel,
    handshake: &Handshake,
    theirs: Offer,
    endpoints: Endpoints,
) -> SessionKeys {
    let has_nat = theirs.address_digest != endpoints.received_digest();
    SessionKeys::new(
        noise::split(handshake),
        channel.keys.cipher,
        theirs,
        handshake.get_is_initiator(),
        has_nat,
    )
}
