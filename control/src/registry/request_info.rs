use crate::config::{Entry, Name, Table};
use crate::refusal::Refusal;

/// The client that asks for a change, and the request's preconditions.
#[derive(Default)]
pub(crate) struct RequestInfo {
    pub(crate) caller: String,
    pub(crate) if_match: Option<Vec<String>>,
    pub(crate) if_none_match: Option<Vec<String>>,
}

impl RequestInfo {
    // RFC 9110 §13.1.1 and §13.1.2
    pub(crate) fn check<T: Table>(&self, name: &Name, present: Option<&Entry<T>>) -> Result<(), Refusal> {
        let matches = |tags: &Vec<String>| {
            present.map(Entry::etag).is_some_and(|own| tags.iter().any(|tag| tag == "*" || *tag == own))
        };
        if !self.if_match.as_ref().is_none_or(matches) {
            return Err(Refusal::EtagMismatch(T::SECTION, name.clone()));
        }
        if self.if_none_match.as_ref().is_some_and(matches) {
            return Err(Refusal::Exists(T::SECTION, name.clone()));
        }
        Ok(())
    }
}
