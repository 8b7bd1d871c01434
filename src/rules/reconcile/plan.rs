//! The next step for one bid. The controller takes it, notes the result, and asks again.
//!
//! Each step is one write, after which the cluster is in a state that this function can carry on
//! from, so a crash at any point loses nothing. Whatever cannot be undone waits for facts that were
//! just read from the apiserver.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::{
    amend,
    difference::differences,
    goal::{self, Goal},
    lifecycle::{self, Stage},
    repair::Repair,
    situation::Situation,
    status,
};
use crate::{
    akash::id::BidId,
    contract::{release::Cause, resource::MAX_COUNT},
    model::{
        memory::{Memory, Opening},
        objects::{Manifest, Reservation, Service},
        report::Report,
        slots::Slot,
        time::later,
    },
    rules::{
        assigned::{assigned, was_restored},
        passthrough,
    },
};

/// How long a new leader gives the chain sync before it releases what has expired.
const CATCH_UP: SignedDuration = SignedDuration::from_secs(10);
/// How long the provider may take from a Manifest's update to that of its Services.
const UPDATE: SignedDuration = SignedDuration::from_secs(30);
/// How soon to look again at a port that is in somebody's way for the moment.
const GLANCE: SignedDuration = SignedDuration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Read the bid's objects from the apiserver.
    Refresh,
    /// Give a lease that has none a reservation.
    Adopt {
        bid: BidId,
        count: u16,
    },
    Report(Arc<Reservation>, Box<Report>),
    /// `last` if it leaves the Service as it should be.
    Repair {
        part: Repair,
        last: bool,
    },
    /// See [`amend`].
    Amend {
        service: Arc<Service>,
        slots: Vec<Slot>,
    },
    /// Make our NetworkPolicies open just these.
    WritePolicies(Vec<Opening>),
    Remove(Arc<Reservation>),
    /// Nothing to do until the facts change, or until the time given.
    Rest(Option<Timestamp>),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The facts were read from the apiserver during this reconcile.
    pub fresh: bool,
    /// See [`goal::for_lease`].
    pub pick_more: bool,
    /// Released reservations up to this [`Reservation::release_order`] are beyond the number that is kept.
    pub surplus: Option<(Timestamp, u64)>,
}

pub fn next_step(at: &Situation, options: Options) -> Step {
    if at.state.memory.unsure {
        return Step::Refresh;
    }
    let planner = Planner { at, options };
    let Some(first) = at.state.reservation() else { return planner.without_reservation() };
    let others = at.state.reservations.iter().filter(|other| other.name != first.name);
    let others = others.map(|other| planner.duplicate(other, first));

    let Memory { landings, moved, .. } = &at.state.memory;
    let mut wake: Vec<_> = landings.iter().map(|landing| landing.until).collect();
    wake.extend(moved.last().map(|moved| moved.until));
    wake.extend((!at.contested.is_empty()).then(|| later(at.now, GLANCE)));
    for step in std::iter::once(planner.first(first)).chain(others) {
        match step {
            Step::Rest(until) => wake.extend(until),
            step => return step,
        }
    }
    Step::Rest(wake.into_iter().min())
}

struct Planner<'a> {
    at: &'a Situation<'a>,
    options: Options,
}

