//! Evicts pods so that they are made again with the right variables. Bare pods go one at a time,
//! as a drain can leave hundreds. Outdated ones go together: they are few, and of no use as they are.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;

use super::Controller;
use crate::{
    akash::id::LeaseName,
    cluster::Error,
    contract::reason::Reason,
    model::{
        pods::{NodeTrouble, PodVariables},
        report::Notice,
    },
    rules::evict::{
        bare::{BarePods, cause},
        outdated::{Key, Outdated},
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
    /// Runs until it is dropped, with `pause` before each round.
    pub async fn evict_pods(&self, pause: Duration) {
        let (mut evictions, mut waiting) = (BarePods::default(), HashMap::new());
        let mut outdated = Outdated::default();
        loop {
            tokio::time::sleep(pause).await;
            let mut round = Round::default();
            let first = self.evict_outdated(&mut outdated, &mut round).await;
            let evicted = first.and(self.evict_bare(&mut evictions, &mut round).await);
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
                self.cluster.edit(|world| {
                    world.update_and_wake(*name, |state| state.memory.eviction_waits = why)
                });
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
    async fn evict_bare(&self, evictions: &mut BarePods, round: &mut Round) -> Result<bool, Error> {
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
            self.evict(pod.lease, &pod.service, &found, &format!("without {variable}")).await?;
            return Ok(true);
        }
        Ok(false)
    }

    /// A service whose pod cannot be evicted keeps no other waiting.
    async fn evict_outdated(
        &self,
        outdated: &mut Outdated,
        round: &mut Round,
    ) -> Result<(), Error> {
        let (due, mut result) = (outdated.due(self.cluster.world().states(), &self.policy), Ok(()));
        for key in due {
            result = result.and(self.evict_outdated_of(&key, outdated, round).await);
        }
        result
    }

    async fn evict_outdated_of(
        &self,
        key @ (name, service): &Key,
        outdated: &mut Outdated,
        round: &mut Round,
    ) -> Result<(), Error> {
        let live = self.cluster.world().state(*name).service(service).cloned();
        let pods = self.cluster.pods_of(*name, service, live.as_deref()).await?;
        let installed = self.cluster.world().term.installed;
        for (pod, variable) in outdated.examine(key, &pods, installed) {
            if !self.must_wait(*name, pod.node.as_ref(), round).await? {
                self.require_webhook(*name).await?;
                let is_unset = pod.ips.contains(&(variable.clone(), None));
                let how = if is_unset { "without" } else { "with another" };
                self.evict(*name, service, pod, &format!("{how} {variable}")).await?;
            }
        }
        Ok(())
    }

    async fn require_webhook(&self, name: LeaseName) -> Result<(), Error> {
        let service = {
            let world = self.cluster.world();
            let state = world.state(name);
            state.services.iter().chain(&state.leased_ips).next().cloned()
        };
        let answers = self.cluster.webhook_answers(&*service.ok_or(Error::Outdated)?).await?;
        answers.then_some(()).ok_or(Error::Stuck("the webhook does not answer"))
    }

    async fn evict(
        &self,
        name: LeaseName,
        service: &str,
        pod: &PodVariables,
        made: &str,
    ) -> Result<(), Error> {
        // A clean stop waits for this, and no eviction follows it: the new pod needs a leader.
        let _permit = self.begin_write().ok_or(Error::Deposed)?;
        self.cluster.evict(name, pod).await?;
        self.metrics.evictions.inc();
        let message = format!("Evicted the pod {}, which was made {made}.", pod.name);
        let for_tenant = format!("{message} The next pod gets the right value.");
        self.events.tell_tenant(
            name,
            service,
            Some(&pod.name),
            &Notice::new(Reason::PodEvicted, for_tenant, false),
        );
        match self.cluster.world().state(name).reservation() {
            Some(about) => {
                self.events.publish(about, Notice::new(Reason::PodEvicted, message, false))
            }
            None => {
                tracing::info!(lease = %name, reason = Reason::PodEvicted.as_str(), "{message}")
            }
        }
        Ok(())
    }
}
