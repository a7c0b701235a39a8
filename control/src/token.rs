//! The bearer tokens of the API, and their files.

use std::fmt;
use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use subtle::ConstantTimeEq;

use crate::atomic_file;
use crate::text;

const MAX_FILE_BYTES: u64 = 4096;

/// A secret that grants access to the API. It is never shown by `Debug`.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// Reads a token, whatever encoding, line end or blank lines its editor left around it.
    pub fn read(path: &Path) -> io::Result<Self> {
        let text = text::decode(&text::read(path, MAX_FILE_BYTES)?).map_err(io::Error::other)?;
        text.parse().map_err(io::Error::other)
    }

    /// The secret itself, for an `Authorization` header.
    pub fn reveal(&self) -> &str {
        &self.0
    }

    pub(crate) fn random() -> io::Result<Self> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|cause| io::Error::other(cause.to_string()))?;
        Ok(Self(secret.iter().map(|byte| format!("{byte:02x}")).collect()))
    }

    pub(crate) fn read_or_create(path: &Path) -> io::Result<Self> {
        if !path.try_exists()? {
            atomic_file::replace(path, format!("{}\n", Self::random()?.0).as_bytes())?;
            tracing::info!("wrote a new API token to {}", path.display());
        }
        if fs::metadata(path)?.permissions().mode() & 0o007 != 0 {
            tracing::warn!("every user may read the token in {}; run chmod o= on it", path.display());
        }
        Self::read(path)
    }

    pub(crate) fn matches(&self, offered: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(offered).into()
    }
}

impl std::str::FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let token = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{1a}' | '\u{200b}'));
        if token.is_empty() {
            Err("it is empty; put a token in it, or delete it to have one made")
        } else if token.contains(char::is_whitespace) {
            Err("it holds more than one word; keep only the token")
        } else if token.contains(['"', '\'']) {
            Err("it holds quotes; keep only the token")
        } else if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            Err("it holds a character that HTTP cannot carry; use ASCII letters, digits and punctuation")
        } else {
            Ok(Self(token.to_owned()))
        }
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
