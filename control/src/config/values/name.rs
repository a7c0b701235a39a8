use std::borrow::Borrow;
use std::str::FromStr;

use super::spelling::{display_as_inner, not_a, text_value};

/// The name of a link or profile: any printable text that can be one segment of a URL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(String);
text_value!(
    Name,
    "a name",
    ["default"],
    r"^[^\x00-\x20\x7f-\xa0/]([^\x00-\x1f\x7f-\x9f/]*[^\x00-\x20\x7f-\xa0/])?$"
);
display_as_inner!(Name);

impl Name {
    pub(crate) const MAX_CHARACTERS: usize = 64;

    /// The profile that always exists.
    pub(crate) fn default_profile() -> Self {
        Self("default".to_owned())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::default_profile()
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fix = if !(1..=Self::MAX_CHARACTERS).contains(&text.chars().count()) {
            "use 1 to 64 characters"
        } else if text.contains(|c: char| c.is_control() || c == '/') {
            "leave out slashes and control characters"
        } else if text.trim() != text {
            "leave out the spaces at its ends"
        } else if matches!(text, "." | "..") {
            "use more than dots"
        } else {
            return Ok(Self(text.to_owned()));
        };
        Err(not_a("a usable name", text, fix))
    }
}

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}
