//! The links by name, and what a change of them means for the workers' lanes.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::routing::{LinkTable, RunningLink, check_links};
use crate::worker::{LaneChange, LaneId, LaneWaker, Shared};
use crate::{Error, LinkSpec};
use slimwire_links::Setup;

#[derive(Default)]
pub(super) struct Registry {
    links: BTreeMap<String, Arc<RunningLink>>,
    free_slots: Vec<u32>,
    last_serial: u32,
}

impl Registry {
    pub(super) fn get(&self, name: &str) -> Option<&Arc<RunningLink>> {
        self.links.get(name)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<RunningLink>> {
        self.links.values()
    }

    pub(super) fn table(&self) -> LinkTable {
        LinkTable::new(self.iter())
    }

    /// The links as they would be after a change, if they could run together.
    pub(super) fn preview<'a>(
        &'a self,
        table: &LinkTable,
        put: &'a [LinkSpec],
        remove: &[String],
    ) -> Result<Vec<&'a LinkSpec>, Error> {
        let going: foldhash::HashSet<&String> = put.iter().map(|spec| &spec.name).chain(remove).collect();
        let staying = self.iter().map(|link| &link.spec).filter(|spec| !going.contains(&spec.name));
        let specs: Vec<_> = staying.chain(put).collect();
        match table.rivals(put) {
            Some(rivals) => {
                check_links(rivals.into_iter().filter(|spec| !going.contains(&spec.name)).chain(put))
            }
            None => check_links(specs.iter().copied()),
        }
        .map(|()| specs)
    }

    /// Makes a change that [`preview`](Self::preview) passed, and returns each worker's part in it.
    pub(super) fn change(
        &mut self,
        shared: &Arc<Shared>,
        put: Vec<LinkSpec>,
        remove: &[String],
    ) -> Vec<Vec<LaneChange>> {
        let mut changes: Vec<Vec<_>> = shared.workers.iter().map(|_| Vec::new()).collect();
        let mut for_each_lane = |link: &Arc<RunningLink>, change: &dyn Fn(LaneId, usize) -> LaneChange| {
            for lane in 0..link.opener.lanes() {
                let id = LaneId::new(link, lane);
                changes[shared.owner(id)].push(change(id, lane));
            }
        };
        for old in remove.iter().filter_map(|name| self.links.remove(name)) {
            for_each_lane(&old, &|id, _| LaneChange::Close(id));
            self.free_slots.push(old.slot);
        }
        for spec in put {
            let old = self.links.get(&spec.name).cloned();
            let link = Arc::new(self.succeed(old.as_deref(), spec));
            if old.as_ref().is_some_and(|old| old.serial == link.serial) {
                for_each_lane(&link, &|_, lane| LaneChange::Reconfigure(link.clone(), lane));
            } else {
                old.inspect(|old| for_each_lane(old, &|id, _| LaneChange::Close(id)));
                let name: Arc<str> = link.spec.name.as_str().into();
                for_each_lane(&link, &|id, lane| {
                    let (name, thread_counters) = (name.clone(), link.other_counters.clone());
                    let waker = LaneWaker::new(shared, id).into();
                    let setup = Setup { name, lane, seed: random_seed(), waker, thread_counters };
                    LaneChange::Open(link.clone(), lane, link.opener.open(setup))
                });
            }
            self.links.insert(link.spec.name.clone(), link);
        }
        changes
    }

    /// The link that runs `spec`. It keeps the slot and counters of `old`, and its lanes if they can be reconfigured.
    fn succeed(&mut self, old: Option<&RunningLink>, spec: LinkSpec) -> RunningLink {
        let (serial, opener, answers) = match old.filter(|old| old.opener.can_reconfigure(spec.link.as_ref()))
        {
            Some(old) => (old.serial, old.opener.clone(), old.answers.clone()),
            None => {
                self.last_serial = self.last_serial.wrapping_add(1);
                (self.last_serial, spec.link.clone(), Arc::default())
            }
        };
        let mut counters = old.map(|old| old.counters.clone()).unwrap_or_default();
        counters.resize_with(counters.len().max(opener.lanes()), Arc::default);
        RunningLink {
            slot: old
                .map(|old| old.slot)
                .or_else(|| self.free_slots.pop())
                .unwrap_or(self.links.len() as u32),
            serial,
            opener,
            peer: spec.link.peer(),
            is_keyed: spec.link.as_keyed().is_some(),
            claims: spec.link.claims(),
            answers,
            counters,
            other_counters: old.map(|old| old.other_counters.clone()).unwrap_or_default(),
            latest_foreign_source: Default::default(),
            spec,
        }
    }
}

/// The standard library keys these hashers from the operating system's randomness.
fn random_seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
