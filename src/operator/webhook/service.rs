//! The admission of a Service. Any replica can decide an admission, but the leader knows of more
//! writes in flight.
//!
//! If a call to the apiserver fails or reaches its deadline, the admission goes on without the
//! result. Such a failure is never itself a reason to refuse the write.

use std::time::Instant;

use tokio::time::timeout_at;

use super::{
    deadline::{Deadline, halfway_to, insist},
    review::Answer,
};
use crate::{
    akash::id::LeaseName,
    cluster::{error::Error, probe},
    contract::resource::summary,
    model::state::BidState,
    operator::controller::Controller,
    rules::admit::{
        proposal::Proposal,
        request::{Request, ServiceWrite, Write},
        service::{Admission, Evidence, Read, Step},
    },
};

/// Counts an admission as in progress. Until this guard is dropped, the controller's workers take
/// no step for the lease.
struct Admitting<'a>(&'a Controller, LeaseName);

impl<'a> Admitting<'a> {
    fn new(controller: &'a Controller, name: LeaseName) -> Self {
        controller.cluster.edit(|world| world.update(name, |state| state.memory.admissions += 1));
        Self(controller, name)
    }
}

impl Drop for Admitting<'_> {
    fn drop(&mut self) {
        let end = |state: &mut BidState| {
            state.memory.admissions = state.memory.admissions.saturating_sub(1)
        };
        self.0.cluster.edit(|world| world.update_and_wake(self.1, end));
    }
}

pub async fn admit_other(controller: &Controller, write: &Write, deadline: Deadline) -> Answer {
    admit(controller, Request::Other(write), deadline).await
}

pub async fn admit_lease(
    controller: &Controller,
    write: &ServiceWrite,
    deadline: Deadline,
) -> Answer {
    let name = write.subject.lease;
    let _admitting = Admitting::new(controller, name);
    // Wait for the lease's lock, because a write of ours may be in flight and the provider's write
    // has to come after it.
    let _lock = timeout_at(halfway_to(deadline.decide_by).into(), controller.lock(name)).await;
    let is_known =
        |state: &BidState| write.subject.is_known(state) && write.up_to_date(state).is_some();
    catch_up(controller, name, deadline.decide_by, is_known).await;
    admit(controller, Request::Lease(write), deadline).await
}

/// Reads the lease afresh if the cache may be behind the request. Returns true if a read was made
/// and succeeded.
pub(super) async fn catch_up(
    controller: &Controller,
    name: LeaseName,
    by: Instant,
    is_known: impl Fn(&BidState) -> bool,
) -> bool {
    // Drop the in-flight writes that have timed out. The leader also drops them in each reconcile,
    // but a follower runs no reconciles.
    controller.cluster.edit(|world| world.forget_old(name));
    let is_behind = |state: &BidState| state.memory.unsure || !is_known(state);
    // Only the leader can trust its cache, because the leader wrote the reservation itself. A
    // follower always reads.
    if controller.is_acting() && !is_behind(controller.cluster.world().state(name)) {
        return false;
    }
    outcome(insist(halfway_to(by), || controller.cluster.refresh(name)).await) == Read::Done
}

/// Makes each call to the apiserver that [`Admission::next_step`] asks for, until the step is to
/// commit a proposal or to deny the write.
async fn admit(controller: &Controller, request: Request<'_>, deadline: Deadline) -> Answer {
    let Controller { cluster, policy, .. } = controller;
    let began = Instant::now();
    let by = deadline.decide_by;
    let dry_run_limit = by.saturating_duration_since(began) / 3;
    let wait_until = halfway_to(by);
    let admission =
        Admission { request, policy, lane: cluster.leadership.lane(), seed: fastrand::u64(..) };
    let all_reservations = if controller.is_acting() { Read::Done } else { Read::NotTried };
    let mut evidence = Evidence { all_reservations, ..Evidence::default() };
    loop {
        let changed = cluster.changed.notified();
        // The last proposal is made and committed under one lock of the world, so no two writes are
        // given the same port.
        let step = cluster.edit(|world| {
            let step = admission.next_step(world, &evidence);
            if deadline.caller_leaves <= Instant::now() {
                return None;
            }
            if let Step::Commit(proposal) = &step {
                proposal.commit(world, policy);
            }
            Some(step)
        });
        match step {
            None => return Answer::Unchanged,
            Some(Step::DryRun(ports)) => {
                let answers = probe::ask_about(cluster, &ports, dry_run_limit, by).await;
                evidence.accepted.extend(answers.accepted);
                evidence.refused.extend(answers.refused);
                evidence.is_too_slow = !answers.unanswered.is_empty();
            }
            Some(Step::ReadUsersOf(ports)) => {
                let read = insist(by, || cluster.refresh_users_of(&ports));
                evidence.users_of_named_ports = outcome(read.await);
            }
            Some(Step::ListReservations) => {
                let list =
                    insist(by - dry_run_limit / 2, || cluster.refresh_all_reservations(began));
                evidence.all_reservations = outcome(list.await);
            }
            Some(Step::ListServices) => {
                let list = insist(by, || cluster.refresh_all_services(began));
                evidence.all_services = outcome(list.await);
            }
            Some(Step::AwaitWatch) => {
                timeout_at(wait_until.into(), changed).await.ok();
                evidence.has_waited = wait_until <= Instant::now();
            }
            Some(Step::Deny(denial)) => {
                tracing::warn!(%denial, "refused a write of a Service");
                return Answer::Denied(denial);
            }
            Some(Step::Commit(proposal)) => return answer(request.write(), *proposal),
        }
    }
}

fn outcome(read: Result<(), Error>) -> Read {
    let read = read.inspect_err(|error| tracing::warn!(%error, "cannot read the cluster afresh"));
    if read.is_ok() { Read::Done } else { Read::Failed }
}

fn answer(write: &Write, Proposal { grant, ports, .. }: Proposal) -> Answer {
    if write.is_leases && !write.dry_run && !ports.is_empty() {
        tracing::info!(service = write.name, "giving it {}", summary(&ports));
    }
    grant.map_or(Answer::Ports(ports), Answer::Service)
}
