//! The authentication phase (RFC 1661 §3.5), in both roles: PAP (RFC 1334) and CHAP with MD5 (RFC 1994).

use std::sync::Arc;
use std::time::Duration;

use md5::{Digest, Md5};
use slimwire_codecs::Time;
use subtle::ConstantTimeEq;

use super::packet::{Packet, Sender, number};
use crate::DropReason;
use crate::serial::settings::{AuthMethod, Authentication};

/// The phase fails after this many timeouts.
const MAX_TRIES: u8 = 10;
const CHALLENGE_LEN: usize = 16;

mod pap {
    pub(super) const REQUEST: u8 = 1;
    pub(super) const ACK: u8 = 2;
    pub(super) const NAK: u8 = 3;
}

mod chap {
    pub(super) const CHALLENGE: u8 = 1;
    pub(super) const RESPONSE: u8 = 2;
    pub(super) const SUCCESS: u8 = 3;
    pub(super) const FAILURE: u8 = 4;
}

/// Why the link must be terminated. The text goes to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Failure {
    #[error("the peer will not authenticate as require_auth asks; give it a secret for that method")]
    PeerRefused,
    #[error("the peer gave an unknown name or a wrong secret; compare its settings with secrets_file")]
    PeerRejected,
    #[error("the peer rejected our name or secret; compare user and secrets_file with its settings")]
    Rejected,
    #[error("secrets_file has no line for our user with this peer; add one")]
    NoSecret,
    #[error("the peer sent our own challenge or name back; give the two ends different user names")]
    Reflected,
    #[error("the peer did not finish authenticating; check its log")]
    TimedOut,
    #[error("the system gave no random bytes for a challenge")]
    NoRandomness,
}

/// One direction of the exchange.
struct Role {
    method: AuthMethod,
    /// The identifier of the exchange in progress.
    id: u8,
    has_passed: bool,
}

pub(super) struct Auth {
    settings: Arc<Authentication>,
    /// Present if the peer must prove who it is.
    authenticator: Option<Role>,
    /// Present if we must.
    client: Option<Role>,
    challenge: [u8; CHALLENGE_LEN],
    /// The data of our last CHAP Response, which is sent again until it is answered.
    response: Vec<u8>,
    timeout: Duration,
    deadline: Time,
    tries_left: u8,
    pub(super) failure: Option<Failure>,
}

impl Auth {
    /// Starts the phase with the methods that LCP agreed on for the peer and for us.
    pub(super) fn start(
        now: Time,
        settings: Arc<Authentication>,
        [peers, ours]: [Option<AuthMethod>; 2],
        first_id: u8,
        timeout: Duration,
        sender: &mut Sender,
    ) -> Self {
        let role = |method| Role { method, id: first_id, has_passed: false };
        let mut challenge = [0; CHALLENGE_LEN];
        let failure = match peers {
            _ if peers != settings.require => Some(Failure::PeerRefused),
            Some(AuthMethod::Chap) => getrandom::fill(&mut challenge).err().map(|_| Failure::NoRandomness),
            _ => None,
        };
        let mut auth = Self {
            settings,
            authenticator: peers.map(role),
            client: ours.map(role),
            challenge,
            response: Vec::new(),
            timeout,
            deadline: now,
            tries_left: MAX_TRIES,
            failure,
        };
        auth.wake(now, sender);
        auth
    }

    pub(super) fn has_passed(&self) -> bool {
        self.failure.is_none() && self.authenticator.iter().chain(&self.client).all(|role| role.has_passed)
    }

    pub(super) fn deadline(&self) -> Time {
        if self.has_passed() || self.failure.is_some() { Time::NEVER } else { self.deadline }
    }

    /// Sends whatever has not been answered.
    pub(super) fn wake(&mut self, now: Time, sender: &mut Sender) {
        if now < self.deadline() {
            return;
        }
        let Some(tries_left) = self.tries_left.checked_sub(1) else {
            return self.fail(Failure::TimedOut);
        };
        (self.tries_left, self.deadline) = (tries_left, now + self.timeout);
        let user = self.settings.user.as_bytes();
        // A repeated Challenge is the same one, so that a slow Response still counts.
        if let Some(Role { method: AuthMethod::Chap, id, has_passed: false }) = self.authenticator {
            sender.control(number::CHAP, chap::CHALLENGE, id, &counted(&self.challenge), user);
        }
        match self.client.as_mut().filter(|role| !role.has_passed) {
            Some(Role { method: AuthMethod::Pap, id, .. }) => {
                let Some(password) = self.settings.secrets.find(user, None) else {
                    return self.fail(Failure::NoSecret);
                };
                *id = id.wrapping_add(1);
                sender.control(
                    number::PAP,
                    pap::REQUEST,
                    *id,
                    &[counted(user), counted(password)].concat(),
                    &[],
                );
            }
            Some(role) if !self.response.is_empty() => {
                sender.control(number::CHAP, chap::RESPONSE, role.id, &self.response, &[]);
            }
            _ => {}
        }
    }

