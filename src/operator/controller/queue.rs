//! Which lease to work on next: each at most once, in the order asked, and never two at a time.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use jiff::{SignedDuration, Timestamp};

use crate::{akash::id::LeaseName, rules::time::later};

#[derive(Default)]
pub struct Queue {
    ready: VecDeque<LeaseName>,
    /// Those in `ready`, and those that changed while they ran.
    wanted: HashSet<LeaseName>,
    running: HashSet<LeaseName>,
    timers: BTreeSet<(Timestamp, LeaseName)>,
    timer_of: HashMap<LeaseName, Timestamp>,
}

impl Queue {
    pub fn push(&mut self, name: LeaseName) {
        if self.wanted.insert(name) && !self.running.contains(&name) {
            self.ready.push_back(name);
        }
    }

    /// As `push`, but a run that is under way will do.
    pub fn offer(&mut self, name: LeaseName) {
        if !self.running.contains(&name) {
            self.push(name);
        }
    }

    pub fn start(&mut self) -> Option<LeaseName> {
        let name = self.ready.pop_front()?;
        if let Some(due) = self.timer_of.remove(&name) {
            self.timers.remove(&(due, name));
        }
        self.wanted.remove(&name);
        self.running.insert(name);
        Some(name)
    }

    pub fn finish(&mut self, name: LeaseName, wake: Option<Timestamp>) {
        self.running.remove(&name);
        if self.wanted.contains(&name) {
            self.ready.push_back(name);
        } else if let Some(wake) = wake {
            self.timers.insert((wake, name));
            self.timer_of.insert(name, wake);
        }
    }

    /// Moves the timers that are due to the back of the queue, and says when the next one is.
    pub fn ring(&mut self, now: Timestamp) -> Option<Timestamp> {
        while let Some(&(due, name)) = self.timers.first() {
            if now < due {
                return Some(due);
            }
            self.timers.pop_first();
            self.timer_of.remove(&name);
            self.push(name);
        }
        None
    }
}

/// When to try again after `attempts` failures in a row: from 0.1 s, doubling, up to 25.6 s.
pub fn back_off(attempts: u32, now: Timestamp) -> Timestamp {
    later(now, SignedDuration::from_millis(50 << attempts.min(9)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{akash::id::tests::bid, rules::fixtures::at};

    #[test]
    fn a_lease_that_changes_while_it_runs_is_run_once_more_afterwards() {
        let (mut queue, name) = (Queue::default(), bid(1).lease_name());
        queue.push(name);
        assert_eq!(queue.start(), Some(name));
        queue.push(name);
        queue.push(name);
        assert_eq!(queue.start(), None);
        queue.finish(name, None);
        assert_eq!((queue.start(), queue.start()), (Some(name), None));
        queue.finish(name, Some(at(5)));
        assert_eq!((queue.ring(at(4)), queue.start()), (Some(at(5)), None));
        assert_eq!((queue.ring(at(5)), queue.start()), (None, Some(name)));
    }
}
