//! The text of a config, and how an invalid value is traced back to its line.

use std::path::{Path, PathBuf};

use toml_edit::{Document, DocumentMut, TomlError};

use super::invalid::{Invalid, Step};
use crate::text::{self, excerpt};

pub(crate) const MAX_FILE_BYTES: u64 = 32 << 20;

/// A config that cannot be used, with the file, line, key and fix.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {fault}", .file.display(), .line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct ConfigError {
    file: PathBuf,
    line: Option<usize>,
    fault: Invalid,
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    /// The file, unless the config was made in memory.
    pub(crate) file: Option<PathBuf>,
    /// Exactly what the file held.
    pub(crate) bytes: Vec<u8>,
    pub(crate) text: String,
}

impl Source {
    pub(crate) fn read(file: &Path) -> Result<Self, ConfigError> {
        let error = |line, fault| ConfigError { file: file.to_owned(), line, fault };
        let bytes = text::read(file, MAX_FILE_BYTES).map_err(|cause| {
            let fix = "give the path of a config file that this user may read";
            error(None, Invalid::new(format!("cannot read the config: {cause}"), fix))
        })?;
        let text = text::decode(&bytes).map_err(|bad| error(Some(bad.line), Invalid::from_message(&bad)))?;
        Ok(Self { file: Some(file.to_owned()), bytes, text })
    }

    pub(crate) fn in_memory(text: &str) -> Self {
        Self { file: None, bytes: text.into(), text: text.to_owned() }
    }

    pub(crate) fn document(&self) -> Result<Document<&str>, ConfigError> {
        Document::parse(self.text.as_str()).map_err(|error| self.syntax_error(&error))
    }

    pub(crate) fn editable(&self) -> Result<DocumentMut, ConfigError> {
        self.text.parse().map_err(|error| self.syntax_error(&error))
    }

    /// Resolves a path in the config. A relative one starts at the config's folder.
    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }

    /// Places an error at the line of its key or, for a missing key, of the table that lacks it.
    pub(crate) fn locate(&self, fault: Invalid) -> ConfigError {
        let offset = self.document().ok().and_then(|document| {
            let mut item = document.as_item();
            let mut offset = None;
            for step in &fault.path {
                let (next, span) = match step {
                    Step::Key(key) => match item.as_table_like().and_then(|table| table.get_key_value(key)) {
                        Some((key, value)) => (value, key.span()),
                        None => break,
                    },
                    Step::Index(index) => match item.get(index) {
                        Some(value) => (value, value.span()),
                        None => break,
                    },
                };
                (item, offset) = (next, span.map(|span| span.start).or(offset));
            }
            offset
        });
        self.error(offset, fault)
    }

    fn error(&self, offset: Option<usize>, fault: Invalid) -> ConfigError {
        let line = offset.and_then(|offset| self.text.as_bytes().get(..offset)).map(text::line_after);
        ConfigError { file: self.file.clone().unwrap_or_else(|| "config".into()), line, fault }
    }

    fn syntax_error(&self, error: &TomlError) -> ConfigError {
        let offset = error.span().map(|span| span.start);
        let (before, after) =
            offset.and_then(|offset| self.text.split_at_checked(offset)).unwrap_or_default();
        let line =
            [before.rsplit('\n').next(), after.split('\n').next()].map(Option::unwrap_or_default).concat();
        let cause = format!("`{}` is not valid TOML ({})", excerpt(line.trim()), error.message().trim());
        self.error(offset, Invalid::new(cause, syntax_fix(&line, error.message())))
    }
}

fn syntax_fix(line: &str, message: &str) -> &'static str {
    let value = line.split_once('=').map(|(_, value)| value.trim_start());
    if line.contains(['\u{201c}', '\u{201d}', '\u{201e}', '\u{2018}', '\u{2019}']) {
        "replace the curly quotes with straight ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{3000}', '\u{feff}', '\u{1a}']) {
        "type the line again, since it holds an invisible character"
    } else if message.contains("duplicate") {
        "keep only one of the two"
    } else if value.is_some_and(|value| !value.is_empty() && !value.contains(['"', '\''])) {
        "put text, addresses, times and rates in double quotes, and write true and false in lower case"
    } else {
        "write each setting as key = \"value\", and close every quote and bracket"
    }
}
