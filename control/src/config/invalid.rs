//! What is wrong with a table, whether it came from the file or from a request.

use std::error::Error;
use std::fmt::{self, Display};
use std::path::Path;

use serde::de::{self, Expected, Unexpected};

use crate::text::excerpt;

/// One step on the way from a table to a value in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Key(String),
    Index(usize),
}

impl From<&str> for Step {
    fn from(key: &str) -> Self {
        Self::Key(key.to_owned())
    }
}

impl From<usize> for Step {
    fn from(index: usize) -> Self {
        Self::Index(index)
    }
}

/// A wrong value: where it is, and a message of the form "cause; fix".
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Invalid {
    pub(crate) path: Vec<Step>,
    pub(crate) message: String,
}

impl Invalid {
    pub(crate) fn new(cause: impl Display, fix: impl Display) -> Self {
        Self::from_message(format!("{cause}; {fix}"))
    }

    pub(crate) fn at(key: &str, cause: impl Display, fix: impl Display) -> Self {
        Self::new(cause, fix).under(key)
    }

    /// The error for a key that names a file which cannot be used.
    pub(crate) fn unusable(key: &str, path: &Path, cause: &dyn Error) -> Self {
        let (cause, path) = (cause.to_string(), path.display());
        let (cause, fix) =
            cause.split_once("; ").unwrap_or((&cause, "fix the file, its path or its permissions"));
        Self::at(key, format!("cannot use {path}: {cause}"), fix)
    }

    /// From a message that already has the form "cause; fix".
    pub(crate) fn from_message(message: impl Display) -> Self {
        Self { path: Vec::new(), message: message.to_string() }
    }

    /// The same error, with its path extended by the enclosing table or list.
    pub(crate) fn under(mut self, step: impl Into<Step>) -> Self {
        self.path.insert(0, step.into());
        self
    }

    /// The path as people write it, such as `links.branch.prefixes[1]`.
    pub(crate) fn field(&self) -> String {
        let steps = self.path.iter().map(|step| match step {
            Step::Key(key) => format!(".{}", toml_edit::Key::new(excerpt(key))),
            Step::Index(index) => format!("[{index}]"),
        });
        steps.collect::<String>().trim_start_matches('.').to_owned()
    }
}

/// The fix for a word that is not among the `known` ones.
pub(crate) fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED: usize = 16;
    let word = excerpt(word).to_lowercase();
    let mut known: Vec<_> = known.into_iter().collect();
    let likeness = |other: &str| strsim::jaro_winkler(&word, &other.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        Some(_) => {
            let more = if known.len() > MAX_LISTED { ", ..." } else { "" };
            known.truncate(MAX_LISTED);
            format!("use one of `{}`{more}", known.join("`, `"))
        }
        None => "remove it".to_owned(),
    }
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "{}: ", self.field())?;
        }
        f.write_str(&self.message)
    }
}

impl Error for Invalid {}

impl de::Error for Invalid {
    fn custom<T: Display>(message: T) -> Self {
        Self::from_message(message)
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(text) => format!("the text \"{}\"", excerpt(text)),
            Unexpected::Seq => "a list".to_owned(),
            Unexpected::Map => "a table".to_owned(),
            Unexpected::Unit => "null".to_owned(),
            other => format!("the {other}"),
        };
        Self::new(format!("{found} does not fit here"), format!("write {expected}"))
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::invalid_type(found, expected)
    }

    fn unknown_variant(word: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("\"{}\" is unknown", excerpt(word)), suggest(word, known.iter().copied()))
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::at(key, "unknown key", suggest(key, known.iter().copied()))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::at(key, "this key is required", "add it")
    }
}
