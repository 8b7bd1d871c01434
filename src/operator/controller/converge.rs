//! Takes one bid's steps, until the plan says to rest.

use std::time::Instant;

use jiff::Timestamp;

use super::{Controller, steps::LockedBid};
use crate::{
    akash::id::LeaseName,
    cluster::error::Error,
    model::{memory::Promising, policy::Policy, state::BidState},
    rules::reconcile::{
        plan::{Options, Step, next_step},
        situation::Situation,
    },
    world::World,
};

/// After this many steps, a bid backs off: its writes may be having no effect.
const MAX_STEPS: usize = 100;
/// After this many conflicts in one reconcile, something else keeps writing: back off.
const MAX_CONFLICTS: usize = 4;

/// Which steps the caller wants taken.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Repairs have a queue of their own.
    NoRepair,
    /// It is this bid's turn in that queue.
    OneRepair,
    /// A pod waits until every entry has a port. A status that only says where those lead can wait.
    Promises,
}

impl Reach {
    fn includes(self, step: &Step) -> bool {
        match (self, step) {
            (Self::NoRepair, Step::Repair { .. }) => false,
            (Self::NoRepair | Self::OneRepair, _) => true,
            (Self::Promises, Step::Report(old, new)) => {
                !old.status.promised().eq(new.status.promised())
            }
            (Self::Promises, step) => matches!(step, Step::Refresh | Step::Adopt { .. }),
        }
    }
}

pub enum Stop {
    /// When to look again, if nothing changes before.
    Rest(Option<Timestamp>),
    /// The next step is beyond the caller's [`Reach`].
    OutOfReach,
}

#[tracing::instrument(skip_all, fields(lease = %name))]
pub(super) async fn reconcile(
    controller: &Controller,
    name: LeaseName,
    may_repair: bool,
) -> Result<Stop, Error> {
    let (began, reach) =
        (Instant::now(), if may_repair { Reach::OneRepair } else { Reach::NoRepair });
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
    let (mut conflicts, mut rewrites) = (0, 0);
    for _ in 0..MAX_STEPS {
        bid.announce_late();
        let Controller { cluster, policy, .. } = bid.controller;
        let (step, picked) = cluster.edit(|world| decide(world, bid.name, policy, reach, fresh));
        match &step {
            Step::Rest(wake) => return Ok(Stop::Rest(*wake)),
            step if !reach.includes(step) => return Ok(Stop::OutOfReach),
            Step::Refresh => fresh = true,
            Step::Repair { .. } => reach = Reach::NoRepair,
            Step::Report(..) if bid.gives_up(&picked).await => continue,
            Step::Report(..) => rewrites += 1,
            _ => {}
        }
        match bid.take(step).await {
            Err(error) if error.is_stale() && conflicts < MAX_CONFLICTS => conflicts += 1,
            result => result?,
        }
    }
    Err(if rewrites > MAX_STEPS / 2 { Error::StatusReverts } else { Error::Restless })
}

/// The next step, and the ports that it newly promises. Picking and claiming happen in one edit, so
/// no two bids pick one port.
fn decide(
    world: &mut World,
    name: LeaseName,
    policy: &Policy,
    reach: Reach,
    fresh: bool,
) -> (Step, Vec<u16>) {
    world.forget_old(name);
    let pick_more = reach == Reach::Promises;
    // A deploy is waiting for the lock. The end of its admission brings the bid back here.
    if world.state(name).memory.admissions > 0 && !pick_more {
        return (Step::Rest(None), Vec::new());
    }
    let surplus = world.surplus(policy.retained).last().map(|(order, _)| *order);
    let step = next_step(
        &Situation::of(world, name, policy, world.now),
        Options { fresh, pick_more, surplus },
    );
    let picked = world.update(name, |state| claim(state, &step));
    (step, picked)
}

/// Keeps the ports of a status that is about to be written from others, and returns the new ones.
fn claim(state: &mut BidState, step: &Step) -> Vec<u16> {
    match step {
        // The read will show whether the last status has landed.
        Step::Refresh => Vec::new(),
        Step::Report(old, new) if !old.status.promised().eq(new.status.promised()) => {
            let (ports, claims) = (Vec::from_iter(new.status.promised()), state.claims());
            let is_new = |port: &u16| {
                !(claims.contains(port) || state.has(*port) || state.is_landing(*port))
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
