//! The admission of a pod, which may come before anything else of its lease.

use std::time::Instant;

use backon::{ConstantBuilder, Retryable};
use tokio::time::timeout_at;

use super::Controller;
use crate::{
    cluster::Error,
    model::deadlines,
    rules::{
        admit::{
            pod::{self, Variables},
            request::Subject,
        },
        reconcile::plan::{Options, Step},
    },
};

impl Controller {
    pub async fn admit_pod(&self, subject: &Subject, by: Instant) -> Variables {
        let (name, known) = (subject.lease, self.variables(subject));
        if known.complete && self.cluster.world().doubtful(name).next().is_none() {
            return known;
        }
        let fresh = self.catch_up(name, by, |state| subject.is_known(state)).await;
        if self.is_acting() && !subject.dry_run {
            let prepared = (|| self.prepare(subject, fresh))
                .retry(ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times())
                .when(Error::may_pass);
            if let Err(error) = timeout_at(by.into(), prepared).await.unwrap_or(Err(Error::Timeout))
            {
                tracing::warn!(%error, "cannot find a pod's ports");
            }
            // Whatever was left undone here, or cut short, is the controller's to finish.
            self.cluster.edit(|world| world.update_and_wake(name, |_| ()));
            timeout_at(by.into(), self.until_served(subject)).await.ok();
        }
        self.variables(subject)
    }

    /// In a full range only the lease's Services can get it ports, and they come in a moment.
    async fn until_served(&self, subject: &Subject) {
        loop {
            let changed = self.cluster.changed.notified();
            let is_unreadable = self.cluster.world().state(subject.lease).content().is_none();
            if is_unreadable || self.variables(subject).complete {
                return;
            }
            changed.await;
        }
    }

    fn variables(&self, subject: &Subject) -> Variables {
        pod::variables(subject, self.cluster.world().state(subject.lease), &self.policy)
    }

    /// Promises every entry a port. A status that only says where known ports go can wait.
    async fn prepare(&self, subject: &Subject, fresh: bool) -> Result<(), Error> {
        let is_urgent = |step: &Step| match step {
            Step::Adopt { .. } => true,
            Step::Report(old, new) => !old.status.promised().eq(new.status.promised()),
            _ => false,
        };
        let options = Options { fresh, pick_more: true, ..Options::default() };
        self.converge(&self.locks.lock(subject.lease).await, options, is_urgent).await.map(drop)
    }
}
