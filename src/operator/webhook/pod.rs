//! The admission of a pod, which may arrive before the cache has any other object of the pod's
//! lease.

use std::time::Instant;

use jiff::Timestamp;
use tokio::time::timeout_at;

use super::{deadline::insist, service::catch_up};
use crate::{
    cluster::error::Error,
    operator::controller::{
        Controller,
        converge::{Reach, converge},
    },
    rules::admit::{
        pod::{Addresses, Variables},
        request::Subject,
    },
    world::World,
};

pub async fn admit(controller: &Controller, subject: &Subject, by: Instant) -> Variables {
    let name = subject.lease;
    let known = variables(controller, subject);
    let is_beyond_doubt = |world: &World| {
        subject.is_known(world.state(name)) && world.doubtful(name).next().is_none()
    };
    if known.complete && is_beyond_doubt(&controller.cluster.world()) {
        return known;
    }
    let fresh = catch_up(controller, name, by, |state| subject.is_known(state)).await;
    if controller.is_acting() && !subject.dry_run {
        if let Err(error) = insist(by, || prepare(controller, subject, fresh)).await {
            tracing::warn!(%error, "cannot find a pod's ports");
        }
        // Queue the lease, so that the controller takes any step that `prepare` skipped or had no
        // time for.
        controller.cluster.edit(|world| world.update_and_wake(name, |_| ()));
        timeout_at(by.into(), until_served(controller, subject)).await.ok();
    }
    variables(controller, subject)
}

/// Waits until all of the pod's ports are known. If the range is full, the lease can get ports only
/// when its Services are admitted, and the provider is about to create those Services.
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
    let world = controller.cluster.world();
    let state = world.state(subject.lease);
    if !subject.is_known(state) && !state.lacks_manifest() {
        return Variables::default();
    }
    let offers = controller.policy.offers;
    Addresses::of(state, offers, &world.nodes, Timestamp::now()).variables(&subject.service)
}

/// Promises every entry a port.
async fn prepare(controller: &Controller, subject: &Subject, fresh: bool) -> Result<(), Error> {
    converge(&controller.lock(subject.lease).await, Reach::Promises, fresh).await.map(drop)
}
