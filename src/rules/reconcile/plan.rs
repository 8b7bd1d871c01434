//! The next step for one bid. The controller carries the step out, notes the result, and asks
//! again.
//!
//! Every write leaves the cluster in a state that [`next_step`] can continue from, so a crash at
//! any point loses nothing. An adoption, a release, a repair, an eviction or the report of a broken
//! promise cannot be undone, so each first waits for a fresh read from the apiserver.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::{
    amend,
    difference::differences,
    goal::{self, Goal},
    lifecycle::{self, Stage},
    pods::{self, Verdict, WrongPod},
    repair::{self, Repair},
    situation::Situation,
    status,
};
use crate::{
    akash::id::BidId,
    contract::{release::Cause, resource::MAX_COUNT},
    model::{
        memory::Memory,
        objects::{Manifest, Opening, Reservation, Service},
        pods::{LeasePod, Obstacle},
        report::Report,
        slots::Slot,
        time::later,
    },
    rules::{
        assigned::{assigned, was_restored},
        passthrough,
    },
};

/// How long a new leader lets the chain sync catch up before it releases expired bids.
const CATCH_UP: SignedDuration = SignedDuration::from_secs(10);
/// How long the provider may take to update a lease's Services after it has updated the Manifest.
const UPDATE: SignedDuration = SignedDuration::from_secs(30);
/// How soon to reconcile again while a port that the bid needs is temporarily unavailable.
const RECHECK: SignedDuration = SignedDuration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Read the bid's objects from the apiserver.
    Refresh,
    /// Create a reservation for a deployed lease that has none.
    Adopt {
        bid: BidId,
        count: u16,
    },
    Report(Arc<Reservation>, Box<Report>),
    /// Make some of a repair's moves. `last` is true if the Service needs no more moves afterwards.
    Repair {
        part: Repair,
        last: bool,
    },
    /// See [`amend`].
    Amend {
        service: Arc<Service>,
        slots: Vec<Slot>,
    },
    /// Make our NetworkPolicies open exactly these ports.
    WritePolicies(Vec<Opening>),
    /// Read a whole pod.
    Inspect(Arc<LeasePod>),
    Evict(WrongPod),
    /// Tell the tenant why a pod with a wrong variable is not evicted.
    Explain(WrongPod, Obstacle),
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
    /// Only a limited number of Released reservations is kept, so those up to this
    /// [`Reservation::release_order`] are deleted early.
    pub surplus: Option<(Timestamp, u64)>,
}

pub fn next_step(at: &Situation, options: Options) -> Step {
    if at.state.memory.unsure {
        return Step::Refresh;
    }
    let planner = Planner { at, options };
    let ports_step = |reservation: &Arc<Reservation>| match at.state.reservation() {
        Some(first) if first.name != reservation.name => planner.duplicate(reservation, first),
        _ => planner.first(reservation),
    };
    let steps = std::iter::once_with(|| planner.without_reservation())
        .chain(at.state.reservations.iter().map(ports_step))
        .chain(std::iter::once_with(|| planner.policies()))
        .chain(std::iter::once_with(|| planner.pods()));

    let Memory { in_flight, moved, .. } = &at.state.memory;
    let mut wake: Vec<_> = in_flight.iter().map(|write| write.until).collect();
    wake.extend(moved.last().map(|moved| moved.until));
    wake.extend((!at.contested.is_empty()).then(|| later(at.now, RECHECK)));
    for step in steps {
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
        match state.content().filter(|_| state.reservations.is_empty()) {
            Some((bid, entries)) if state.is_deployed() && !entries.is_empty() => {
                // Count the ports as the lease's order does, with a pair as two, because a redeploy
                // gets this lease's ports only if the two counts match.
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
            stage @ (Stage::Bidding { .. } | Stage::Won { .. }) => {
                let goal = goal::for_bid(reservation, self.at);
                if self.at.is_preempted(goal.short.is_some()) {
                    let report = status::preempted(reservation, now);
                    return Step::Report(reservation.clone(), Box::new(report));
                }
                let report = status::waiting_for_manifest(reservation, stage, &goal, self.at);
                // If the bid is short of ports although its turn has come, the free ports are in
                // flight or refused, so requeue the bid soon.
                let soon = goal.short.and(self.at.turn.ok()).map(|()| later(now, RECHECK));
                let overdue = lifecycle::manifest_due(reservation, policy).filter(|due| now < *due);
                let wake = soon.or(stage.expires()).or(overdue);
                self.towards(reservation, &goal, report).unwrap_or(Step::Rest(wake))
            }
            Stage::Deployed => self.deployed(reservation),
            Stage::Closing => report_step(reservation, status::closing(reservation, self.at))
                .map_or(Step::Rest(None), |step| self.after_fresh_read(step)),
            // Wait for the chain sync, because the bid may have won while no leader was following
            // the chain.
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
        if let Some((repair, part)) = repairs.find_map(|one| Some((one, one.next_part(self.at)?))) {
            let step = self.after_fresh_read(Step::Repair { last: part == *repair, part });
            return self.between_updates(&repair.service, step);
        }
        if let Some(part) =
            repair::rejoin_pair(&goal.slots, self.at).filter(|one| is_free(&one.service))
        {
            let service = part.service.clone();
            let step = self.after_fresh_read(Step::Repair { part, last: true });
            return self.between_updates(&service, step);
        }
        let mut services = state.current_services().filter(|service| is_free(service));
        if let Some(service) = services.find(|live| amend::is_needed(self.at, &goal.slots, live)) {
            return self.between_updates(
                service,
                Step::Amend { service: service.clone(), slots: goal.slots },
            );
        }
        let stranded = lifecycle::stranded(reservation, state, self.at.policy);
        let differs = differences(state, self.at.policy).map(|found| found.due);
        let next =
            stranded.into_iter().flatten().chain(differs).filter(|time| self.at.now < *time).min();
        let soon = goal.repairs.first().map(|_| later(self.at.now, RECHECK));
        Step::Rest(soon.into_iter().chain(next).min())
    }

    fn policies(&self) -> Step {
        let state = self.at.state;
        let openings = passthrough::openings(state);
        if state.has_live_namespace() && passthrough::opened(state) != openings {
            return Step::WritePolicies(openings);
        }
        Step::Rest(None)
    }

    fn pods(&self) -> Step {
        let state = self.at.state;
        let review = pods::review(self.at);
        let mut wake = Vec::new();
        for verdict in &review.verdicts {
            match verdict {
                Verdict::Inspect(pod) => return Step::Inspect(pod.clone()),
                // The controller cannot set the Service's `targetPort` for the replacement pod
                // while the provider's write is in flight, so the eviction waits.
                Verdict::Evict(wrong) if state.expects_a_write(&wrong.pod.service) => {}
                Verdict::Evict(wrong) => return self.after_fresh_read(Step::Evict(wrong.clone())),
                Verdict::Wait(.., until) => wake.extend(*until),
                Verdict::Later(until) => wake.push(*until),
            }
        }
        let explained = |service: &str| state.memory.pods.as_ref()?.explained.get(service).copied();
        for (service, (wrong, obstacle)) in review.obstacles() {
            if explained(service) != Some(obstacle) {
                return Step::Explain(wrong.clone(), obstacle);
            }
        }
        Step::Rest(wake.into_iter().min())
    }

    /// Delays `step`, for at most [`UPDATE`], while the Service is from an older version of the
    /// Manifest, because the provider is about to update the Service and does not retry after a
    /// conflict.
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

    /// The step that writes the report, or `None` if the status already matches it. A broken
    /// promise or a missing Manifest is first confirmed by a fresh read.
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
