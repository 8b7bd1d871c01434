//! The bids that the follower has yet to ask about, each once.

use std::collections::{HashMap, VecDeque};

use crate::akash::id::{BidId, LeaseName};

#[derive(Default)]
pub struct Agenda {
    order: VecDeque<LeaseName>,
    bids: HashMap<LeaseName, BidId>,
}

impl Agenda {
    pub fn add(&mut self, bid: BidId) {
        let name = bid.lease_name();
        if self.bids.insert(name, bid).is_none() {
            self.order.push_back(name);
        }
    }

    /// News goes ahead of a catch-up.
    pub fn add_first(&mut self, bid: BidId) {
        self.order.push_front(bid.lease_name());
        self.bids.insert(bid.lease_name(), bid);
    }

    pub fn take(&mut self) -> Option<BidId> {
        std::iter::from_fn(|| self.order.pop_front()).find_map(|name| self.bids.remove(&name))
    }

    pub fn contains(&self, name: LeaseName) -> bool {
        self.bids.contains_key(&name)
    }

    pub fn is_empty(&self) -> bool {
        self.bids.is_empty()
    }
}
