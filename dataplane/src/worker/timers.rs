//! The deadlines of a worker's lanes.

use slimwire_codecs::Time;

/// A tournament tree: each inner node holds the earlier of its children, so a change allocates nothing.
pub(super) struct Timers {
    nodes: Vec<(Time, u32)>,
}

impl Timers {
    pub(super) fn new() -> Self {
        Self { nodes: vec![(Time::NEVER, 0); 2] }
    }

    /// The earliest deadline, and whose it is.
    #[inline]
    pub(super) fn first(&self) -> (Time, u32) {
        self.nodes[1]
    }

    pub(super) fn set(&mut self, owner: u32, deadline: Time) {
        while owner as usize >= self.leaves() {
            self.grow();
        }
        let (mut node, mut winner) = (self.leaves() + owner as usize, (deadline, owner));
        while node > 0 && self.nodes[node] != winner {
            self.nodes[node] = winner;
            winner = winner.min(self.nodes[node ^ 1]);
            node /= 2;
        }
    }

    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    fn grow(&mut self) {
        let leaves = self.nodes.split_off(self.leaves());
        self.nodes = vec![(Time::NEVER, 0); 4 * leaves.len()];
        for (owner, (deadline, _)) in (0..).zip(leaves) {
            self.set(owner, deadline);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_search() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut timers, mut deadlines) = (Timers::new(), [Time::NEVER; 37]);
        for step in 0..2000 {
            let owner = random.usize(..deadlines.len().min(step / 8 + 1));
            deadlines[owner] = if random.bool() { Time::from_nanos(random.u64(..100)) } else { Time::NEVER };
            timers.set(owner as u32, deadlines[owner]);
            let (first, whose) = timers.first();
            assert_eq!(Some(&first), deadlines.iter().min());
            assert!(first == Time::NEVER || deadlines[whose as usize] == first);
        }
    }
}
