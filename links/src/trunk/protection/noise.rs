//! `Noise_IKpsk2_25519_ChaChaPoly_SHA256`. The `noise-protocol` crate runs the handshake, and this file gives it
//! the primitives, in types that wipe their keys.

use noise_protocol::patterns::noise_ik_psk2;
use noise_protocol::{HandshakeState, U8Array};
use ring::digest;
use x25519_dalek::StaticSecret;

use super::aead::{Aead, Cipher, TAG_LEN};
use super::keys::{KEY_LEN, PublicKey, SecretKey};

/// What Noise adds to the payload of the first message: an ephemeral key, a static key and two tags.
pub(super) const FIRST_OVERHEAD: usize = 2 * KEY_LEN + 2 * TAG_LEN;
pub(super) const SECOND_OVERHEAD: usize = KEY_LEN + TAG_LEN;

pub(super) type Handshake = HandshakeState<X25519, ChaChaPoly, Sha256>;

/// A handshake that we begin if `responder` is given, and otherwise answer. It still needs its pre-shared key.
pub(super) fn start(prologue: &[u8], ours: &SecretKey, responder: Option<PublicKey>) -> Handshake {
    with_ephemeral(prologue, ours, responder, None)
}

fn with_ephemeral(
    prologue: &[u8],
    ours: &SecretKey,
    responder: Option<PublicKey>,
    ephemeral: Option<SecretKey>,
) -> Handshake {
    let (ours, theirs) = (Some(Clone::clone(ours)), responder.map(|key| key.0));
    Handshake::new(noise_ik_psk2(), responder.is_some(), prologue, ours, ephemeral, theirs, None)
}

/// The keys that a completed handshake gives: for sending, and for receiving.
pub(super) fn split(handshake: &Handshake) -> [SecretKey; 2] {
    let (first, second) = handshake.get_ciphers();
    let (first, second) = (first.extract().0, second.extract().0);
    if handshake.get_is_initiator() { [first, second] } else { [second, first] }
}

impl U8Array for SecretKey {
    fn new() -> Self {
        Self::default()
    }

    fn new_with(byte: u8) -> Self {
        Self([byte; KEY_LEN].into())
    }

    fn from_slice(bytes: &[u8]) -> Self {
        let mut key = Self::default();
        key.0.copy_from_slice(bytes);
        key
    }

    fn len() -> usize {
        KEY_LEN
    }

    fn as_slice(&self) -> &[u8] {
        &self.0[..]
    }

    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0[..]
    }
}

pub(super) enum X25519 {}

impl noise_protocol::DH for X25519 {
    type Key = SecretKey;
    type Pubkey = [u8; KEY_LEN];
    type Output = SecretKey;

    fn name() -> &'static str {
        "25519"
    }

    fn genkey() -> SecretKey {
        SecretKey::random()
    }

    fn pubkey(key: &SecretKey) -> [u8; KEY_LEN] {
        key.public_key().0
    }

    /// Noise §12.1 allows an error for a public key of small order, which would give a result that anyone knows.
    fn dh(ours: &SecretKey, theirs: &[u8; KEY_LEN]) -> Result<SecretKey, ()> {
        let shared = StaticSecret::from(*ours.0).diffie_hellman(&(*theirs).into());
        shared.was_contributory().then(|| SecretKey::from_slice(shared.as_bytes())).ok_or(())
    }
}

pub(super) enum ChaChaPoly {}

impl noise_protocol::Cipher for ChaChaPoly {
    type Key = SecretKey;

    fn name() -> &'static str {
        "ChaChaPoly"
    }

    fn encrypt(key: &SecretKey, nonce: u64, associated: &[u8], plain: &[u8], out: &mut [u8]) {
        out[..plain.len()].copy_from_slice(plain);
        Self::encrypt_in_place(key, nonce, associated, out, plain.len());
    }

    fn encrypt_in_place(
        key: &SecretKey,
        nonce: u64,
        associated: &[u8],
        buffer: &mut [u8],
        len: usize,
    ) -> usize {
        Aead::new(Cipher::ChaCha20Poly1305, &key.0).seal(nonce, associated, &mut buffer[..len + TAG_LEN]);
        len + TAG_LEN
    }

    fn decrypt(
        key: &SecretKey,
        nonce: u64,
        associated: &[u8],
        sealed: &[u8],
        out: &mut [u8],
    ) -> Result<(), ()> {
        // The longest field of a handshake is a static key.
        let mut buffer = [0; KEY_LEN + TAG_LEN];
        buffer.get_mut(..sealed.len()).ok_or(())?.copy_from_slice(sealed);
        let len = Self::decrypt_in_place(key, nonce, associated, &mut buffer, sealed.len())?;
        out.copy_from_slice(&buffer[..len]);
        Ok(())
    }

    fn decrypt_in_place(
        key: &SecretKey,
        nonce: u64,
        associated: &[u8],
        buffer: &mut [u8],
        len: usize,
    ) -> Result<usize, ()> {
        let is_right =
            Aead::new(Cipher::ChaCha20Poly1305, &key.0).open(nonce, associated, &mut buffer[..len]);
        is_right.then(|| len - TAG_LEN).ok_or(())
    }
}

