//! The admission of a Service. Any replica can decide one: the leader only knows of more writes.
//!
//! No step may fail the write or outlast its time. One that does not finish is done without.

use std::time::Instant;

use backon::{ConstantBuilder, Retryable};
use fastrand::Rng;
use tokio::time::timeout_at;

use crate::{
    akash::id::LeaseName,
    cluster::{error::Error, probe},
    contract::resource::summary,
    model::{deadlines, memory::Opened, state::BidState},
    operator::{controller::Controller, upgrade},
    rules::admit::{
        self,
        fill::Denial,
        request::{ServiceWrite, Write},
        service::Admitted,
    },
    world::World,
};

/// While it lives, the controller leaves the lease alone.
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

/// Leaves the other half of the time to the steps that follow.
fn halfway_to(by: Instant) -> tokio::time::Instant {
    (Instant::now() + (by - Instant::now()) / 2).into()
}

pub async fn admit_other(
    controller: &Controller,
    write: &Write,
    by: Instant,
) -> Result<Admitted, Denial> {
    decide_and_verify(controller, write, Vec::new(), by, |world, refused, rng| {
        admit::service::admit_other(world, write, refused, &controller.policy, rng)
    })
    .await
}

pub async fn admit_lease(
    controller: &Controller,
    write: &ServiceWrite,
    by: Instant,
) -> Result<Admitted, Denial> {
    let name = write.subject.lease;
    let _admitting = Admitting::new(controller, name);
    // A write of ours to this lease may be under way, which the provider's has to follow.
    let _lock = timeout_at(halfway_to(by), controller.lock(name)).await;
    let is_known =
        |state: &BidState| write.subject.is_known(state) && write.up_to_date(state).is_some();
    catch_up(controller, name, by, is_known).await;
    if !write.subject.dry_run {
        timeout_at(halfway_to(by), upgrade::remove_holds(controller, name)).await.ok();
        // The provider has just written its own NetworkPolicies, perhaps for the first time.
        if write.intent.passthrough.is_some() {
            controller.memory(name, |memory| memory.opened = Opened(None));
        }
    }
    let doubted = upgrade::ports_in_doubt(controller, name);
    let admitted =
        decide_and_verify(controller, &write.plain, doubted, by, |world, refused, rng| {
            admit::service::admit_lease(world, write, refused, &controller.policy, rng)
        })
        .await?;
    controller.cluster.edit(|world| admitted.note_answered(world, name));
    Ok(admitted)
}

/// Reads the lease afresh if memory may be behind the request, and says whether it has.
pub(super) async fn catch_up(
    controller: &Controller,
    name: LeaseName,
    by: Instant,
    is_known: impl Fn(&BidState) -> bool,
) -> bool {
    let is_behind = |state: &BidState| state.memory.unsure || !is_known(state);
    // Only the leader has written the reservation itself.
    if controller.is_acting() && !is_behind(controller.cluster.world().state(name)) {
        return false;
    }
    let read = (|| controller.cluster.refresh(name))
        .retry(ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times())
        .when(Error::may_pass);
    let result = timeout_at(halfway_to(by), read).await.unwrap_or(Err(Error::Timeout));
    result.inspect_err(|error| tracing::warn!(%error, "cannot read the lease afresh")).is_ok()
}

/// Decides, and decides again for as long as the apiserver shows the ledger to be wrong. The
/// `doubted` ports are given only if no others are left.
async fn decide_and_verify(
    controller: &Controller,
    write: &Write,
    mut doubted: Vec<u16>,
    by: Instant,
    decide: impl Fn(&mut World, &[u16], &mut Rng) -> Result<Admitted, Denial>,
) -> Result<Admitted, Denial> {
    let (began, mut rng, mut is_confirmed) = (Instant::now(), Rng::new(), false);
    let (mut refused, mut knows_all_promises) = (Vec::new(), controller.is_acting());
    loop {
        let avoided = [&refused[..], &doubted].concat();
        match controller.cluster.edit(|world| decide(world, &avoided, &mut rng)) {
            Ok(admitted) => {
                // The watch may not have shown the leader's last promises yet, and no dry run would.
                if !knows_all_promises && admitted.fills_from(&controller.cluster.scope.range) {
                    let read = controller.cluster.refresh_all_reservations(began);
                    timeout_at(halfway_to(by), read).await.ok();
                    knows_all_promises = true;
                    if admitted.breaks_a_promise(write, &controller.cluster.world()) {
                        continue;
                    }
                }
                let answers = probe::ask_about(&controller.cluster, &admitted.ports, by).await;
                // What slows a dry run also keeps the watch from showing that a write has landed.
                refused.extend(answers.refused);
                doubted.extend(
                    admitted.in_doubt.iter().filter(|port| answers.unanswered.contains(port)),
                );
                if refused.len() + doubted.len() == avoided.len() {
                    if write.is_leases && !write.dry_run && !admitted.ports.is_empty() {
                        tracing::info!(
                            service = write.name,
                            "giving it {}",
                            summary(&admitted.ports)
                        );
                    }
                    return Ok(admitted);
                }
            }
            // To try those is better than to be refused. Their marks are this write's by now.
            Err(Denial::Full { .. }) if !doubted.is_empty() => doubted.clear(),
            // The watch may not have shown a delete yet.
            Err(full @ Denial::Full { .. }) if !is_confirmed => {
                let read =
                    timeout_at(by.into(), controller.cluster.refresh_all_services(began)).await;
                is_confirmed = matches!(read, Ok(Ok(())));
                if !is_confirmed {
                    return if write.is_leases { Ok(Admitted::default()) } else { Err(full) };
                }
            }
            Err(denial) => return Err(denial),
        }
    }
}
