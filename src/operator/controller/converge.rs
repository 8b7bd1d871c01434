//! Reconciles one bid: takes step after step, until the plan has nothing more to do.

use std::time::Instant;

use jiff::Timestamp;

use super::{Controller, steps::LockedBid};
use crate::{
    akash::id::LeaseName,
    cluster::error::Error,
    model::{memory::Promising, policy::Policy, state::BidState},
    rules::reconcile::{
        plan::{Options, Step, next_step},
        pods,
        situation::Situation,
    },
    world::World,
};

/// After this many steps in one reconcile the bid backs off, because its writes may be having no
/// effect.
const MAX_STEPS: usize = 100;
/// How many conflicts one reconcile retries. After that the bid backs off, because another client
/// keeps writing its objects.
const MAX_CONFLICTS: usize = 4;

/// How many reads and evictions of one lease's pods are made before the next lease has its turn.
const POD_STEPS: u8 = 8;

/// Which steps the caller wants taken.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Every step that belongs in the quick queue. Repairs, reads of whole pods and evictions wait
    /// in the slow queue, and a deploy's first status waits in the allocation queue.
    Quick,
    /// The bid's turn in the slow queue, which ends after one repair step, or after `POD_STEPS`
    /// reads and evictions of pods.
    Slow { pod_steps_left: u8 },
    /// The bid's turn in the allocation queue, which allows the first status after a deploy. That
    /// status waits in a queue only if it changes no promised port.
    Allocation,
    /// Only the steps that promise ports, because a pod's admission is waiting until every entry
    /// has a port. A status that changes no promised port is left for later.
    Promises,
}

/// Where a bid waits for its next step.
#[derive(Clone, Copy, PartialEq)]
pub enum Queue {
    Quick,
    Slow,
    Allocation,
}

impl Queue {
    fn of(step: &Step) -> Self {
        match step {
            Step::Repair { .. } | Step::Inspect(_) | Step::Evict(_) => Self::Slow,
            Step::Report(old, new)
                if !old.status.manifest_seen
                    && new.status.manifest_seen
                    && old.status.promised().eq(new.status.promised()) =>
            {
                Self::Allocation
            }
            _ => Self::Quick,
        }
    }
}

impl Reach {
    fn queue(self) -> Queue {
        match self {
            Self::Quick | Self::Promises => Queue::Quick,
            Self::Slow { .. } => Queue::Slow,
            Self::Allocation => Queue::Allocation,
        }
    }

    fn includes(self, step: &Step) -> bool {
        match (self, step) {
            (Self::Quick | Self::Allocation | Self::Slow { .. }, _) => {
                let queue = Queue::of(step);
                queue == Queue::Quick || queue == self.queue()
            }
            (Self::Promises, Step::Report(old, new)) => {
                !old.status.promised().eq(new.status.promised())
            }
            (Self::Promises, step) => matches!(step, Step::Refresh | Step::Adopt { .. }),
        }
    }

    fn after(self, step: &Step) -> Self {
        match (self, step) {
            (Self::Slow { pod_steps_left: left @ 2.. }, Step::Inspect(_) | Step::Evict(_)) => {
                Self::Slow { pod_steps_left: left - 1 }
            }
            (_, Step::Repair { .. } | Step::Inspect(_) | Step::Evict(_)) => Self::Quick,
            _ => self,
        }
    }
}

pub enum Stop {
    /// No step is left. Holds the time of the next reconcile, if one is due even without a change.
    Rest(Option<Timestamp>),
    /// The next step is beyond the caller's [`Reach`], and belongs in this queue.
    OutOfReach(Queue),
}

#[tracing::instrument(skip_all, fields(lease = %name))]
pub(super) async fn reconcile(
    controller: &Controller,
    name: LeaseName,
    queue: Queue,
) -> Result<Stop, Error> {
    let began = Instant::now();
    let reach = match queue {
        Queue::Quick => Reach::Quick,
        Queue::Slow => Reach::Slow { pod_steps_left: POD_STEPS },
        Queue::Allocation => Reach::Allocation,
    };
    let stop = converge(&controller.lock(name).await, reach, false).await;
    controller.metrics.reconciles.observe(began.elapsed().as_secs_f64());
    stop
}

/// `fresh` says that the bid has just been read from the apiserver.
pub async fn converge(
    bid: &LockedBid<'_>,
    mut reach: Reach,
    mut fresh: bool,
) -> Result<Stop, Error> {
    let mut conflicts = 0;
    let mut rewrites = 0;
    for _ in 0..MAX_STEPS {
        bid.announce_late();
        let Controller { cluster, policy, .. } = bid.controller;
        let (step, picked) = cluster.edit(|world| decide(world, bid.name, policy, reach, fresh));
        match &step {
            Step::Rest(wake) => return Ok(Stop::Rest(*wake)),
            step if !reach.includes(step) => return Ok(Stop::OutOfReach(Queue::of(step))),
            Step::Refresh => fresh = true,
            Step::Report(..) if bid.gives_up(&picked).await => continue,
            Step::Report(..) => rewrites += 1,
            _ => {}
        }
        reach = reach.after(&step);
        match bid.take(step).await {
            Ok(()) => cluster.leadership.note_progress(),
            Err(error) if error.is_stale() && conflicts < MAX_CONFLICTS => conflicts += 1,
            Err(error) => return Err(error),
        }
    }
    Err(if rewrites > MAX_STEPS / 2 { Error::StatusReverts } else { Error::Restless })
}

/// The next step, and the ports that it newly promises. The ports are picked and claimed under one
/// lock of the world, so no two bids pick the same port.
fn decide(
    world: &mut World,
    name: LeaseName,
    policy: &Policy,
    reach: Reach,
    fresh: bool,
) -> (Step, Vec<u16>) {
    world.forget_old(name);
    let pick_more = reach == Reach::Promises;
    // Stop while a Service of the lease is being admitted, because the admission needs the bid's
    // lock. The bid is queued again when the admission ends.
    if world.state(name).memory.admissions > 0 && !pick_more {
        return (Step::Rest(None), Vec::new());
    }
    if world.state(name).memory.pods.is_some() {
        let review = pods::review(&Situation::of(world, name, policy, world.now));
        world.update(name, |state| review.forget_settled(state));
    }
    let surplus = world.surplus(policy.retained).last().map(|(order, _)| *order);
    let step = next_step(
        &Situation::of(world, name, policy, world.now),
        Options { fresh, pick_more, surplus },
    );
    let picked = world.update(name, |state| claim(state, &step));
    (step, picked)
}

/// Claims the ports of a status that is about to be written, so that no other bid or Service gets
/// those ports. Returns the ports that the bid did not have before.
fn claim(state: &mut BidState, step: &Step) -> Vec<u16> {
    match step {
        // Keep the claim, because only the refresh will show whether the last status write was
        // stored.
        Step::Refresh => Vec::new(),
        Step::Report(old, new) if !old.status.promised().eq(new.status.promised()) => {
            let ports = Vec::from_iter(new.status.promised());
            let claims = state.claims();
            let is_new = |port: &u16| {
                !(claims.contains(port) || state.has(*port) || state.is_in_flight(*port))
            };
            let picked = Vec::from_iter(ports.iter().copied().filter(is_new));
            if !picked.is_empty() || state.memory.promising.is_some() {
                state.memory.promising = Some(Promising { ports, replaces: old.version });
            }
            picked
        }
        _ => {
            state.memory.promising = None;
            Vec::new()
        }
    }
}
