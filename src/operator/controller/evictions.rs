//! Evicts the pods that [`Evictions`] names, one at a time, so that they are made again with the
//! right variables.

use std::time::Duration;

use jiff::Timestamp;

use super::Controller;
use crate::{
    akash::id::LeaseName,
    cluster::Error,
    contract::reason::Reason,
    rules::{
        eviction::{Evictions, cause},
        facts::PodVariables,
        report::Notice,
    },
};

impl Controller {
    /// Runs until it is dropped, with `pause` before each eviction.
    pub async fn evict_pods(&self, pause: Duration) {
        let mut evictions = Evictions::default();
        loop {
            tokio::time::sleep(pause).await;
            let result = match self.evict_bare(&mut evictions).await {
                Ok(false) => self.evict_outdated(&mut evictions).await,
                other => other.map(drop),
            };
            if let Err(error) = result {
                tracing::warn!(%error, "cannot evict a pod that lacks its variables");
            }
        }
    }

    /// Says whether there was one.
    async fn evict_bare(&self, evictions: &mut Evictions) -> Result<bool, Error> {
        let candidates = {
            let world = self.cluster.world();
            evictions.candidates(
                world.states(),
                &self.policy,
                world.term.installed,
                Timestamp::now(),
            )
        };
        for pod in candidates {
            let found = self.cluster.pod_variables(&pod).await?;
            let variable = cause(&pod, &found, self.cluster.world().state(pod.lease), &self.policy);
            let Some(variable) = variable else {
                evictions.spare(&pod);
                continue;
            };
            self.require_webhook(pod.lease).await?;
            evictions.attempt(&pod, self.cluster.world().state(pod.lease), Timestamp::now());
            return self
                .evict(pod.lease, &found, &format!("without {variable}"))
                .await
                .map(|()| true);
        }
        Ok(false)
    }

    /// They come in no fixed order, so one that cannot be evicted keeps no other waiting for long.
    async fn evict_outdated(&self, evictions: &mut Evictions) -> Result<(), Error> {
        let unexamined = evictions.unexamined(self.cluster.world().states(), &self.policy);
        for ((name, service), expected) in unexamined {
            let Some(live) = self.cluster.world().state(name).service(&service).cloned() else {
                continue;
            };
            let pods = self.cluster.pods_of(&live).await?;
            if let Some((pod, variable)) = evictions.examine((name, service), &expected, &pods) {
                self.require_webhook(name).await?;
                return self.evict(name, pod, &format!("with another {variable}")).await;
            }
        }
        Ok(())
    }

    async fn require_webhook(&self, name: LeaseName) -> Result<(), Error> {
        let service = self.cluster.world().state(name).services.first().cloned();
        let service = service.ok_or(Error::Outdated)?;
        let answers = self.cluster.webhook_answers(&service).await?;
        answers.then_some(()).ok_or(Error::Stuck("the webhook does not answer"))
    }

    async fn evict(&self, name: LeaseName, pod: &PodVariables, made: &str) -> Result<(), Error> {
        // A clean stop waits for this, and no eviction follows it: the new pod needs a leader.
        let _permit = self.begin_write().ok_or(Error::Deposed)?;
        self.cluster.evict(name, pod).await?;
        self.metrics.evictions.inc();
        let message = format!("Evicted the pod {}, which was made {made}.", pod.name);
        let reservation = self.cluster.world().state(name).reservation().cloned();
        reservation.inspect(|about| {
            self.events.publish(about, Notice::new(Reason::PodEvicted, message, false))
        });
        Ok(())
    }
}
