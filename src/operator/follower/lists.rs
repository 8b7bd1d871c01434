//! Reads a provider's lists after a gap, a page at a time and beside the blocks, so that a list
//! which is slow or refused holds up no new bid.

use std::{collections::VecDeque, time::Instant};

use tokio::task::JoinSet;

use super::Follower;
use crate::{
    akash::{id::BidId, market::Height},
    chain::{Error, List, Page},
};

/// The fewest polls between two catch-ups, and the most between two tries at one page.
const POLLS: u32 = 60;

#[derive(Default)]
pub struct Lists {
    /// The lists still to read, and where the first has got to.
    left: VecDeque<List>,
    key: Vec<u8>,
    floor: Height,
    reading: JoinSet<Result<Page, Error>>,
    began: Option<Instant>,
    /// The last error, the polls to wait after it, and when they are over.
    failed: Option<(Error, u32, Instant)>,
}

impl Lists {
    pub fn may_begin(&self, follower: &Follower) -> bool {
        self.began.is_none_or(|began| began.elapsed() >= follower.poll * POLLS)
    }

    pub fn begin(&mut self, floor: Height) {
        let left = [List::OpenBids, List::ActiveLeases, List::ReclaimingLeases].into();
        *self = Self { left, floor, began: Some(Instant::now()), ..Self::default() };
    }

    pub fn are_read(&self) -> bool {
        self.left.is_empty()
    }

    pub fn problem(&self) -> Option<&Error> {
        self.failed.as_ref().map(|(error, ..)| error)
    }

    /// The bids that may be alive, from the pages that come before `deadline`.
    pub async fn read(&mut self, follower: &Follower, deadline: Instant) -> Vec<BidId> {
        let mut found = Vec::new();
        while let Some(&list) = self.left.front() {
            if self.failed.as_ref().is_some_and(|(_, _, again)| Instant::now() < *again) {
                break;
            }
            if self.reading.is_empty() {
                let (node, provider, key, floor) = (
                    follower.node.clone(),
                    follower.provider.clone(),
                    self.key.clone(),
                    self.floor,
                );
                self.reading.spawn(async move { node.list(list, &provider, &key, floor).await });
            }
            match tokio::time::timeout_at(deadline.into(), self.reading.join_next()).await {
                Ok(Some(Ok(Ok(Page { items, next })))) => {
                    let alive = items
                        .into_iter()
                        .filter(|item| list != List::OpenBids || item.age < follower.bid_ttl);
                    found.extend(
                        alive.map(|item| item.bid).filter(|bid| bid.provider == follower.provider),
                    );
                    self.left.pop_front_if(|_| next.is_empty());
                    (self.key, self.failed) = (next, None);
                }
                Ok(Some(Ok(Err(error)))) => {
                    let count =
                        self.failed.as_ref().map_or(1, |(_, count, _)| POLLS.min(count * 2));
                    self.failed = Some((error, count, Instant::now() + follower.poll * count));
                }
                _ => break,
            }
        }
        found
    }
}
