//! The leader's walk along the chain: by blocks where the node has them, and by lists across a gap.
//!
//! All its state survives an error, so even a node that refuses most calls is caught up with.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::Instant,
};

use jiff::Timestamp;

use super::{Error, Follower};
use crate::{
    akash::id::{BidId, LeaseName},
    chain::{self, Height, List, Page, Tip, duration_of},
    resource::{Outcome, Phase},
    rules::{facts::Reservation, news::concerns_us},
};

/// Past this many blocks, lists are cheaper.
const MAX_REPLAY: u64 = 1000;
/// A block that the node will not give after this many tries counts as a gap.
const MAX_TRIES: u32 = 5;
/// The fewest polls between two catch-ups by list.
const POLLS_BETWEEN_LISTS: u32 = 60;
/// The most polls to wait after errors in a row.
const MAX_BACK_OFF: u32 = 4;

#[derive(Default)]
struct Walk {
    /// The events up to this block are in `agenda`, or have been acted on.
    cursor: Option<Height>,
    tries: u32,
    /// The lists still to read, and where the first has got to.
    lists: VecDeque<List>,
    key: Vec<u8>,
    listed: Option<Instant>,
    agenda: Agenda,
    /// The reservations whose bids have been asked about since they were made.
    verified: HashSet<String>,
}

/// The bids to ask about, each once.
#[derive(Default)]
struct Agenda {
    order: VecDeque<LeaseName>,
    bids: HashMap<LeaseName, BidId>,
}

impl Agenda {
    fn add(&mut self, bid: BidId, urgent: bool) {
        let name = bid.lease_name();
        let is_new = self.bids.insert(name, bid).is_none();
        if urgent {
            self.order.push_front(name);
        } else if is_new {
            self.order.push_back(name);
        }
    }

    fn take(&mut self) -> Option<BidId> {
        std::iter::from_fn(|| self.order.pop_front()).find_map(|name| self.bids.remove(&name))
    }
}

impl Walk {
    fn is_settled(&self) -> bool {
        self.lists.is_empty() && self.agenda.bids.is_empty()
    }
}

impl Follower {
    /// Runs until it is dropped.
    pub async fn run(&self) {
        let start = self.cluster.claim.chain().and_then(|progress| progress.height);
        let (mut walk, mut failures) = (Walk { cursor: start, ..Walk::default() }, 0);
        loop {
            let began = Instant::now();
            let result = self.round(&mut walk, began).await;
            let problem = result.as_ref().err().map(ToString::to_string);
            let before = self
                .cluster
                .claim
                .edit_chain(|progress| std::mem::replace(&mut progress.problem, problem.clone()));
            if let Some(problem) = &problem {
                self.metrics.chain_errors.inc();
                if before.flatten().as_ref() != Some(problem) {
                    tracing::warn!(node = %self.node, problem, "cannot follow the chain; trying again");
                }
            }
            failures = if problem.is_some() { MAX_BACK_OFF.min(failures + 1) } else { 0 };
            tokio::time::sleep_until((began + self.poll * failures.max(1)).into()).await;
        }
    }

    /// Works for about one poll's time, so that new blocks never wait behind a long catch-up.
    async fn round(&self, walk: &mut Walk, began: Instant) -> Result<(), Error> {
        let tip = self.node.tip().await?;
        let has_time = || began.elapsed() < self.poll;
        let walked = self.read_blocks(walk, tip, has_time).await;
        self.add_unverified(walk);
        let settled = self.work_off(walk, has_time).await;
        if let Some(cursor) =
            walk.cursor.filter(|cursor| walk.is_settled() && *cursor <= tip.height)
        {
            let time =
                tip.time.checked_sub(duration_of(tip.height - cursor)).unwrap_or(Timestamp::MIN);
            self.cluster
                .claim
                .edit_chain(|progress| (progress.height, progress.time) = (Some(cursor), time));
        }
        walked.and(settled)
    }

