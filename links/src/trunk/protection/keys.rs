//! X25519 keys and pre-shared keys, written in base64 as `wg genkey` writes them.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

pub(super) const KEY_LEN: usize = 32;
const TEXT_LEN: usize = 44;

/// Why a text is not a key. It never quotes the text, which may be a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("a key is 44 characters of base64, and ends in =")]
    Malformed,
    #[error("no private key has this public key")]
    Impossible,
    #[error("its bytes are all the same, so anyone could guess it")]
    Guessable,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublicKey(pub(super) [u8; KEY_LEN]);

/// A private or pre-shared key. It is wiped when dropped, and `Debug` does not show it.
#[derive(Clone, Default)]
pub struct SecretKey(pub(super) Zeroizing<[u8; KEY_LEN]>);

impl SecretKey {
    pub fn random() -> Self {
        let mut key = Self::default();
        fill_randomly(key.0.as_mut());
        key
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(x25519_dalek::PublicKey::from(&x25519_dalek::StaticSecret::from(*self.0)).to_bytes())
    }

    /// The contents of a key file.
    pub fn reveal(&self) -> Zeroizing<Vec<u8>> {
        let mut line = Zeroizing::new(vec![b'\n'; TEXT_LEN + 1]);
        STANDARD.encode_slice(self.0.as_ref(), &mut line).expect("it has room");
        line
    }

    /// Whether this is really a public key, which is no secret.
    pub fn is_same_as(&self, public: PublicKey) -> bool {
        self.0.ct_eq(&public.0).into()
    }

    /// Tells keys apart without revealing them.
    pub(super) fn fingerprint(&self) -> [u8; 16] {
        mac(self.0.as_ref(), &[b"slimwire fingerprint"])
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    /// A pre-shared key of zeros would silently be the same as none.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let key = decode(text)?;
        if key.0.iter().all(|&byte| byte == key.0[0]) { Err(KeyError::Guessable) } else { Ok(key) }
    }
}

fn decode(text: &str) -> Result<SecretKey, KeyError> {
    let (text, mut bytes, mut key) = (text.trim(), Zeroizing::new([0; KEY_LEN + 1]), SecretKey::default());
    if text.len() != TEXT_LEN || STANDARD.decode_slice(text, bytes.as_mut()).ok() != Some(KEY_LEN) {
        return Err(KeyError::Malformed);
    }
    key.0.copy_from_slice(&bytes[..KEY_LEN]);
    Ok(key)
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let bytes = *decode(text)?.0;
        // RFC 7748 §5: the top bit is unused. Every other key of small order fails in the handshake.
        let is_possible = bytes[KEY_LEN - 1] < 0x80 && bytes[1..] != [0; KEY_LEN - 1];
        is_possible.then_some(Self(bytes)).ok_or(KeyError::Impossible)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

pub(super) fn fill_randomly(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("Linux always has random numbers to give");
}

/// The first `N` bytes of HMAC-SHA-256 over `parts`.
pub(super) fn mac<const N: usize>(key: &[u8], parts: &[&[u8]]) -> [u8; N] {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
    parts.iter().for_each(|part| context.update(part));
    std::array::from_fn({
        let tag = context.sign();
        move |at| tag.as_ref()[at]
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 7748 §6.1.
    #[test]
    fn a_public_key_follows_from_its_private_key() {
        let private: SecretKey = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\n".parse().unwrap();
        assert_eq!(private.public_key().to_string(), "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=");
        assert_eq!(*private.reveal(), b"dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\n");
        assert_eq!(format!("{private:?}"), "SecretKey(..)");
    }

    #[test]
    fn other_texts_are_refused() {
        for text in ["", "abc", &"A".repeat(44), &format!("{}==", "A".repeat(42)), &"é".repeat(22)] {
            assert_eq!(text.parse::<PublicKey>(), Err(KeyError::Malformed), "{text}");
        }
        assert_eq!(format!("{}=", "A".repeat(43)).parse::<PublicKey>(), Err(KeyError::Impossible));
        assert_eq!(format!("{}=", "A".repeat(43)).parse::<SecretKey>().err(), Some(KeyError::Guessable));
    }
}
