//! The leader follows the chain block by block. After a gap that it cannot replay, it skips to the
//! newest block.
//!
//! The leader does not search for bids that were made in a gap. Such a bid gets its ports when its
//! tenant asks the API or deploys.
//!
//! Progress is kept across errors, so the leader catches up even with a node that refuses most
//! calls.

use std::{collections::HashSet, sync::Arc, time::Instant};

use jiff::Timestamp;

use super::{ChainSync, Error, agenda::Agenda};
use crate::{
    akash::{id::OrderId, market::Height},
    chain::{self, Tip, duration_of},
    cluster::leader::status::WRITING_BIDS,
    contract::{
        reason::Reason,
        resource::{NAMESPACE_MISSING, Outcome, Phase},
    },
    model::{objects::Reservation, progress::Progress},
    rules::bid_outcome::concerns_us,
};

/// The most blocks to replay. If the leader is further behind, looking up each reservation's bid is
/// quicker.
const MAX_REPLAY: u64 = 1000;
/// A block counts as a gap once the node has failed this many times to return its events.
const MAX_TRIES: u32 = 5;
/// The fewest polls between two skips across a gap, because each skip looks up every undecided
/// reservation's bid. A bid that keeps failing is also set aside for this many polls.
const POLLS_BETWEEN_SKIPS: u32 = 60;
/// The most polls to wait after errors in a row.
const MAX_BACK_OFF: u32 = 4;

#[derive(Default)]
struct Walk {
    /// The events up to this block are in `agenda`, or have been acted on.
    cursor: Option<Height>,
    tries: u32,
    skipped_at: Option<Instant>,
    agenda: Agenda,
    /// The UIDs of the reservations whose bid has been looked up since the reservation was made.
    verified: HashSet<String>,
}

impl Walk {
    fn has_gap(&self, tip: Tip) -> bool {
        let Some(cursor) = self.cursor else { return true };
        // If the node is up to date and yet far below our cursor, the cursor is from another
        // network.
        let is_current = Timestamp::now().duration_since(tip.time) < Progress::MAX_LAG;
        let is_far =
            cursor.abs_diff(tip.height) > MAX_REPLAY && (cursor < tip.height || is_current);
        is_far || tip.earliest > cursor.saturating_add(1) || self.tries >= MAX_TRIES
    }
}

impl ChainSync {
    /// Follows the chain until the future is dropped.
    pub async fn run(&self) {
        let start = self.cluster.leadership.chain().and_then(|progress| progress.height);
        let mut walk = Walk { cursor: start, ..Walk::default() };
        let mut failures = 0;
        loop {
            let began = Instant::now();
            let error = self.round(&mut walk, began + self.poll).await.err();
            failures = if error.is_some() { MAX_BACK_OFF.min(failures + 1) } else { 0 };
            let of_the_cluster = error.as_ref().filter(|error| matches!(error, Error::Cluster(_)));
            let own_problem =
                of_the_cluster.map(|error| (Reason::OwnObjectBroken, error.to_string()));
            self.cluster.leadership.report(WRITING_BIDS, own_problem);
            let problem = error.map(|error| error.to_string());
            let before = self
                .cluster
                .leadership
                .edit_chain(|progress| std::mem::replace(&mut progress.problem, problem.clone()));
            if let Some(problem) = &problem {
                self.metrics.chain_errors.inc();
                if before.flatten().as_ref() != Some(problem) {
                    tracing::warn!(node = %self.node, problem, "cannot follow the chain; trying again");
                }
            }
            tokio::time::sleep_until((began + self.poll * failures.max(1)).into()).await;
        }
    }

    /// Stops at about `deadline`, so that new blocks never wait behind a long catch-up.
    async fn round(&self, walk: &mut Walk, deadline: Instant) -> Result<(), Error> {
        let tip = self.node.tip().await?;
        let may_skip =
            walk.skipped_at.is_none_or(|at| at.elapsed() >= self.poll * POLLS_BETWEEN_SKIPS);
        let walked = if walk.has_gap(tip) && may_skip {
            self.skip_to(walk, tip).await
        } else {
            self.read_blocks(walk, tip, deadline).await
        };
        self.add_unverified(walk);
        let settled = self.work_off(walk, deadline).await;

        let count = walk.agenda.count_set_aside();
        let text = format!("{count} of the provider's bids cannot be followed; the log names them");
        self.cluster
            .leadership
            .report("bids", (count > 0).then_some((Reason::ChainUnavailable, text)));
        let is_done = walk.agenda.is_empty();
        if let Some(cursor) =
            walk.cursor.filter(|cursor| is_done && walked.is_ok() && *cursor <= tip.height)
        {
            let time =
                tip.time.checked_sub(duration_of(tip.height - cursor)).unwrap_or(Timestamp::MIN);
            self.cluster.leadership.edit_chain(|progress| {
                progress.height = Some(cursor);
                progress.time = time;
            });
        }
        walked.and(settled)
    }

