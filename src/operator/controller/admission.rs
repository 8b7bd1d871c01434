//! The admission of a Service. Any replica can decide one: the leader only knows of more writes.
//!
//! No step may fail the write or outlast its time. One that does not finish is done without.

use std::time::Instant;

use backon::{ConstantBuilder, Retryable};
use fastrand::Rng;
use tokio::time::timeout_at;

use super::Controller;
use crate::{
    akash::id::LeaseName,
    cluster::Error,
    contract::resource::summary,
    model::{deadlines, memory::Opened, state::BidState},
    rules::admit::{
        fill::Denial,
        request::{ServiceWrite, Write},
        service::{self, Admitted},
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
pub(super) fn halfway_to(by: Instant) -> tokio::time::Instant {
    (Instant::now() + (by - Instant::now()) / 2).into()
}

impl Controller {
    pub async fn admit_other(&self, write: &Write, by: Instant) -> Result<Admitted, Denial> {
        self.settle(write, by, |world, refused, rng| {
            service::admit_other(world, write, refused, &self.policy, rng)
        })
        .await
    }

    pub async fn admit_lease(&self, write: &ServiceWrite, by: Instant) -> Result<Admitted, Denial> {
        let name = write.subject.lease;
        let _admitting = Admitting::new(self, name);
        // A write of ours to this lease may be under way, which the provider's has to follow.
        let _lock = timeout_at(halfway_to(by), self.locks.lock(name)).await;
        let is_known =
            |state: &BidState| write.subject.is_known(state) && write.up_to_date(state).is_some();
        self.catch_up(name, by, is_known).await;
        if !write.subject.dry_run {
            timeout_at(halfway_to(by), self.remove_holds(name)).await.ok();
            // The provider has just written its own NetworkPolicies, perhaps for the first time.
            if write.intent.passthrough.is_some() {
                self.memory(name, |memory| memory.opened = Opened(None));
            }
        }
        self.settle(&write.plain, by, |world, refused, rng| {
            service::admit_lease(world, write, refused, &self.policy, rng)
        })
        .await
    }

    /// Reads the lease afresh if memory may be behind the request, and says whether it has.
    pub(super) async fn catch_up(
        &self,
        name: LeaseName,
        by: Instant,
        is_known: impl Fn(&BidState) -> bool,
    ) -> bool {
        let is_behind = |state: &BidState| state.memory.unsure || !is_known(state);
        // Only the leader has written the reservation itself.
        if self.is_acting() && !is_behind(self.cluster.world().state(name)) {
            return false;
        }
        let read = (|| self.cluster.refresh(name))
            .retry(ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times())
            .when(Error::may_pass);
        let result = timeout_at(halfway_to(by), read).await.unwrap_or(Err(Error::Timeout));
        result.inspect_err(|error| tracing::warn!(%error, "cannot read the lease afresh")).is_ok()
    }

    /// Decides, and decides again for as long as the apiserver shows the ledger to be wrong.
    async fn settle(
        &self,
        write: &Write,
        by: Instant,
        decide: impl Fn(&mut World, &[u16], &mut Rng) -> Result<Admitted, Denial>,
    ) -> Result<Admitted, Denial> {
        let (began, mut rng, mut is_confirmed) = (Instant::now(), Rng::new(), false);
        let mut refused = Vec::new();
        loop {
            match self.cluster.edit(|world| decide(world, &refused, &mut rng)) {
                Ok(admitted) => {
                    let more = self.cluster.refused_among(&admitted.ports, by).await;
                    if more.is_empty() {
                        if write.is_paid && !write.dry_run && !admitted.ports.is_empty() {
                            tracing::info!(
                                service = write.name,
                                "giving it {}",
                                summary(&admitted.ports)
                            );
                        }
                        return Ok(admitted);
                    }
                    refused.extend(more);
                }
                // The watch may not have shown a delete yet.
                Err(full @ Denial::Full { .. }) if !is_confirmed => {
                    let read = timeout_at(by.into(), self.cluster.refresh_services(began)).await;
                    is_confirmed = matches!(read, Ok(Ok(())));
                    if !is_confirmed {
                        return if write.is_paid { Ok(Admitted::default()) } else { Err(full) };
                    }
                }
                Err(denial) => return Err(denial),
            }
        }
    }
}
