//! The secrets of PAP and CHAP, in the format of pppd's `chap-secrets` and `pap-secrets`.

use std::fmt;
use std::str::FromStr;

/// PAP gives a name and a password one length octet each.
const MAX_FIELD_LEN: usize = 255;
const ANY: &str = "*";

/// Lines of `client server secret`. The client is the end that proves who it is.
#[derive(Clone, Default)]
pub struct Secrets(Vec<[String; 3]>);

impl Secrets {
    /// The secret of the line that names the two ends best. `server` is `None` if its name is not known.
    pub(super) fn find(&self, client: &[u8], server: Option<&[u8]>) -> Option<&[u8]> {
        let fits = |field: &str, name: &[u8]| field == ANY || field.as_bytes() == name;
        let lines = self
            .0
            .iter()
            .filter(|line| fits(&line[0], client) && server.is_none_or(|name| fits(&line[1], name)));
        lines.min_by_key(|line| (line[0] == ANY, line[1] == ANY)).map(|line| line[2].as_bytes())
    }
}

impl FromStr for Secrets {
    type Err = String;

    /// An error names the line, and never quotes it.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut lines = Vec::new();
        for (index, line) in text.lines().enumerate() {
            let fault = |cause| format!("line {} {cause}; write CLIENT SERVER SECRET", index + 1);
            // pppd's further fields list addresses, which a link's prefixes govern here.
            match words(line).ok_or_else(|| fault("has an unclosed quote"))?.first_chunk::<3>() {
                Some(fields) if fields[2].is_empty() => return Err(fault("has an empty secret")),
                Some(fields) if fields.iter().any(|field| field.len() > MAX_FIELD_LEN) => {
                    return Err(fault("has a field of over 255 bytes"));
                }
                Some(fields) => lines.push(fields.clone()),
                None if words(line).is_some_and(|words| words.is_empty()) => {}
                None => return Err(fault("has fewer than three fields")),
            }
        }
        Ok(Self(lines))
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secrets({} lines)", self.0.len())
    }
}

/// Splits a line at spaces outside quotes. A backslash escapes a character, and `#` before a word starts a comment.
fn words(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\\', _) => word.get_or_insert_default().push(characters.next()?),
            ('"' | '\'', None) => (word, quote) = (word.or(Some(String::new())), Some(character)),
            (_, Some(opening)) if character == opening => quote = None,
            ('#', None) if word.is_none() => break,
            (_, None) if character.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    quote.is_none().then_some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_line_wins() {
        let text =
            "# client server secret\n* * any\npump * \"two words\" 10.0.0.1\n\npump hub a#\\\"b # note";
        let secrets: Secrets = text.parse().unwrap();
        assert_eq!(secrets.find(b"pump", Some(b"hub")), Some(&b"a#\"b"[..]));
        assert_eq!(secrets.find(b"pump", Some(b"other")), Some(&b"two words"[..]));
        assert_eq!(secrets.find(b"valve", None), Some(&b"any"[..]));
    }

    #[test]
    fn an_error_names_the_line_and_hides_its_text() {
        for line in ["pump hunter2", "pump * \"hunter2", "hunter2 * \"\""] {
            let error = format!("a b c\n{line}").parse::<Secrets>().unwrap_err();
            assert!(error.starts_with("line 2 ") && !error.contains("hunter2"), "{error}");
        }
    }
}
