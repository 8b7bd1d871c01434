//! Evicts pods so that they are made again with the right variables. Bare pods go one at a time,
//! as a drain can leave hundreds. Outdated ones go together: they are few, and of no use as they are.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;

use super::controller::Controller;
use crate::{
    akash::id::LeaseName,
    cluster::{Cluster, error::Error, pods, probe},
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

struct Evictor<'a> {
    controller: &'a Controller,
    cluster: &'a Cluster,
    bare: BarePods,
    outdated: Outdated,
    /// Those that this round has asked about.
    nodes: HashMap<String, Option<NodeTrouble>>,
    /// The leases that have a pod which its node keeps from being evicted.
    waiting: HashMap<LeaseName, NodeTrouble>,
}

/// Runs until it is dropped, with `pause` before each round.
pub async fn run(controller: &Controller, pause: Duration) {
    let (bare, outdated, nodes, waiting) = Default::default();
    let mut evictor =
        Evictor { controller, cluster: &controller.cluster, bare, outdated, nodes, waiting };
    loop {
        tokio::time::sleep(pause).await;
        evictor.round().await;
    }
}

impl Evictor<'_> {
    async fn round(&mut self) {
        let before = std::mem::take(&mut self.waiting);
        self.nodes.clear();
        let evicted = self.evict_outdated().await.and(self.evict_bare().await);
        if let Err(error) = &evicted
            && !matches!(error, Error::NoService)
        {
            tracing::warn!(%error, "cannot evict a pod that lacks its variables");
        }
        // A round that ended early has not seen every pod.
        if !matches!(evicted, Ok(false)) {
            self.waiting = before.clone().into_iter().chain(self.waiting.drain()).collect();
        }
        let names = before.keys().chain(self.waiting.keys());
        for name in names.filter(|name| before.get(name) != self.waiting.get(name)) {
            let why = self.waiting.get(name).copied();
            self.cluster.edit(|world| {
                world.update_and_wake(*name, |state| state.memory.eviction_waits = why)
            });
        }
    }

    async fn must_wait(&mut self, name: LeaseName, node: Option<String>) -> Result<bool, Error> {
        let Some(node) = node else { return Ok(false) };
        let trouble = match self.nodes.get(&node) {
            Some(known) => *known,
            None => pods::node_trouble(self.cluster, &node).await?,
        };
        self.nodes.insert(node, trouble);
        self.waiting.extend(trouble.map(|trouble| (name, trouble)));
        Ok(trouble.is_some())
    }

    /// Says whether there was one.
    async fn evict_bare(&mut self) -> Result<bool, Error> {
        let candidates = {
            let world = self.cluster.world();
            self.bare.candidates(
                world.states(),
                &self.controller.policy,
                world.term.installed,
                Timestamp::now(),
            )
        };
        for pod in candidates {
            if self.must_wait(pod.lease, self.bare.nodes.get(&pod.uid).cloned()).await? {
                continue;
            }
            let found = pods::read_bare(self.cluster, &pod).await?;
            let variable =
                cause(&pod, &found, self.cluster.world().state(pod.lease), &self.controller.policy);
            let Some(variable) = variable else {
                self.bare.spare(&pod);
                continue;
            };
            self.bare.nodes.extend(found.node.clone().map(|node| (pod.uid.clone(), node)));
            if self.must_wait(pod.lease, found.node.clone()).await? {
                continue;
            }
            self.require_webhook(pod.lease).await?;
            self.bare.attempt(&pod, self.cluster.world().state(pod.lease), Timestamp::now());
            self.evict(pod.lease, &pod.service, &found, &format!("without {variable}")).await?;
            return Ok(true);
        }
        Ok(false)
    }

    /// A service whose pod cannot be evicted keeps no other waiting.
    async fn evict_outdated(&mut self) -> Result<(), Error> {
        let (due, mut result) =
            (self.outdated.due(self.cluster.world().states(), &self.controller.policy), Ok(()));
        for key in due {
            result = result.and(self.evict_outdated_of(&key).await);
        }
        result
    }

    async fn evict_outdated_of(&mut self, key @ (name, service): &Key) -> Result<(), Error> {
        let live = self.cluster.world().state(*name).service(service).cloned();
        let pods = pods::of_service(self.cluster, *name, service, live.as_deref()).await?;
        let installed = self.cluster.world().term.installed;
        for (pod, variable) in self.outdated.examine(key, &pods, installed) {
            if !self.must_wait(*name, pod.node.clone()).await? {
                self.require_webhook(*name).await?;
                let is_unset = pod.ips.contains(&(variable.clone(), None));
                let how = if is_unset { "without" } else { "with another" };
                self.evict(*name, service, pod, &format!("{how} {variable}")).await?;
            }
        }
        Ok(())
    }

    /// It is asked through the lease's own Service, or for a lease with no NodePort through another's.
    async fn require_webhook(&self, name: LeaseName) -> Result<(), Error> {
        let service = {
            let world = self.cluster.world();
            let states =
                std::iter::once(world.state(name)).chain(world.states().map(|(_, state)| state));
            let mut live = states.filter(|state| state.has_live_namespace());
            live.find_map(|state| state.services.iter().chain(&state.leased_ips).next()).cloned()
        };
        let answers =
            probe::webhook_answers(self.cluster, &*service.ok_or(Error::NoService)?).await?;
        answers.then_some(()).ok_or(Error::WebhookDown)
    }

    async fn evict(
        &self,
        name: LeaseName,
        service: &str,
        pod: &PodVariables,
        made: &str,
    ) -> Result<(), Error> {
        // A clean stop waits for this, and no eviction follows it: the new pod needs a leader.
        let _permit = self.controller.begin_write().ok_or(Error::Deposed)?;
        pods::evict(self.cluster, name, pod).await?;
        self.controller.metrics.evictions.inc();
        let message = format!("Evicted the pod {}, which was made {made}.", pod.name);
        let for_tenant = format!("{message} The next pod gets the right value.");
        self.controller.events.tell_tenant(
            name,
            service,
            Some(&pod.name),
            &Notice::new(Reason::PodEvicted, for_tenant, false),
        );
        match self.cluster.world().state(name).reservation() {
            Some(about) => self
                .controller
                .events
                .publish(about, Notice::new(Reason::PodEvicted, message, false)),
            None => {
                tracing::info!(lease = %name, reason = Reason::PodEvicted.as_str(), "{message}")
            }
        }
        Ok(())
    }
}
