//! Keeps in a file where the far ends of keyed links were, so that a hub that has crashed can call its sites.
//!
//! Otherwise an idle site would be cut off until its next poll. The file is only a hint, so any fault in it is ignored.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use foldhash::HashMap;
use slimwire_links::trunk::protection::{KeyedTrunk, PublicKey, Remote};

use crate::Settings;

const HEADER: &str = "# Written by slimwire, format 1. Where the far ends of keyed links last were.\n";

pub(super) struct Endpoints {
    file: Option<PathBuf>,
    saved: HashMap<PublicKey, SocketAddr>,
}

impl Endpoints {
    pub(super) fn load(settings: &Settings) -> Self {
        let file = settings.state_folder.as_ref().map(|it| it.join(format!("endpoints-{}", settings.tun)));
        let text = file.as_ref().and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
        let entry = |line: &str| {
            let (key, address) = line.split_once(' ')?;
            Some((key.parse().ok()?, address.parse().ok()?))
        };
        Self {
            file,
            saved: text.strip_prefix(HEADER).unwrap_or_default().lines().filter_map(entry).collect(),
        }
    }

    /// Tells a link that is about to start where its far end was.
    pub(super) fn recall(&self, link: &KeyedTrunk) {
        self.saved.get(&link.keys().peer).inspect(|&&endpoint| link.set_previous_endpoint(endpoint));
    }

    /// Writes the file if anything has changed. A link that is down keeps its entry.
    pub(super) fn save<'a>(&mut self, links: impl Iterator<Item = &'a KeyedTrunk>) {
        let entry = |link: &KeyedTrunk| {
            let key = link.keys().peer;
            Some((key, link.status().endpoint.or_else(|| self.saved.get(&key).copied())?))
        };
        let current: HashMap<_, _> =
            links.filter(|link| link.keys().remote == Remote::Anywhere).filter_map(entry).collect();
        let Some(file) = self.file.as_ref().filter(|_| current != self.saved) else { return };
        let mut text = HEADER.to_owned();
        current.iter().for_each(|(key, address)| _ = writeln!(text, "{key} {address}"));
        let staged = file.with_added_extension("new");
        if let Err(cause) = fs::write(&staged, text).and_then(|()| fs::rename(&staged, file)) {
            tracing::warn!("cannot write {}: {cause}; after a crash, sites must call first", file.display());
        }
        self.saved = current;
    }
}
