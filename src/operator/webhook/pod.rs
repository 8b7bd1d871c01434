//! The admission of a pod, which may come before anything else of its lease.

use std::time::Instant;

use backon::{ConstantBuilder, Retryable};
use tokio::time::timeout_at;

use super::service::catch_up;
use crate::{
    cluster::error::Error,
    model::deadlines,
    operator::controller::{
        Controller,
        converge::{Reach, converge},
    },
    rules::admit::{
        pod::{self, Variables},
        request::Subject,
    },
};

pub async fn admit(controller: &Controller, subject: &Subject, by: Instant) -> Variables {
    let (name, known) = (subject.lease, variables(controller, subject));
    if known.complete && controller.cluster.world().doubtful(name).next().is_none() {
        return known;
    }
    let fresh = catch_up(controller, name, by, |state| subject.is_known(state)).await;
    if controller.is_acting() && !subject.dry_run {
        let prepared = (|| prepare(controller, subject, fresh))
            .retry(ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times())
            .when(Error::may_pass);
        if let Err(error) = timeout_at(by.into(), prepared).await.unwrap_or(Err(Error::Timeout)) {
            tracing::warn!(%error, "cannot find a pod's ports");
        }
        // Whatever was left undone here, or cut short, is the controller's to finish.
        controller.cluster.edit(|world| world.update_and_wake(name, |_| ()));
        timeout_at(by.into(), until_served(controller, subject)).await.ok();
    }
    variables(controller, subject)
}

/// In a full range only the lease's Services can get it ports, and they come in a moment.
async fn until_served(controller: &Controller, subject: &Subject) {
    loop {
        let changed = controller.cluster.changed.notified();
        let is_unreadable = controller.cluster.world().state(subject.lease).content().is_none();
        if is_unreadable || variables(controller, subject).complete {
            return;
        }
        changed.await;
    }
}

fn variables(controller: &Controller, subject: &Subject) -> Variables {
    pod::variables(subject, controller.cluster.world().state(subject.lease), &controller.policy)
}

/// Promises every entry a port.
async fn prepare(controller: &Controller, subject: &Subject, fresh: bool) -> Result<(), Error> {
    converge(&controller.lock(subject.lease).await, Reach::Promises, fresh).await.map(drop)
}
