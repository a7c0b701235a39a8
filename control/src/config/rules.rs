//! The checks that many keys share.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;

use super::invalid::Invalid;

/// Refuses a setting outside its range.
pub(crate) fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Invalid> {
    if range.contains(&value) {
        return Ok(());
    }
    let fix = format!("use {} to {}", range.start(), range.end());
    Err(Invalid::at(key, format!("{value} is out of range"), fix))
}

/// Refuses a list that repeats an item.
pub(crate) fn distinct<T: Eq + Hash + Display>(key: &str, items: &[T]) -> Result<(), Invalid> {
    let mut seen = HashSet::new();
    let Some(place) = items.iter().position(|item| !seen.insert(item)) else { return Ok(()) };
    Err(Invalid::new(format!("{} is listed twice", items[place]), "remove one").under(place).under(key))
}

/// Refuses one of two keys that go together without the other.
pub(crate) fn together<A, B>(first: (&str, &Option<A>), second: (&str, &Option<B>)) -> Result<(), Invalid> {
    let (given, missing) = match (first.1, second.1) {
        (Some(_), None) => (first.0, second.0),
        (None, Some(_)) => (second.0, first.0),
        _ => return Ok(()),
    };
    Err(Invalid::at(given, format!("it needs {missing} too"), "give both or neither"))
}

/// Refuses a list that is empty or has over `most` items, which are `what`.
pub(crate) fn sized<T>(key: &str, items: &[T], max: usize, what: &str) -> Result<(), Invalid> {
    match items.len() {
        count if (1..=max).contains(&count) => Ok(()),
        count => {
            Err(Invalid::at(key, format!("the list has {count} items"), format!("list 1 to {max} {what}")))
        }
    }
}
