//! The leader's part in the admission of a pod, which may come before anything else of its lease.

use std::time::Instant;

use backon::{ConstantBuilder, Retryable};

use super::{Controller, locks::BidLock};
use crate::{
    cluster::Error,
    rules::{
        admit::{self, Subject, Variables},
        facts::BidState,
        hand_over::{deadlines, pace},
        plan::{Options, Step},
    },
};

impl Controller {
    pub async fn admit_pod(&self, subject: &Subject, by: Instant) -> Variables {
        let known = self.variables_from_cache(subject);
        if known.complete {
            return known;
        }
        let lock = self.locks.lock(subject.lease).await;
        let prepared = persist(by, || async {
            let fresh = self.catch_up(&lock, by, |state| subject.is_known(state)).await?;
            if subject.dry_run { Ok(()) } else { self.prepare(&lock, fresh).await }
        });
        if let Err(error) = prepared.await {
            tracing::warn!(lease = %lock.name, %error, "cannot find a pod's ports");
        }
        self.variables_from_cache(subject)
    }

    pub fn variables_from_cache(&self, subject: &Subject) -> Variables {
        admit::variables(subject, self.cluster.world().state(subject.lease), &self.policy)
    }

    /// Reads the lease afresh if the watches are behind the request, and says whether it did.
    pub(super) async fn catch_up(
        &self,
        lock: &BidLock<'_>,
        by: Instant,
        is_known: impl Fn(&BidState) -> bool,
    ) -> Result<bool, Error> {
        let is_behind = |state: &BidState| state.memory.unsure || !is_known(state);
        let behind = is_behind(self.cluster.world().state(lock.name));
        if behind {
            persist(by, || self.cluster.refresh(lock.name)).await?;
        }
        Ok(behind)
    }

    /// Gives every entry a held port, unless that would keep the lease's Services waiting. A status
    /// that only says where known ports go can wait.
    async fn prepare(&self, lock: &BidLock<'_>, fresh: bool) -> Result<(), Error> {
        let held = self.cluster.world().state(lock.name).held().len();
        let is_urgent = |step: &Step| match step {
            Step::Hold { claim, .. } => {
                let trips = pace::create(claim.len().saturating_sub(held));
                self.cluster.leadership.trip() * trips < deadlines::LONG_WRITE
            }
            Step::Report(old, new) => !old.status.promised().eq(new.status.promised()),
            Step::Repair { .. }
            | Step::Amend { .. }
            | Step::Open(_)
            | Step::RepairFailed
            | Step::Remove(_) => false,
            _ => true,
        };
        // Whatever is left undone here, or cut short, is the controller's to finish.
        self.cluster.edit(|world| world.change(lock.name, |_| ()));
        let options = Options { fresh, pick_more: true, ..Options::default() };
        self.converge(lock, options, is_urgent).await.map(drop)
    }
}

/// Repeats `attempt` for as long as it fails in a way that may pass, and half the time is left.
async fn persist<F>(by: Instant, attempt: impl Fn() -> F) -> Result<(), Error>
where
    F: Future<Output = Result<(), Error>>,
{
    let until = Instant::now() + (by - Instant::now()) / 2;
    attempt
        .retry(ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times())
        .when(|error| error.may_pass() && Instant::now() < until)
        .notify(|error, _| tracing::debug!(%error, "trying again"))
        .await
}