    pub(super) fn receive(
        &mut self,
        method: AuthMethod,
        packet: Packet<'_>,
        sender: &mut Sender,
    ) -> Result<(), DropReason> {
        let is_for_authenticator = matches!(
            (method, packet.code),
            (AuthMethod::Pap, pap::REQUEST) | (AuthMethod::Chap, chap::RESPONSE)
        );
        let role = if is_for_authenticator { &mut self.authenticator } else { &mut self.client };
        let role = role.as_mut().filter(|role| role.method == method).ok_or(DropReason::NotNegotiated)?;
        let Authentication { user, secrets, .. } = &*self.settings;
        let (user, malformed) = (user.as_bytes(), DropReason::BadControlPacket);
        // A peer may not log in under our own name: it could get the answer from us, on this link or another.
        let secret_of = |name| secrets.find(name, Some(user)).filter(|_| name != user);
        let (is_accepted, failure) = match (method, packet.code) {
            (AuthMethod::Pap, pap::REQUEST) => {
                let (name, rest) = split_counted(packet.data).ok_or(malformed)?;
                let (password, _) = split_counted(rest).ok_or(malformed)?;
                let is_right =
                    role.has_passed || secret_of(name).is_some_and(|secret| secret.ct_eq(password).into());
                sender.control(
                    number::PAP,
                    if is_right { pap::ACK } else { pap::NAK },
                    packet.id,
                    &counted(&[]),
                    &[],
                );
                (is_right, Failure::PeerRejected)
            }
            (AuthMethod::Chap, chap::CHALLENGE) => {
                let (challenge, name) =
                    split_counted(packet.data).filter(|(value, _)| !value.is_empty()).ok_or(malformed)?;
                match secrets.find(user, Some(name)) {
                    _ if challenge == self.challenge || name == user => self.fail(Failure::Reflected),
                    None => self.fail(Failure::NoSecret),
                    Some(secret) => {
                        role.id = packet.id;
                        self.response =
                            [&counted(&chap_response(packet.id, secret, challenge)), user].concat();
                        sender.control(number::CHAP, chap::RESPONSE, packet.id, &self.response, &[]);
                    }
                }
                return Ok(());
            }
            _ if packet.id != role.id => return Err(DropReason::StaleReply),
            (AuthMethod::Chap, chap::RESPONSE) => {
                let (value, name) = split_counted(packet.data).ok_or(malformed)?;
                let expected =
                    secret_of(name).map(|secret| chap_response(packet.id, secret, &self.challenge));
                // RFC 1994 §4.1: a repeated Response gets the answer that the first one got.
                let is_right =
                    role.has_passed || expected.is_some_and(|expected| expected.ct_eq(value).into());
                sender.control(
                    number::CHAP,
                    if is_right { chap::SUCCESS } else { chap::FAILURE },
                    packet.id,
                    &[],
                    &[],
                );
                (is_right, Failure::PeerRejected)
            }
            (AuthMethod::Pap, pap::ACK) | (AuthMethod::Chap, chap::SUCCESS) => (true, Failure::Rejected),
            (AuthMethod::Pap, pap::NAK) | (AuthMethod::Chap, chap::FAILURE) => (false, Failure::Rejected),
            _ => return Err(malformed),
        };
        role.has_passed = is_accepted;
        if !is_accepted {
            self.fail(failure);
        }
        Ok(())
    }

    fn fail(&mut self, failure: Failure) {
        self.failure.get_or_insert(failure);
    }
}

/// RFC 1994 §4.1.
fn chap_response(id: u8, secret: &[u8], challenge: &[u8]) -> [u8; 16] {
    Md5::new().chain_update([id]).chain_update(secret).chain_update(challenge).finalize().into()
}

/// A field after its length octet.
fn counted(field: &[u8]) -> Vec<u8> {
    [&[field.len() as u8], field].concat()
}

fn split_counted(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&len, rest) = data.split_first()?;
    rest.split_at_checked(len.into())
}
