//! Sees to it that the apiserver has ports to choose from for a lease, at the cost of open bids.

use std::time::{Duration, Instant};

use backon::{ConstantBuilder, Retryable};
use futures::{StreamExt, stream};
use jiff::Timestamp;
use tokio::time::timeout_at;

use super::{Controller, WORKERS};
use crate::{
    akash::id::LeaseName,
    cluster::Error,
    rules::{
        hand_over::{
            deadlines,
            fence::{Kind, Write},
        },
        preempt, status,
        time::{later, span},
    },
    world::store::key,
};

/// How often a dry run that fails is tried again.
const RETRIES: usize = 8;

impl Controller {
    fn set_aside(&self, write: &Write, count: usize, time: Duration) {
        let (service, until) =
            (key(&write.namespace, &write.name), later(Timestamp::now(), span(time)));
        self.cluster.edit(|world| world.set_aside(service, count, until));
    }

    /// Sets `count` ports aside for a write, and says whether open bids may have to give way to it.
    pub(super) fn ask_for_room(&self, write: &Write, count: usize) -> bool {
        self.set_aside(write, count, deadlines::ADMISSION);
        let world = self.cluster.world();
        world.room() < world.ledger().set_aside + preempt::MARGIN
            && world.states().any(|(_, state)| preempt::yields(state) > 0)
    }

    /// For a write that is alone at the fence, or needs no more than is free. If it fails, or
    /// is not done by `by`, the write goes on all the same.
    pub(super) async fn make_room(&self, write: &Write, count: usize, by: Instant) {
        let patience = self.ticket(Kind::Both, write.clone(), by).patience();
        if self.ask_for_room(write, count) {
            let lands_by = later(Timestamp::now(), span(by - Instant::now() + patience));
            let persist = (|| self.preempt_for(count, lands_by))
                .retry(ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times())
                .when(Error::may_pass)
                .notify(|error, _| tracing::debug!(%error, "cannot take ports from open bids"));
            if let Err(error) = timeout_at(by.into(), persist).await.unwrap_or(Err(Error::Timeout))
            {
                tracing::warn!(lease = write.namespace, %error, "cannot make room for a Service");
            }
        }
        self.set_aside(write, count, patience);
    }

    /// A promise is withdrawn only on the apiserver's word that there is no room. The write may
    /// take its ports as late as `lands_by`.
    async fn preempt_for(&self, count: usize, lands_by: Timestamp) -> Result<(), Error> {
        let range = self.cluster.world().cluster_range.clone();
        let range = range.ok_or(Error::Stuck("the cluster's range is not known yet"))?;
        let taken = self.cluster.taken_ports().await?;
        let unused = range.ports().filter(|port| !taken.contains(port));
        let mut free = self.cluster.world().unclaimed(unused);
        let refused = self.refused_among(&free).await;
        free.retain(|port| !refused.contains(port));

        let victims = self.cluster.edit(|world| {
            // Or a bid could pick the last free port, and leave one of these to the write.
            refused.iter().for_each(|port| world.quarantine(*port, lands_by));
            // A hold may have been made since the list, or be about to be.
            preempt::victims(world.states(), count.saturating_sub(world.unclaimed(free).len()))
        });
        let preempted = stream::iter(victims).map(|name| self.preempt(name));
        preempted.buffer_unordered(WORKERS).collect::<Vec<_>>().await.into_iter().collect()
    }

    /// If the apiserver will not say, the rest count as free: room must be made all the same.
    async fn refused_among(&self, mut ports: &[u16]) -> Vec<u16> {
        let mut refused = Vec::new();
        while !ports.is_empty() {
            let pauses =
                ConstantBuilder::new().with_delay(deadlines::RETRY).with_max_times(RETRIES);
            let asked = (|| self.cluster.first_refused(ports)).retry(pauses).when(Error::may_pass);
            let first = asked.await.inspect_err(|error| {
                tracing::warn!(%error, "cannot ask the apiserver which ports are free");
            });
            let Ok(Some(port)) = first else { break };
            refused.push(port);
            ports = ports.split(|other| *other == port).nth(1).unwrap_or_default();
        }
        refused
    }

    /// The ports leave the status before their holds go.
    async fn preempt(&self, name: LeaseName) -> Result<(), Error> {
        let lock = self.locks.lock(name).await;
        // Whatever is cut short here is the controller's to finish.
        self.cluster.edit(|world| world.change(name, |_| ()));
        self.cluster.refresh(name).await?;
        let state = self.cluster.world().state(name).clone();
        let reservation = state.reservation().filter(|_| preempt::yields(&state) > 0);
        let reservation = reservation.ok_or(Error::Outdated)?;
        self.report(
            &lock,
            reservation,
            status::preempted(reservation, &state.held(), Timestamp::now()),
        )
        .await?;
        for hold in &state.holds {
            self.write(&lock, self.cluster.delete_hold(hold)).await?;
        }
        Ok(())
    }
}
