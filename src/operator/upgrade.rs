//! Steers clear of the holds in which releases before 0.3.0 kept promised ports, and removes them.

use std::time::Duration;

use super::controller::Controller;
use crate::{
    akash::id::LeaseName,
    cluster::{error::Error, upgrade},
    contract::resource::READY,
    model::{deadlines, state::BidState},
};

const PAUSE: Duration = Duration::from_secs(1);
/// So many bids lose their holds before the order is looked at again.
const ROUND: usize = 100;

/// Whether a replica of an earlier release still counts on its holds.
fn is_waiting(state: &BidState) -> bool {
    state.manifest.is_none() && state.reservation().is_some_and(|r| r.status.phase.promises())
}

/// The lease's ports that a leader of 0.2.0 may put into a hold at any moment.
pub fn ports_in_doubt(controller: &Controller, name: LeaseName) -> Vec<u16> {
    let cluster = &controller.cluster;
    match cluster.leadership.is_led_by_0_2_0() {
        true => cluster.world().state(name).claims(),
        false => Vec::new(),
    }
}

/// Runs until it is dropped. `namespace` is the operator's own.
pub async fn sweep_holds(controller: &Controller, namespace: &str) {
    loop {
        if let Err(error) = sweep(controller, namespace).await {
            tracing::warn!(%error, "cannot remove the holds of an earlier release");
        }
        tokio::time::sleep(PAUSE).await;
    }
}

async fn sweep(controller: &Controller, namespace: &str) -> Result<(), Error> {
    // After a restore, the holds are the only record until the status has been written.
    let is_due = |(_, state): &(LeaseName, &BidState)| {
        state.holds.iter().any(|hold| !hold.node_ports().is_empty())
            && state.reservation().is_none_or(|found| found.status.condition(READY).is_some())
    };
    let with_order = |(name, state)| (is_waiting(state), name);
    let mut due =
        Vec::from_iter(controller.cluster.world().states().filter(is_due).map(with_order));
    due.sort_unstable();
    if due.last().is_some_and(|(waits, _)| *waits)
        && upgrade::has_old_pods(&controller.cluster, namespace).await?
    {
        due.retain(|(waits, _)| !waits);
    }
    let mut result = Ok(());
    for (_, name) in due.into_iter().take(ROUND) {
        let _lock = controller.lock(name).await;
        result = result.and(remove_holds(controller, name).await);
    }
    result
}

/// Only the leader may: an older one would make them again.
pub async fn remove_holds(controller: &Controller, name: LeaseName) -> Result<(), Error> {
    let holds = controller.cluster.world().state(name).holds.clone();
    for hold in holds {
        let (permit, cluster) =
            (controller.begin_write().ok_or(Error::Deposed)?, controller.cluster.clone());
        // A task of its own, as an admission may stop waiting for it.
        let removal = tokio::spawn(async move {
            // The watch shows the delete before the ports are free.
            cluster.edit(|world| world.refuse(&hold.node_ports(), deadlines::PORT_WRITE));
            let result = upgrade::delete_hold(&cluster, &hold).await;
            cluster.edit(|world| world.refuse(&hold.node_ports(), Duration::ZERO));
            drop(permit);
            result
        });
        removal.await.map_err(|_| Error::Timeout)??;
    }
    Ok(())
}
