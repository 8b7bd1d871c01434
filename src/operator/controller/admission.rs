//! The leader's part in the admission of a Service.
//!
//! Nothing here fails. What cannot be done is left to the apiserver, and later to a repair.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use tokio::{sync::oneshot, time::timeout_at};
use tracing::Instrument;

use super::{Controller, locks::BidLock};
use crate::{
    akash::id::LeaseName,
    rules::{
        admit::{self, Grant, ServiceWrite, Source},
        assign,
        facts::{BidState, Memory, Transit},
        hand_over::{
            deadlines,
            fence::{Kind, Write},
            machine::{End, Plan, Purpose},
        },
        preempt,
        time::{later, span},
    },
};

/// While it lives, the controller leaves the lease alone.
struct Admitting<'a>(&'a Controller, LeaseName);

impl<'a> Admitting<'a> {
    fn new(controller: &'a Controller, name: LeaseName) -> Self {
        controller.cluster.edit(|world| world.remember(name, |state| state.memory.admissions += 1));
        Self(controller, name)
    }
}

impl Drop for Admitting<'_> {
    fn drop(&mut self) {
        let end = |state: &mut BidState| {
            state.memory.admissions = state.memory.admissions.saturating_sub(1)
        };
        self.0.cluster.edit(|world| world.change(self.1, end));
    }
}

enum Verdict {
    HandedOver(Grant),
    SureToBeRefused,
}

impl Controller {
    /// Returns when a write that may take any free port can go on, or by `by`. Says how long it
    /// will be waited for.
    pub async fn admit_stranger(&self, write: Write, by: Instant) -> Duration {
        let is_paid =
            LeaseName::parse(&write.namespace).is_some() && write.ports > 0 && self.is_acting();
        // The ports that are made free for it must go to nobody else.
        let kind = if is_paid && self.ask_for_room(&write, write.ports) {
            Kind::Both
        } else {
            Kind::Stranger
        };
        let ticket = self.ticket(kind, write, by);
        let (_guard, patience) =
            (self.cluster.fence.queue(ticket.clone()).await, ticket.patience());
        if is_paid {
            self.make_room(&ticket.write, ticket.write.ports, by).await;
        }
        self.cluster.fence.admit(ticket);
        patience
    }

    pub async fn admit_service(self: &Arc<Self>, write: &ServiceWrite, by: Instant) -> Grant {
        let _admitting = Admitting::new(self, write.subject.lease);
        // A task of its own, as it goes on after the answer, and even if nobody waits for that.
        let (answer, verdict) = oneshot::channel();
        tokio::spawn(self.clone().hand_over_to(write.clone(), by, answer).in_current_span());
        match timeout_at(by.into(), verdict).await {
            Ok(Ok(Verdict::HandedOver(grant))) => return grant,
            Ok(Ok(Verdict::SureToBeRefused)) => return Grant::default(),
            _ => {}
        }

        let grant = self.grant_from_cache(write);
        if !write.subject.dry_run {
            let replaces = grant.version.unwrap_or(write.replaces);
            let patience = match grant.leaves_a_choice() {
                true => {
                    let ports = grant.choices(write);
                    self.admit_stranger(Write { replaces, ports, ..write.at_the_fence() }, by).await
                }
                false => deadlines::STRANGER,
            };
            let (service, until) =
                (write.subject.service.clone(), later(Timestamp::now(), span(patience)));
            self.expect(
                write.subject.lease,
                Transit { service, slots: Vec::new(), replaces, until },
            );
        }
        grant
    }

    /// All that can be granted without a write: the ports that the Service already has.
    pub fn grant_from_cache(&self, write: &ServiceWrite) -> Grant {
        let world = self.cluster.world();
        admit::grant(write, world.state(write.subject.lease), &self.policy, Source::Nothing)
    }

    /// Gives no answer if no port can or need be handed over.
    async fn hand_over_to(
        self: Arc<Self>,
        write: ServiceWrite,
        by: Instant,
        answer: oneshot::Sender<Verdict>,
    ) {
        let (_permit, term) = (self.begin_admission(), self.cluster.leadership.term());
        let lock = self.locks.lock(write.subject.lease).await;
        let is_known =
            |state: &BidState| write.subject.is_known(state) && write.up_to_date(state).is_some();
        if self.catch_up(&lock, by, is_known).await.is_err() || write.subject.dry_run {
            return;
        }
        if write.up_to_date(self.cluster.world().state(lock.name)).is_none() {
            return drop(answer.send(Verdict::SureToBeRefused));
        }

        // The provider has just written its own NetworkPolicies, perhaps for the first time.
        if write.intent.passthrough.is_some() {
            self.memory(&lock, Memory::doubt_openings);
        }

        // If some port cannot be had, those that are held go over without it.
        let mut answer = Some(answer);
        for only_held in [false, true] {
            let Some((plan, grant)) = self.plan(&lock, &write, by, only_held) else { return };
            let (record, replaces) = (assign::ports(&plan.keep), plan.write.replaces);
            let give = || {
                // After a pause of this process, a new term knows nothing of these ports.
                let answer = answer.take().filter(|_| self.cluster.leadership.term() == term);
                let (service, slots) =
                    (write.subject.service.clone(), admit::handed_over(&write, &grant));
                let until = later(Timestamp::now(), self.policy.transit_window);
                let is_heard =
                    answer.is_some_and(|to| to.send(Verdict::HandedOver(grant.clone())).is_ok());
                if is_heard {
                    self.expect(lock.name, Transit { service, slots, replaces, until });
                }
                is_heard
            };
            if self.hand_over(&lock, plan, &record, give).await.end != End::Failed
                || answer.is_none()
            {
                return;
            }
        }
    }

    /// `None` if there is no port to hand over. Picking and claiming happen under one lock.
    fn plan(
        &self,
        lock: &BidLock<'_>,
        write: &ServiceWrite,
        by: Instant,
        only_held: bool,
    ) -> Option<(Plan, Grant)> {
        self.cluster.edit(|world| {
            let source = if only_held { Source::Holds } else { Source::Anywhere(world.ledger()) };
            let state = world.state(lock.name);
            let grant = admit::grant(write, state, &self.policy, source);
            let ports = Some(grant.from_hold.clone()).filter(|ports| !ports.is_empty())?;

            // A lagging watch may yet show an earlier Service of this name. That is older than the holds.
            let versions = state.holds.iter().map(|hold| hold.version).chain(grant.version);
            let replaces = versions.fold(write.replaces, u64::max);
            let fenced = Write { replaces, ..write.at_the_fence() };
            let has_room = world.room() >= fenced.ports + preempt::MARGIN;
            let purpose =
                Purpose::Deploy { answer_by: by, choices: grant.choices(write), has_room };
            let keep = admit::slots(state);
            world.remember(lock.name, |state| {
                // An earlier try at this write has failed, if there was one.
                state.memory.transits.retain(|transit| transit.service != write.subject.service);
                state.memory.claim.clone_from(&ports);
            });
            Some((Plan { purpose, write: fenced, ports, keep }, grant))
        })
    }

    fn expect(&self, name: LeaseName, transit: Transit) {
        self.cluster.edit(|world| world.change(name, |state| state.memory.transits.push(transit)));
    }
}
