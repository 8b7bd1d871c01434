//! Evicts the pods that [`Evictions`] names, one at a time, so that they are made again with their
//! variables.

use std::time::Duration;

use jiff::Timestamp;

use super::Controller;
use crate::{
    cluster::Error,
    contract::reason::Reason,
    rules::{
        eviction::{Evictions, cause},
        facts::BarePod,
        status::Notice,
    },
};

impl Controller {
    /// Runs until it is dropped, with `pause` before each eviction.
    pub async fn evict_bare_pods(&self, pause: Duration) {
        let mut evictions = Evictions::default();
        loop {
            tokio::time::sleep(pause).await;
            if let Err(error) = self.evict_next(&mut evictions).await {
                tracing::warn!(%error, "cannot evict a pod that lacks its variables");
            }
        }
    }

    async fn evict_next(&self, evictions: &mut Evictions) -> Result<(), Error> {
        loop {
            let next = {
                let world = self.cluster.world();
                evictions.next(world.leases(), world.installed, Timestamp::now())
            };
            let Some(pod) = next else { return Ok(()) };
            let found = self.cluster.pod_variables(&pod).await?;
            let cause =
                cause(&pod, &found, self.cluster.world().lease(pod.lease), self.policy.pairing);
            match cause {
                Some(variable) => return self.evict(evictions, &pod, variable).await,
                None => evictions.spare(&pod),
            }
        }
    }

    async fn evict(
        &self,
        evictions: &mut Evictions,
        pod: &BarePod,
        variable: &str,
    ) -> Result<(), Error> {
        let lease = self.cluster.world().lease(pod.lease).clone();
        let Some((reservation, service)) = lease.reservation().zip(lease.services.first()) else {
            return Ok(());
        };
        if !self.cluster.webhook_answers(service).await? {
            return Err(Error::Stuck("the webhook does not answer"));
        }
        // A clean stop waits for this, and no eviction follows it: the new pod needs a leader.
        let _permit = self.begin_admission().ok_or(Error::Deposed)?;
        evictions.attempt(pod, &lease, Timestamp::now());
        self.cluster.evict(pod).await?;
        self.metrics.evictions.inc();
        let message = format!("Evicted the pod {}, which was made without {variable}.", pod.name);
        self.events.publish(reservation, Notice::new(Reason::PodEvicted, message, false));
        Ok(())
    }
}
