//! The keys of a secured network, and the text of a key file.

use std::fmt;
use std::str::FromStr;

use aes::Aes128;
use aes::cipher::KeyInit;
use ccm::consts::{U4, U8, U13, U16};
use ccm::{AeadInPlace, Ccm};

const MAX_KEYS: usize = 16;

/// An IEEE 802.15.4 security level that both encrypts and authenticates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, strum::FromRepr)]
#[repr(u8)]
pub enum Level {
    #[default]
    EncMic32 = 5,
    EncMic64 = 6,
    EncMic128 = 7,
}

impl Level {
    /// The length of the message integrity code (MIC).
    pub(super) fn mic_len(self) -> usize {
        match self {
            Self::EncMic32 => 4,
            Self::EncMic64 => 8,
            Self::EncMic128 => 16,
        }
    }
}

/// One or more keys. All are accepted, and the first secures the frames that are sent.
#[derive(Clone)]
pub struct Keys(Vec<Key>);

#[derive(Clone)]
pub(super) struct Key {
    /// Zero stands for the implicit key, which frames do not name (key identifier mode 0).
    pub index: u8,
    /// Identifies the key in the state file without revealing it.
    pub check_value: u64,
    cipher: Aes128,
}

pub(super) type Nonce = [u8; 13];

/// What is wrong with a key file. It never quotes the file.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyFileError {
    #[error("line {0} is not a key; write a key index from 0 to 255, a space, and 32 hexadecimal digits")]
    Malformed(usize),
    #[error("line {0} repeats a key index; give each key its own")]
    RepeatedIndex(usize),
    #[error("it must hold 1 to {MAX_KEYS} keys, one on each line")]
    WrongCount,
}

impl Keys {
    pub fn indexes(&self) -> Vec<u8> {
        self.0.iter().map(|key| key.index).collect()
    }

    pub(super) fn for_sending(&self) -> &Key {
        &self.0[0]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Key> {
        self.0.iter()
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("indexes", &self.indexes()).finish_non_exhaustive()
    }
}

impl FromStr for Keys {
    type Err = KeyFileError;

    fn from_str(text: &str) -> Result<Self, KeyFileError> {
        let mut keys: Vec<Key> = Vec::new();
        for (line, number) in text.lines().zip(1..) {
            let words: Vec<_> =
                line.split('#').next().unwrap_or_default().split_whitespace().take(3).collect();
            let key = match words[..] {
                [] => continue,
                [digits] => Key::parse("0", digits),
                [index, digits] => Key::parse(index, digits),
                _ => None,
            };
            let key = key.ok_or(KeyFileError::Malformed(number))?;
            if keys.iter().any(|other| other.index == key.index) {
                return Err(KeyFileError::RepeatedIndex(number));
            }
            keys.push(key);
        }
        (1..=MAX_KEYS).contains(&keys.len()).then_some(Self(keys)).ok_or(KeyFileError::WrongCount)
    }
}

/// Runs `$body` with `$ccm` set to AES-CCM with the level's MIC length. At these levels CCM* is plain CCM.
macro_rules! with_ccm {
    ($key:expr, $level:expr, |$ccm:ident| $body:expr) => {
        match $level {
            Level::EncMic32 => with_ccm!(@U4, $key, $ccm, $body),
            Level::EncMic64 => with_ccm!(@U8, $key, $ccm, $body),
            Level::EncMic128 => with_ccm!(@U16, $key, $ccm, $body),
        }
    };
    (@$mic_len:ty, $key:expr, $ccm:ident, $body:expr) => {{
        let $ccm = Ccm::<Aes128, $mic_len, U13>::from($key.cipher.clone());
        $body
    }};
}

impl Key {
    fn parse(index: &str, digits: &str) -> Option<Self> {
        let is_hex = digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let bytes = u128::from_str_radix(digits, 16).ok().filter(|_| is_hex)?.to_be_bytes();
        let mut key = Self { index: index.parse().ok()?, check_value: 0, cipher: Aes128::new(&bytes.into()) };
        // No frame has this nonce, since a nonce ends in the security level.
        let mut mic = [0; 8];
        key.encrypt(Level::EncMic64, &[0; _], &[], &mut [], &mut mic)?;
        key.check_value = u64::from_be_bytes(mic);
        Some(key)
    }

    /// Encrypts `payload` in place and fills in `mic`, which has the level's length.
    pub(super) fn encrypt(
        &self,
        level: Level,
        nonce: &Nonce,
        header: &[u8],
        payload: &mut [u8],
        mic: &mut [u8],
    ) -> Option<()> {
        with_ccm!(self, level, |ccm| {
            ccm.encrypt_in_place_detached(nonce.into(), header, payload)
                .ok()
                .map(|tag| mic.copy_from_slice(&tag))
        })
    }

    /// Decrypts `payload` in place, and returns whether `mic`, which has the level's length, is valid.
    pub(super) fn decrypt(
        &self,
        level: Level,
        nonce: &Nonce,
        header: &[u8],
        payload: &mut [u8],
        mic: &[u8],
    ) -> bool {
        with_ccm!(self, level, |ccm| ccm
            .decrypt_in_place_detached(nonce.into(), header, payload, mic.into())
            .is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "c0c1c2c3c4c5c6c7c8c9cacbcccdcecf";

    #[test]
    fn a_key_file_has_indexes_comments_and_an_implicit_key() {
        let keys: Keys =
            format!("# plant\r\n7 {DIGITS} # new\r\n\r\n{}\r\n", DIGITS.to_uppercase()).parse().unwrap();
        assert_eq!(format!("{keys:?}"), "Keys { indexes: [7, 0], .. }");
    }

    #[test]
    fn an_error_names_the_line_and_never_the_key() {
        for (text, error) in [
            (format!("\n1 {DIGITS}0"), KeyFileError::Malformed(2)),
            (format!("256 {DIGITS}"), KeyFileError::Malformed(1)),
            (format!("+{}", &DIGITS[1..]), KeyFileError::Malformed(1)),
            (format!("1 {DIGITS}\n1 {DIGITS}"), KeyFileError::RepeatedIndex(2)),
            ("# none".to_owned(), KeyFileError::WrongCount),
        ] {
            assert_eq!(text.parse::<Keys>().unwrap_err(), error);
        }
    }
}