    async fn read_blocks(
        &self,
        walk: &mut Walk,
        tip: Tip,
        has_time: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let replayable = |cursor: &Height| {
            tip.earliest <= cursor.saturating_add(1)
                && tip.height.saturating_sub(*cursor) <= MAX_REPLAY
                && walk.tries < MAX_TRIES
        };
        let Some(cursor) = walk.cursor.filter(replayable) else {
            return self.skip_to(walk, tip).await;
        };
        for height in cursor.saturating_add(1)..=tip.height {
            let events = self.node.events(height).await.inspect_err(|error| match error {
                chain::Error::Pruned => walk.tries = MAX_TRIES,
                chain::Error::Garbage(_) | chain::Error::Refused(_) => walk.tries += 1,
                _ => {}
            })?;
            for event in events {
                let bid = self.bid(&event.order);
                let name = bid.lease_name();
                let known = walk.agenda.bids.contains_key(&name)
                    || self.cluster.world().lease(name).reservation().is_some();
                if concerns_us(&event, &self.provider, known) {
                    walk.agenda.add(bid, true);
                }
            }
            (walk.cursor, walk.tries) = (Some(height), 0);
            if !has_time() {
                break;
            }
        }
        Ok(())
    }

    /// Crosses a gap: lists find the bids that we lack, and each that we have is asked about.
    async fn skip_to(&self, walk: &mut Walk, tip: Tip) -> Result<(), Error> {
        if walk.listed.is_some_and(|listed| listed.elapsed() < self.poll * POLLS_BETWEEN_LISTS) {
            return Err(chain::Error::Refused("a block that is needed").into());
        }
        // A first page proves the height, which one garbled status must not set.
        let first = self.node.list(List::OpenBids, &self.provider, &[], tip.height).await?;
        walk.lists = [List::OpenBids, List::ActiveLeases, List::ReclaimingLeases].into();
        self.take_page(walk, first);
        tracing::info!(height = tip.height, "catching up with the chain by lists");
        (walk.cursor, walk.tries, walk.listed) = (Some(tip.height), 0, Some(Instant::now()));
        for reservation in self.undecided() {
            walk.agenda.add(reservation.spec.bid.clone(), false);
        }
        Ok(())
    }

    fn take_page(&self, walk: &mut Walk, page: Page) {
        let is_alive = |age| walk.lists.front() != Some(&List::OpenBids) || age < self.bid_ttl;
        for item in page
            .items
            .into_iter()
            .filter(|item| item.bid.provider == self.provider && is_alive(item.age))
        {
            walk.agenda.add(item.bid, false);
        }
        walk.key = page.next;
        walk.lists.pop_front_if(|_| walk.key.is_empty());
    }

    /// This provider's reservations that still have or want ports.
    fn undecided(&self) -> Vec<std::sync::Arc<Reservation>> {
        let world = self.cluster.world();
        let all = world.leases().filter_map(|(_, lease)| lease.reservation());
        let undecided = |r: &Reservation| {
            r.status.phase != Phase::Released && r.spec.outcome != Some(Outcome::Closed)
        };
        all.filter(|r| undecided(r) && r.spec.bid.provider == self.provider).cloned().collect()
    }

    /// A reservation that someone else made may have come just after the event that ends it. One
    /// that is deployed needs no asking: it ends with its Manifest.
    fn add_unverified(&self, walk: &mut Walk) {
        let waiting =
            self.undecided().into_iter().filter(|reservation| !reservation.status.manifest_seen);
        let known = std::mem::take(&mut walk.verified);
        for reservation in waiting {
            if !known.contains(&reservation.uid) {
                walk.agenda.add(reservation.spec.bid.clone(), false);
            }
            walk.verified.insert(reservation.uid.clone());
        }
    }

    async fn work_off(&self, walk: &mut Walk, has_time: impl Fn() -> bool) -> Result<(), Error> {
        let Some(floor) = walk.cursor else { return Ok(()) };
        while !walk.is_settled() {
            if let Some(bid) = walk.agenda.take() {
                // One that fails goes to the back, where it holds up no other.
                self.settle(&self.node, &bid, floor)
                    .await
                    .inspect_err(|_| walk.agenda.add(bid.clone(), false))?;
                let world = self.cluster.world();
                walk.verified.extend(
                    world.lease(bid.lease_name()).reservation().map(|made| made.uid.clone()),
                );
            } else if let Some(&list) = walk.lists.front() {
                let page = self.node.list(list, &self.provider, &walk.key, floor).await?;
                self.take_page(walk, page);
            }
            if !has_time() {
                break;
            }
        }
        Ok(())
    }
}