impl Planner<'_> {
    fn after_fresh_read(&self, step: Step) -> Step {
        if self.options.fresh { step } else { Step::Refresh }
    }

    fn without_reservation(&self) -> Step {
        let state = self.at.state;
        match state.content() {
            Some((bid, entries)) if state.is_deployed() && !entries.is_empty() => {
                // As its order counts, so that a redeploy's order is seen to be of the same size.
                let count = state.manifest.as_ref().map_or(0, |manifest| manifest.ordered_ports);
                let count = u16::try_from(count).unwrap_or(MAX_COUNT).min(MAX_COUNT);
                self.after_fresh_read(Step::Adopt { bid: bid.clone(), count })
            }
            _ => Step::Rest(None),
        }
    }

    fn first(&self, reservation: &Arc<Reservation>) -> Step {
        let Situation { state, policy, now, .. } = *self.at;
        match lifecycle::stage(reservation, state, policy, now) {
            Stage::Bidding { .. } | Stage::Won { .. } if state.gives_way() => {
                Step::Report(reservation.clone(), Box::new(status::preempted(reservation, now)))
            }
            stage @ (Stage::Bidding { .. } | Stage::Won { .. }) => {
                let goal = goal::for_bid(reservation, self.at);
                let report = status::waiting_for_manifest(reservation, stage, &goal, self.at);
                // It is its turn, and writes that are under way have the ports.
                let soon = goal.short.and(self.at.turn.ok()).map(|()| later(now, GLANCE));
                let overdue = lifecycle::manifest_due(reservation, policy).filter(|due| now < *due);
                let wake = soon.or(stage.expires()).or(overdue);
                self.towards(reservation, &goal, report).unwrap_or(Step::Rest(wake))
            }
            Stage::Deployed => self.deployed(reservation),
            Stage::Closing => report_step(reservation, status::closing(reservation, self.at))
                .map_or(Step::Rest(None), |step| self.after_fresh_read(step)),
            // It may have been won while nobody was following the chain.
            Stage::Release(Cause::BidExpired) if self.awaits_chain(reservation) => {
                Step::Rest(Some(later(self.at.term.began, CATCH_UP)))
            }
            Stage::Release(cause) => self.release(reservation, cause),
            Stage::Released => self.retire(reservation),
        }
    }

    fn awaits_chain(&self, reservation: &Reservation) -> bool {
        let Situation { policy, term, now, .. } = *self.at;
        let expired_unseen =
            reservation.status.expires_at.is_some_and(|expires| expires <= term.began);
        policy.follows_chain
            && reservation.from_chain
            && expired_unseen
            && now < later(term.began, CATCH_UP)
    }

    fn deployed(&self, reservation: &Arc<Reservation>) -> Step {
        let state = self.at.state;
        let slots = assigned(reservation, state);
        if was_restored(reservation, state, &slots) {
            let as_recorded = Goal { slots, ..Goal::default() };
            return Step::Report(
                reservation.clone(),
                Box::new(status::deployed(reservation, &as_recorded, self.at)),
            );
        }
        let goal = goal::for_lease(reservation, self.at, self.options.pick_more);
        let report = status::deployed(reservation, &goal, self.at);
        if let Some(step) = self.towards(reservation, &goal, report) {
            return step;
        }
        let is_free = |service: &Service| !state.expects_a_write(service.service());
        let mut repairs = goal.repairs.iter().filter(|repair| is_free(&repair.service));
        let is_takeable = |port| self.at.ledger.is_takeable(port, None, self.at.now);
        if let Some((repair, part)) = repairs.find_map(|r| Some((r, r.next_part(is_takeable)?))) {
            let step = self.after_fresh_read(Step::Repair { last: part == *repair, part });
            return self.between_updates(&repair.service, step);
        }
        let mut services = state.current_services().filter(|service| is_free(service));
        if let Some(service) = services.find(|live| amend::is_needed(self.at, &goal.slots, live)) {
            return self.between_updates(
                service,
                Step::Amend { service: service.clone(), slots: goal.slots },
            );
        }
        let openings = passthrough::openings(state);
        if state.has_live_namespace() && state.memory.opened.0.as_ref() != Some(&openings) {
            return Step::WritePolicies(openings);
        }
        let stranded = lifecycle::stranded(reservation, state, self.at.policy);
        let differs = differences(state, self.at.policy).map(|found| found.due);
        let next =
            stranded.into_iter().flatten().chain(differs).filter(|time| self.at.now < *time).min();
        let soon = goal.repairs.first().map(|_| later(self.at.now, GLANCE));
        Step::Rest(soon.into_iter().chain(next).min())
    }

    /// The provider does not retry a conflict, and is about to write a Service that is behind.
    fn between_updates(&self, service: &Service, step: Step) -> Step {
        let is_newer =
            |manifest: &&Arc<Manifest>| (1..manifest.version).contains(&service.manifest_version);
        let over =
            self.at.state.manifest.as_ref().filter(is_newer).map(|m| later(m.changed, UPDATE));
        over.filter(|over| self.at.now < *over).map_or(step, |over| Step::Rest(Some(over)))
    }

    fn duplicate(&self, reservation: &Arc<Reservation>, first: &Reservation) -> Step {
        match lifecycle::duplicate_stage(reservation, self.at.policy, self.at.now) {
            Stage::Released => self.retire(reservation),
            Stage::Release(cause) => self.release(reservation, cause),
            stage => {
                let report = status::duplicate(reservation, &first.name, stage, self.at.now);
                report_step(reservation, report).unwrap_or(Step::Rest(stage.expires()))
            }
        }
    }

    /// `None` when the status is as the goal has it.
    fn towards(&self, reservation: &Arc<Reservation>, goal: &Goal, report: Report) -> Option<Step> {
        let step = report_step(reservation, report)?;
        let is_sure = goal.breaks.is_empty() && !self.at.state.lacks_manifest();
        Some(if is_sure { step } else { self.after_fresh_read(step) })
    }

    fn release(&self, reservation: &Arc<Reservation>, cause: Cause) -> Step {
        let report = status::released(reservation, cause, self.at.now);
        self.after_fresh_read(Step::Report(reservation.clone(), Box::new(report)))
    }

    fn retire(&self, reservation: &Arc<Reservation>) -> Step {
        let Some(order) = reservation.release_order().filter(|_| !reservation.deleting) else {
            return Step::Rest(None);
        };
        let due = later(order.0, self.at.policy.retention);
        if due <= self.at.now || Some(order) <= self.options.surplus {
            Step::Remove(reservation.clone())
        } else {
            Step::Rest(Some(due))
        }
    }
}

fn report_step(reservation: &Arc<Reservation>, report: Report) -> Option<Step> {
    (report.status != reservation.status)
        .then(|| Step::Report(reservation.clone(), Box::new(report)))
}

#[cfg(test)]
mod tests;
