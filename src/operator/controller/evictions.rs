//! Evicts the pods that [`Evictions`] names, one at a time, so that they are made again with the
//! right variables.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;

use super::Controller;
use crate::{
    akash::id::LeaseName,
    cluster::Error,
    contract::reason::Reason,
    rules::{
        eviction::{Evictions, cause},
        facts::{NodeTrouble, PodVariables},
        report::Notice,
    },
};

/// What one look at the pods has found.
#[derive(Default)]
struct Round {
    nodes: HashMap<String, Option<NodeTrouble>>,
    /// The leases that have a pod which its node keeps from being evicted.
    waiting: HashMap<LeaseName, NodeTrouble>,
}

impl Controller {
    /// Runs until it is dropped, with `pause` before each eviction.
    pub async fn evict_pods(&self, pause: Duration) {
        let (mut evictions, mut waiting) = (Evictions::default(), HashMap::new());
        loop {
            tokio::time::sleep(pause).await;
            let mut round = Round::default();
            let evicted = match self.evict_bare(&mut evictions, &mut round).await {
                Ok(false) => self.evict_outdated(&mut evictions, &mut round).await,
                other => other,
            };
            if let Err(error) = &evicted {
                tracing::warn!(%error, "cannot evict a pod that lacks its variables");
            }
            // A round that ended early has not seen every pod.
            if !matches!(evicted, Ok(false)) {
                round.waiting = waiting.clone().into_iter().chain(round.waiting).collect();
            }
            let names = waiting.keys().chain(round.waiting.keys());
            for name in names.filter(|name| waiting.get(name) != round.waiting.get(name)) {
                let why = round.waiting.get(name).copied();
                self.cluster
                    .edit(|world| world.change(*name, |state| state.memory.eviction_waits = why));
            }
            waiting = round.waiting;
        }
    }

    async fn must_wait(
        &self,
        name: LeaseName,
        node: Option<&String>,
        round: &mut Round,
    ) -> Result<bool, Error> {
        let Some(node) = node else { return Ok(false) };
        let trouble = match round.nodes.get(node) {
            Some(known) => *known,
            None => self.cluster.node_trouble(node).await?,
        };
        round.nodes.insert(node.clone(), trouble);
        round.waiting.extend(trouble.map(|trouble| (name, trouble)));
        Ok(trouble.is_some())
    }

    /// Says whether there was one.
    async fn evict_bare(
        &self,
        evictions: &mut Evictions,
        round: &mut Round,
    ) -> Result<bool, Error> {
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
            if self.must_wait(pod.lease, evictions.nodes.get(&pod.uid), round).await? {
                continue;
            }
            let found = self.cluster.pod_variables(&pod).await?;
            let variable = cause(&pod, &found, self.cluster.world().state(pod.lease), &self.policy);
            let Some(variable) = variable else {
                evictions.spare(&pod);
                continue;
            };
            evictions.nodes.extend(found.node.clone().map(|node| (pod.uid.clone(), node)));
            if self.must_wait(pod.lease, found.node.as_ref(), round).await? {
                continue;
            }
            self.require_webhook(pod.lease).await?;
            evictions.attempt(&pod, self.cluster.world().state(pod.lease), Timestamp::now());
            self.evict(pod.lease, &found, &format!("without {variable}")).await?;
            return Ok(true);
        }
        Ok(false)
    }

    /// They come in no fixed order, so one that cannot be evicted keeps no other waiting for long.
    async fn evict_outdated(
        &self,
        evictions: &mut Evictions,
        round: &mut Round,
    ) -> Result<bool, Error> {
        let unexamined = evictions.unexamined(self.cluster.world().states(), &self.policy);
        for ((name, service), expected) in unexamined {
            let Some(live) = self.cluster.world().state(name).service(&service).cloned() else {
                continue;
            };
            let pods = self.cluster.pods_of(&live).await?;
            if let Some((pod, variable)) = evictions.examine((name, service), &expected, &pods)
                && !self.must_wait(name, pod.node.as_ref(), round).await?
            {
                self.require_webhook(name).await?;
                self.evict(name, pod, &format!("with another {variable}")).await?;
                return Ok(true);
            }
        }
        Ok(false)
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