pub(super) struct Sha256(digest::Context);

impl Default for Sha256 {
    fn default() -> Self {
        Self(digest::Context::new(&digest::SHA256))
    }
}

impl noise_protocol::Hash for Sha256 {
    type Block = [u8; 64];
    type Output = SecretKey;

    fn name() -> &'static str {
        "SHA256"
    }

    fn input(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn result(&mut self) -> SecretKey {
        SecretKey::from_slice(std::mem::take(self).0.finish().as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(text: &str) -> Vec<u8> {
        (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect()
    }

    /// The vector for this protocol from Cacophony, by John Galt, which is in the public domain.
    #[test]
    fn the_handshake_matches_the_published_vector() {
        let key = |text| SecretKey::from_slice(&hex(text));
        let prologue = hex("4a6f686e2047616c74");
        let initiator = key("e61ef9919cde45dd5f82166404bd08e38bceb5dfdfded0a34c8df7ed542214d1");
        let responder = key("4a3acbfdb163dec651dfa3194dece676d437029c62a408b4c5ea9114246e4893");
        let ephemerals = [
            key("893e28b9dc6ca8d611ab664754b8ceb7bac5117349a4439a6b0569da977c464a"),
            key("bbdb4cdbd309f1a1f2e1456967fe288cadd6f712d65dc7b7793d5e63da6b375b"),
        ];
        let [first, second] = ephemerals.map(Some);
        let mut ends = [
            with_ephemeral(&prologue, &initiator, Some(responder.public_key()), first),
            with_ephemeral(&prologue, &responder, None, second),
        ];
        let preshared = hex("54686973206973206d7920417573747269616e20706572737065637469766521");
        ends.iter_mut().for_each(|end| end.push_psk(&preshared));
        let messages = [
            [
                "4c756477696720766f6e204d69736573",
                "ca35def5ae56cec33dc2036731ab14896bc4c75dbb07a61f879f8e3afa4c79442ec9b09893d0f510\
                 791784c10cbc959f25b1766e0def6e301d14fbca1c7790ac829b8b3674f5f649a5f0e98479662cbf\
                 bf2b2c47cd4b09fcd266cd29d7cb675f1808849707847840f6d178ec4d3733aa",
            ],
            [
                "4d757272617920526f746862617264",
                "95ebc60d2b1fa672c1f46a8aa265ef51bfe38e7ccb39ec5be34069f1448088439a1b3cebf680b2c7\
                 4217fcb5eba4ff58a9468cd90c4aca6194f57479b379a7",
            ],
            ["462e20412e20486179656b", "a8fde7a0accec190cd306c5950d4fd8e04a205ec288aa747d8b347"],
            ["4361726c204d656e676572", "59caddd9984a3bbe24c4fb31a2bd455b7eba3fa0980674b1a3a5f9"],
            [
                "4a65616e2d426170746973746520536179",
                "3b9bfebd210c22ba0cff9de79b4007d7a552fffbf92616881faa8a883e25b80258",
            ],
            [
                "457567656e2042f6686d20766f6e2042617765726b",
                "f37512df1043d564d7c46ac85c53d3b6a9a05724bc297e7142808f217561651217fe85b782",
            ],
        ]
        .map(|message| message.map(hex));
        for (from, [payload, message]) in messages[..2].iter().enumerate() {
            assert_eq!(message.len() - payload.len(), [FIRST_OVERHEAD, SECOND_OVERHEAD][from]);
            assert_eq!(ends[from].write_message_vec(payload).unwrap(), *message);
            assert_eq!(ends[1 - from].read_message_vec(message).unwrap(), *payload);
        }
        assert_eq!(
            ends[0].get_hash(),
            hex("8310f86394dc0dabb40beb8210031556db4403ab1202db7034c526232147a700")
        );
        for (number, [payload, message]) in messages[2..].iter().enumerate() {
            let (from, nonce) = (number % 2, number as u64 / 2);
            let aead =
                |end: usize, way: usize| Aead::new(Cipher::ChaCha20Poly1305, &split(&ends[end])[way].0);
            let mut buffer = [payload, &[0; TAG_LEN][..]].concat();
            aead(from, 0).seal(nonce, &[], &mut buffer);
            assert_eq!(buffer, *message);
            assert!(aead(1 - from, 1).open(nonce, &[], &mut buffer) && buffer.starts_with(payload));
        }
    }

    #[test]
    fn a_public_key_of_small_order_is_refused() {
        let mut handshake = start(b"", &SecretKey::random(), Some(PublicKey([0; KEY_LEN])));
        assert!(handshake.write_message_vec(b"").is_err());
    }
}
