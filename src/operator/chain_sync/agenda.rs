//! The bids that are yet to be asked about, each once.

use std::collections::{HashMap, VecDeque};

use crate::akash::id::{BidId, LeaseName};

#[derive(Default)]
pub struct Agenda {
    order: VecDeque<LeaseName>,
    /// With the highest `bseq` that an event has named.
    bids: HashMap<LeaseName, (BidId, u32)>,
}

impl Agenda {
    pub fn add(&mut self, bid: BidId, bseq: u32) {
        if !self.contains(bid.lease_name()) {
            self.order.push_back(bid.lease_name());
        }
        self.note(bid, bseq);
    }

    /// A new event goes ahead of a catch-up.
    pub fn add_first(&mut self, bid: BidId, bseq: u32) {
        self.order.push_front(bid.lease_name());
        self.note(bid, bseq);
    }

    fn note(&mut self, bid: BidId, bseq: u32) {
        let (_, highest) = self.bids.entry(bid.lease_name()).or_insert((bid, bseq));
        *highest = bseq.max(*highest);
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
