//! This hub's copy of the keys in etcd, with the revisions that keep it up to date.

use std::collections::{BTreeSet, HashMap};

use super::layout::{Snapshot, Write};
use crate::store::KeyEvent;

#[derive(Default)]
pub(super) struct Mirror {
    pub(super) snapshot: Snapshot,
    /// The mirror has every change up to this revision, and this hub's own later writes. It is `None` while the keys
    /// have to be fetched.
    pub(super) revision: Option<i64>,
    /// The revision of each key's last change. A key that this hub deleted stays here until the watch reports that.
    key_revisions: HashMap<String, i64>,
    /// The keys that others have changed, and that the hub has not applied yet.
    pub(super) pending: BTreeSet<String>,
}

impl Mirror {
    /// What etcd calls the key's `mod_revision`, which is 0 for a key that does not exist.
    pub(super) fn mod_revision(&self, key: &str) -> i64 {
        self.key_revisions.get(key).filter(|_| self.snapshot.values.contains_key(key)).copied().unwrap_or(0)
    }

    /// Replaces the contents with all the keys as they were at `revision`.
    pub(super) fn replace(&mut self, keys: Vec<KeyEvent>, revision: i64) {
        self.key_revisions = keys.iter().map(|it| (it.key.clone(), it.revision)).collect();
        let gone = self.snapshot.values.keys().filter(|key| !self.key_revisions.contains_key(*key));
        let gone: Vec<Write> = gone.map(|key| (key.clone(), None)).collect();
        gone.into_iter()
            .chain(keys.into_iter().map(|it| (it.key, it.value)))
            .for_each(|write| self.change(write));
        self.revision = Some(revision);
    }

    /// Takes events from a watch, in order. It skips those that it has seen, or that its own writes have superseded.
    pub(super) fn follow(&mut self, events: Vec<KeyEvent>) {
        let Some(seen) = self.revision else { return };
        for KeyEvent { key, value, revision } in events.into_iter().filter(|event| event.revision > seen) {
            self.revision = Some(revision);
            if self.key_revisions.get(&key).is_none_or(|&known| known <= revision) {
                match value {
                    Some(_) => self.key_revisions.insert(key.clone(), revision),
                    None => self.key_revisions.remove(&key),
                };
                self.change((key, value));
            }
        }
    }

    /// Records a write of this hub's, which etcd has confirmed.
    pub(super) fn record(&mut self, write: Write, revision: i64) {
        self.key_revisions.insert(write.0.clone(), revision);
        self.snapshot.set(write);
    }

    fn change(&mut self, write: Write) {
        if self.snapshot.values.get(&write.0) != write.1.as_ref() {
            self.pending.insert(write.0.clone());
            self.snapshot.set(write);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(key: &str, value: Option<&str>, revision: i64) -> KeyEvent {
        KeyEvent { key: key.into(), value: value.map(Into::into), revision }
    }

    #[test]
    fn the_echo_of_our_own_writes_undoes_nothing_and_hides_no_other_change() {
        let mut mirror = Mirror::default();
        mirror.replace(Vec::new(), 1);
        mirror.record(("a".into(), Some("1".into())), 3);
        mirror.record(("a".into(), None), 4);
        mirror.follow(vec![event("b", Some("other"), 2), event("a", Some("1"), 3)]);
        assert_eq!(Vec::from_iter(&mirror.pending), ["b"]);
        assert_eq!(["a", "b"].map(|key| mirror.mod_revision(key)), [0, 2]);

        // A second watch repeats events that the first has delivered.
        mirror.follow(vec![event("a", None, 4)]);
        mirror.follow(vec![event("a", Some("1"), 3)]);
        assert_eq!(Vec::from_iter(mirror.snapshot.values.keys()), ["b"]);
        assert_eq!((mirror.revision, mirror.key_revisions.len()), (Some(4), 1));
    }

    #[test]
    fn a_fetch_marks_only_the_keys_that_differ() {
        let mut mirror = Mirror::default();
        mirror.replace(["same", "changed", "gone"].map(|key| event(key, Some("1"), 1)).into(), 1);
        mirror.pending.clear();
        mirror.replace(vec![event("same", Some("1"), 2), event("changed", Some("2"), 3)], 3);
        assert_eq!(Vec::from_iter(&mirror.pending), ["changed", "gone"]);
    }
}
