//! The two AEADs, from `ring`.

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::keys::KEY_LEN;

pub(super) const TAG_LEN: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    /// AES-GCM only where the processor has instructions for it, since it is slow otherwise.
    pub fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq") {
            return Self::Aes256Gcm;
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("aes") {
            return Self::Aes256Gcm;
        }
        Self::ChaCha20Poly1305
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Aes256Gcm => "AES-256-GCM",
            Self::ChaCha20Poly1305 => "ChaCha20-Poly1305",
        }
    }

    fn schedule(self, key: &[u8; KEY_LEN]) -> LessSafeKey {
        let algorithm = if self == Self::Aes256Gcm { &AES_256_GCM } else { &CHACHA20_POLY1305 };
        LessSafeKey::new(UnboundKey::new(algorithm, key).expect("both take keys of this length"))
    }
}

/// A key that is ready for use. It is overwritten when dropped.
pub(super) struct Aead {
    cipher: Cipher,
    key: LessSafeKey,
}

impl Aead {
    pub(super) fn new(cipher: Cipher, key: &[u8; KEY_LEN]) -> Self {
        Self { cipher, key: cipher.schedule(key) }
    }

    /// Encrypts all of `message` but its last 16 bytes, and puts the tag there.
    #[inline]
    pub(super) fn seal(&self, nonce: u64, associated: &[u8], message: &mut [u8]) {
        let (text, place) = message.split_at_mut(message.len() - TAG_LEN);
        let tag = self.key.seal_in_place_separate_tag(self.nonce(nonce), Aad::from(associated), text);
        place.copy_from_slice(tag.expect("no message is near the limit of 64 GB").as_ref());
    }

    /// Undoes [`seal`](Self::seal), and says whether the tag was right. If not, the message is destroyed.
    #[inline]
    #[must_use]
    pub(super) fn open(&self, nonce: u64, associated: &[u8], message: &mut [u8]) -> bool {
        self.key.open_in_place(self.nonce(nonce), Aad::from(associated), message).is_ok()
    }

    /// Noise §12.3 and §12.4.
    #[inline]
    fn nonce(&self, counter: u64) -> Nonce {
        let mut nonce = [0; NONCE_LEN];
        let is_aes = self.cipher == Cipher::Aes256Gcm;
        nonce[4..].copy_from_slice(&if is_aes { counter.to_be_bytes() } else { counter.to_le_bytes() });
        Nonce::assume_unique_for_key(nonce)
    }
}

impl Drop for Aead {
    fn drop(&mut self) {
        self.key = self.cipher.schedule(&[0; KEY_LEN]);
        std::hint::black_box(&self.key);
    }
}
