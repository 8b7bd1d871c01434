//! The steps that concern a lease's pods: reading a pod, evicting it, and telling the tenant why it
//! is not evicted.

use jiff::Timestamp;

use super::steps::LockedBid;
use crate::{
    cluster::{error::Error, pods, probe},
    contract::reason::Reason,
    model::{
        memory::PodMemory,
        pods::{LeasePod, Obstacle},
        report::Notice,
    },
    rules::reconcile::pods::{WrongPod, round_of},
};

fn remember(bid: &LockedBid, edit: impl FnOnce(&mut PodMemory)) {
    bid.controller.memory(bid.name, |memory| edit(memory.pods.get_or_insert_default()));
}

pub async fn inspect(bid: &LockedBid<'_>, pod: &LeasePod) -> Result<(), Error> {
    let inspection = pods::inspect(&bid.controller.cluster, pod).await?;
    remember(bid, |memory| drop(memory.inspections.insert(pod.uid.clone(), inspection)));
    Ok(())
}

/// Evicts the pod. A failed eviction is not an error, but is recorded as an [`Obstacle`], which the
/// condition and the tenant's Event then name.
pub async fn evict(bid: &LockedBid<'_>, wrong: &WrongPod) -> Result<(), Error> {
    let cluster = &bid.controller.cluster;
    let pod = &wrong.pod;
    let own_service = cluster.world().state(bid.name).services.first().cloned();
    if !probe::webhook_answers(cluster, own_service.as_deref()).await.unwrap_or(false) {
        remember(bid, |memory| memory.failure = Some((Obstacle::WebhookDown, Timestamp::now())));
        return Ok(());
    }
    // A clean stop waits for this permit, and no eviction starts once the stop has begun, because
    // the replacement pod's admission needs a leader.
    let _permit = bid.controller.begin_write().ok_or(Error::Deposed)?;
    // Record the attempt first, because the eviction may take effect even if the call fails.
    let round = round_of(pod, cluster.world().state(bid.name), Timestamp::now());
    remember(bid, |memory| drop(memory.rounds.insert(pod.service.clone(), round)));
    match pods::evict(cluster, pod).await {
        Ok(()) => announce(bid, wrong),
        Err(error) if error.is_stale() => return inspect(bid, pod).await,
        Err(error) => {
            tracing::warn!(%error, "cannot evict a pod");
            remember(bid, |memory| memory.failure = Some((Obstacle::Refused, Timestamp::now())));
            return Ok(());
        }
    }
    remember(bid, |memory| memory.inspections.entry(pod.uid.clone()).or_default().is_gone = true);
    Ok(())
}

fn announce(bid: &LockedBid, WrongPod { pod, variable, had_another }: &WrongPod) {
    let controller = bid.controller;
    controller.metrics.evictions.inc();
    let how = if *had_another { "with another" } else { "without" };
    let message = format!("Evicted the pod {}, which was made {how} {variable}.", pod.name);
    let for_tenant = format!("{message} The next pod gets the right value.");
    let notice = Notice::new(Reason::PodEvicted, for_tenant, false);
    controller.events.tell_tenant(bid.name, &pod.service, Some(&pod.name), &notice);
    let reservation = controller.cluster.world().state(bid.name).reservation().cloned();
    match reservation {
        Some(about) => controller.events.publish(&about, Notice { message, ..notice }),
        None => tracing::info!(reason = Reason::PodEvicted.as_str(), "{message}"),
    }
}

pub fn explain(bid: &LockedBid, wrong: &WrongPod, obstacle: Obstacle) {
    let pod = &wrong.pod;
    let notice = Notice::new(Reason::PodWithoutVariables, wrong.why_it_stays(obstacle), true);
    bid.controller.events.tell_tenant(bid.name, &pod.service, Some(&pod.name), &notice);
    remember(bid, |memory| {
        memory.explained.insert(pod.service.clone(), obstacle);
    });
}
