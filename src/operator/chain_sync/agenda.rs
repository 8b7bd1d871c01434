//! The queue of bids to look up on the chain. A bid is queued only once.

use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};

use crate::akash::id::{BidId, LeaseName};

#[derive(Default)]
pub struct Agenda {
    order: VecDeque<LeaseName>,
    /// Each queued bid, with the highest `bseq` that an event has named.
    bids: HashMap<LeaseName, (BidId, u32)>,
    /// How many times in a row each bid's lookup has failed for a reason specific to that bid.
    failures: HashMap<LeaseName, u32>,
    /// Bids that keep failing, with the time of their next try. These bids are out of the queue
    /// until then, so that they do not delay the sync.
    aside: Vec<(Instant, BidId, u32)>,
}

const SET_ASIDE_AFTER: u32 = 5;
/// After this many failures a bid is dropped from the queue. The bid still gets ports when its
/// tenant asks the API or deploys, and the ports are released when the TTL ends or the Manifest is
/// deleted.
const GIVE_UP_AFTER: u32 = 100;

impl Agenda {
    pub fn add(&mut self, bid: BidId, bseq: u32) {
        if !self.contains(bid.lease_name()) {
            self.order.push_back(bid.lease_name());
        }
        self.note(bid, bseq);
    }

    /// Queues the bid at the front, so that a new event does not wait behind a catch-up.
    pub fn add_first(&mut self, bid: BidId, bseq: u32) {
        self.order.push_front(bid.lease_name());
        self.note(bid, bseq);
    }

    fn note(&mut self, bid: BidId, bseq: u32) {
        let (_, highest) = self.bids.entry(bid.lease_name()).or_insert((bid, bseq));
        *highest = bseq.max(*highest);
    }

    /// Records a failure that is specific to this bid. Returns true if the bid has left the queue:
    /// until `again`, or for good after too many failures.
    pub fn fail(&mut self, bid: BidId, bseq: u32, again: Instant) -> bool {
        let count = self.failures.entry(bid.lease_name()).or_default();
        *count += 1;
        let count = *count;
        match count {
            ..SET_ASIDE_AFTER => self.add(bid, bseq),
            SET_ASIDE_AFTER..GIVE_UP_AFTER => self.aside.push((again, bid, bseq)),
            _ => self.forgive(bid.lease_name()),
        }
        count >= SET_ASIDE_AFTER
    }

    pub fn count_set_aside(&self) -> usize {
        self.failures.values().filter(|count| **count >= SET_ASIDE_AFTER).count()
    }

    pub fn forgive(&mut self, name: LeaseName) {
        self.failures.remove(&name);
    }

    pub fn recall(&mut self, now: Instant) {
        let due = Vec::from_iter(self.aside.extract_if(.., |(again, ..)| *again <= now));
        due.into_iter().for_each(|(_, bid, bseq)| self.add(bid, bseq));
    }

    pub fn take(&mut self) -> Option<(BidId, u32)> {
        std::iter::from_fn(|| self.order.pop_front()).find_map(|name| self.bids.remove(&name))
    }

    pub fn contains(&self, name: LeaseName) -> bool {
        self.bids.contains_key(&name)
    }

    pub fn is_empty(&self) -> bool {
        self.bids.is_empty()
    }
}
