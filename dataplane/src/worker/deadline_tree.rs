//! Finds the earliest of many deadlines.

use slimwire_codecs::Time;

/// The deadlines of this many lanes fill one cache line.
const FAN_OUT: usize = 8;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Node([Time; FAN_OUT]);

/// A tree in which each entry holds the earliest deadline beneath it. A change allocates nothing, and touches at
/// most five cache lines among 30,000 lanes.
pub(super) struct DeadlineTree {
    /// From the leaves, which have an entry for each lane, up to the root, which is a single node.
    levels: Vec<Vec<Node>>,
    earliest: Time,
}

impl DeadlineTree {
    const EMPTY: Node = Node([Time::NEVER; FAN_OUT]);

    pub(super) fn new() -> Self {
        Self { levels: vec![vec![Self::EMPTY]], earliest: Time::NEVER }
    }

    #[inline]
    pub(super) fn earliest(&self) -> Time {
        self.earliest
    }

    /// The owner of the earliest deadline.
    pub(super) fn first(&self) -> u32 {
        let descend = |node: usize, level: &Vec<Node>| {
            node * FAN_OUT + level[node].0.iter().position(|&deadline| deadline == self.earliest).unwrap_or(0)
        };
        self.levels.iter().rfold(0, descend) as u32
    }

    #[inline]
    pub(super) fn get(&self, owner: u32) -> Time {
        self.levels[0]
            .get(owner as usize / FAN_OUT)
            .map_or(Time::NEVER, |node| node.0[owner as usize % FAN_OUT])
    }

    pub(super) fn set(&mut self, owner: u32, mut deadline: Time) {
        let mut entry = owner as usize;
        if entry / FAN_OUT >= self.levels[0].len() {
            self.grow(entry / FAN_OUT + 1);
        }
        for level in &mut self.levels {
            let Node(entries) = &mut level[entry / FAN_OUT];
            if std::mem::replace(&mut entries[entry % FAN_OUT], deadline) == deadline {
                return;
            }
            (entry, deadline) = (entry / FAN_OUT, earliest_of(entries));
        }
        self.earliest = deadline;
    }

    #[cold]
    fn grow(&mut self, mut nodes: usize) {
        for level in 0.. {
            if level == self.levels.len() {
                // A new level starts with what was the root.
                let mut root = Self::EMPTY;
                root.0[0] = self.earliest;
                self.levels.push(vec![root]);
            }
            self.levels[level].resize(nodes, Self::EMPTY);
            if nodes == 1 {
                break;
            }
            nodes = nodes.div_ceil(FAN_OUT);
        }
    }
}

#[inline(always)]
fn earliest_of(deadlines: &[Time; FAN_OUT]) -> Time {
    Time::from_nanos(deadlines.iter().fold(u64::MAX, |earliest, deadline| earliest.min(deadline.as_nanos())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_search() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut deadlines) = (DeadlineTree::new(), [Time::NEVER; 700]);
        for step in 0..2000 {
            let owner = random.usize(..deadlines.len().min(step * step / 500 + 1));
            deadlines[owner] = if random.bool() { Time::from_nanos(random.u64(..5000)) } else { Time::NEVER };
            tree.set(owner as u32, deadlines[owner]);
            let first = tree.earliest();
            assert_eq!(Some(&first), deadlines.iter().min());
            assert!(first == Time::NEVER || deadlines[tree.first() as usize] == first);
        }
    }
}