    async fn read_blocks(&self, walk: &mut Walk, tip: Tip, deadline: Instant) -> Result<(), Error> {
        let Some(cursor) = walk.cursor else { return Ok(()) };
        for height in cursor.saturating_add(1)..=tip.height {
            let events = match self.node.events(height).await {
                Ok(events) => events,
                Err(chain::Error::NoResults) if height == tip.height => break,
                Err(error) => {
                    walk.tries = walk.tries.saturating_add(match error {
                        chain::Error::Pruned => MAX_TRIES,
                        chain::Error::Garbage(_)
                        | chain::Error::Refused(_)
                        | chain::Error::NoResults => 1,
                        _ => 0,
                    });
                    return Err(error.into());
                }
            };
            for event in events {
                let bid = self.bid(&event.order);
                let name = bid.lease_name();
                let known = walk.agenda.contains(name)
                    || self.cluster.world().state(name).reservation().is_some();
                if concerns_us(&event, &self.provider, known) {
                    let is_ours = event.provider.as_ref() == Some(&self.provider);
                    walk.agenda.add_first(bid, if is_ours { event.bseq } else { 0 });
                }
            }
            walk.cursor = Some(height);
            walk.tries = 0;
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(())
    }

    /// Skips across a gap to the newest block, and queues a lookup of every undecided reservation's
    /// bid.
    async fn skip_to(&self, walk: &mut Walk, tip: Tip) -> Result<(), Error> {
        // Confirm that the node answers at this height, so that one garbled status cannot move the
        // cursor.
        self.ask_anything(tip.height).await?;
        let skipped = walk
            .cursor
            .filter(|cursor| *cursor < tip.height)
            .map(|cursor| [cursor + 1, tip.height]);
        tracing::info!(
            height = tip.height,
            unread_from = skipped.map(|[first, _]| first),
            "following from the newest block; an earlier bid gets its ports when its tenant asks or deploys"
        );
        self.cluster.leadership.edit_chain(|progress| progress.skipped = skipped);
        walk.cursor = Some(tip.height);
        walk.tries = 0;
        walk.skipped_at = Some(Instant::now());
        self.undecided()
            .iter()
            .for_each(|reservation| walk.agenda.add(reservation.spec.bid.clone(), 0));
        Ok(())
    }

    /// Makes a cheap query, to check that the node answers at height `floor` or later.
    async fn ask_anything(&self, floor: Height) -> Result<(), chain::Error> {
        let any = OrderId { owner: self.provider.clone(), dseq: 1, gseq: 1, oseq: 1 };
        self.node.standing(&self.bid(&any), &[], floor).await.map(drop)
    }

    /// Whether the error is about one bid, and not about the node or the apiserver.
    async fn is_the_bids_own(&self, error: &Error, floor: Height) -> bool {
        match error {
            Error::Chain(chain::Error::Behind | chain::Error::Http(429)) => false,
            Error::Chain(_) => self.ask_anything(floor).await.is_ok(),
            Error::Cluster(error) => matches!(error.code(), Some(400 | 422)),
        }
    }

    /// This provider's reservations that still have or want ports.
    fn undecided(&self) -> Vec<Arc<Reservation>> {
        let world = self.cluster.world();
        let all = world.states().filter_map(|(_, lease)| lease.reservation());
        let undecided = |r: &Reservation| {
            r.status.phase != Phase::Released && r.spec.outcome != Some(Outcome::Closed)
        };
        all.filter(|r| undecided(r) && r.spec.bid.provider == self.provider).cloned().collect()
    }

    /// Queues the bids of reservations that have not been looked up yet, because somebody else may
    /// have created a reservation just after the event that closes its bid. A deployed lease needs
    /// no lookup, because the deletion of its Manifest shows that the lease has closed. The
    /// exception is a lease with no Namespace, which is released unless the chain says that the
    /// lease is live.
    fn add_unverified(&self, walk: &mut Walk) {
        let waiting = self.undecided().into_iter().filter(|reservation| {
            !reservation.status.manifest_seen
                || reservation.status.condition(NAMESPACE_MISSING).is_some()
        });
        let known = std::mem::take(&mut walk.verified);
        // Queue the bids of deleted reservations too, so that each reservation is created again
        // while its ports are still free.
        for deleted in self.cluster.world().deleted.values().filter(|old| known.contains(&old.uid))
        {
            walk.agenda.add(deleted.spec.bid.clone(), deleted.bseq);
        }
        for reservation in waiting {
            if !known.contains(&reservation.uid) {
                walk.agenda.add(reservation.spec.bid.clone(), 0);
            }
            walk.verified.insert(reservation.uid.clone());
        }
    }

    async fn work_off(&self, walk: &mut Walk, deadline: Instant) -> Result<(), Error> {
        let Some(floor) = walk.cursor else { return Ok(()) };
        walk.agenda.recall(Instant::now());
        while let Some((bid, bseq)) = walk.agenda.take() {
            let name = bid.lease_name();
            let settled = self.sync_bid(&self.node, &bid, bseq, floor).await;
            let (uid, is_named) = {
                let world = self.cluster.world();
                (
                    world.state(name).reservation().map(|made| made.uid.clone()),
                    world.has_reservation_named(name),
                )
            };
            match settled {
                Ok(_) => {
                    walk.verified.extend(uid);
                    walk.agenda.forgive(name);
                }
                Err(_) if uid.is_none() && is_named => {
                    tracing::warn!(%bid, "another bid's reservation has the name that this one needs");
                    walk.agenda.forgive(name);
                }
                Err(error) if self.is_the_bids_own(&error, floor).await => {
                    let again = Instant::now() + self.poll * POLLS_BETWEEN_SKIPS;
                    if !walk.agenda.fail(bid.clone(), bseq, again) {
                        return Err(error);
                    }
                    tracing::warn!(%bid, %error, "cannot follow this bid; going on without it for now");
                }
                // The bid goes to the back of the queue, so that it holds up no other bid.
                Err(error) => {
                    walk.agenda.add(bid, bseq);
                    return Err(error);
                }
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(())
    }
}
