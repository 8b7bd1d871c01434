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
            let persist = (|| self.preempt_for(count))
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

    /// A promise is withdrawn only on the apiserver's word that there is no room.
    async fn preempt_for(&self, count: usize) -> Result<(), Error> {
        let mut taken = self.cluster.taken_ports().await?;
        let victims = {
            let world = self.cluster.world();
            let range = world
                .cluster_range
                .as_ref()
                .ok_or(Error::Stuck("the cluster's range is not known yet"))?;
            // A hold may have been made since the list, or be about to be.
            taken.extend(
                world.states().flat_map(|(_, state)| [state.held(), state.claims()].concat()),
            );
            let room = range.size() - taken.iter().filter(|port| range.contains(**port)).count();
            preempt::victims(world.states(), count.saturating_sub(room))
        };
        let preempted = stream::iter(victims).map(|name| self.preempt(name));
        preempted.buffer_unordered(WORKERS).collect::<Vec<_>>().await.into_iter().collect()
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
