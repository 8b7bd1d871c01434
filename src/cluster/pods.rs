//! Reads and evicts leases' pods. Of a pod's text, only what concerns our variables is kept.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1 as core;
use kube::{
    Api,
    api::{ListParams, PostParams},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Cluster, Error, MANAGER, call,
    object::Object,
    views::{SERVICE_LABEL, VERSION_LABEL},
};
use crate::{
    akash::{
        id::LeaseName,
        variables::{
            DEFAULTS, HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME, is_ip, is_ours, is_true, references,
            shell_references,
        },
    },
    contract::{
        marks::{IP_VARIABLES, VARIABLES_LABEL},
        proposal::is_host,
    },
    model::{
        objects::Service,
        pods::{BarePod, NodeTrouble, PodVariables},
    },
};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodSpec {
    pub containers: Vec<Container>,
    #[serde(default)]
    pub init_containers: Vec<Container>,
    node_name: Option<String>,
}

#[derive(Deserialize)]
pub struct Container {
    env: Option<Vec<Variable>>,
    command: Option<Vec<String>>,
    args: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct Variable {
    pub name: String,
    value: Option<String>,
}

impl Container {
    pub fn env(&self) -> &[Variable] {
        self.env.as_deref().unwrap_or_default()
    }

    pub fn sets(&self, name: &str) -> bool {
        self.env().iter().any(|one| one.name == name)
    }

    /// The last of a name counts.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.env().iter().rfind(|one| one.name == name)?.value.as_deref()
    }

    /// Whether the tenant's values of our variables are only for providers without the operator.
    pub fn has_defaults(&self) -> bool {
        self.value(DEFAULTS).is_some_and(is_true)
    }

    /// Wherever it could refer to a variable.
    fn texts(&self) -> impl Iterator<Item = &String> {
        let command_line = self.command.iter().chain(&self.args).flatten();
        self.env().iter().flat_map(|one| &one.value).chain(command_line)
    }

    /// The names of ours that it has a default for. A program may read those without a reference.
    fn defaults(&self) -> impl Iterator<Item = &str> {
        let has_defaults = self.has_defaults();
        let names = self.env().iter().filter(move |_| has_defaults).map(|one| &*one.name);
        names.filter(|name| is_ours(name) && !name.starts_with(LISTEN_PREFIX))
    }
}

fn variables(pod: &Object) -> PodVariables {
    let spec = pod.spec::<PodSpec>().unwrap_or_default();
    let mut found = PodVariables {
        name: pod.name().to_owned(),
        uid: pod.uid().to_owned(),
        created: pod.created(),
        is_complete: pod.label(VARIABLES_LABEL).is_some(),
        is_managed: pod.has_controller(),
        node: spec.node_name.clone(),
        ..PodVariables::default()
    };
    let added = Vec::from_iter(pod.annotation(IP_VARIABLES).unwrap_or_default().split(','));
    for container in spec.containers.iter().chain(&spec.init_containers) {
        let port = |one: &Variable| Some((one.name.clone(), one.value.as_ref()?.parse().ok()?));
        found
            .ports
            .extend(container.env().iter().filter(|one| is_ours(&one.name)).filter_map(port));

        let referred = || container.texts().flat_map(|text| references(text));
        let unset = referred().filter(|name| is_ours(name) && !container.sets(name));
        let is_right_host = container.value(HOST) == container.value(PUBLIC_HOSTNAME);
        let defaults = || container.defaults().filter(|name| !added.contains(name));
        let unreplaced = defaults().filter(|name| *name != HOST || !is_right_host);
        found.missed.extend(unset.chain(unreplaced).filter(|name| !is_ip(name)).map(String::from));

        // A first pod never has an IP, so a shell's reference counts too.
        let used = referred().chain(container.texts().flat_map(|text| shell_references(text)));
        let left_to_us = |name: &&str| !container.sets(name) || added.contains(name);
        let ips = BTreeSet::from_iter(
            used.filter(left_to_us).chain(defaults()).filter(|name| is_ip(name)),
        );
        let with_ip =
            |name: &str| (name.to_owned(), container.value(name).and_then(|ip| ip.parse().ok()));
        found.ips.extend(ips.into_iter().map(with_ip));
    }
    found
}

impl Cluster {
    async fn pods(&self, namespace: &str, which: ListParams) -> Result<Vec<PodVariables>, Error> {
        let pods = call(self.api::<BarePod>(Some(namespace)).list(&which)).await?;
        Ok(pods.iter().filter(|pod| !pod.is_deleting()).map(variables).collect())
    }

    /// Those of one service. With `live`, only those that were made from the same Manifest as that.
    pub async fn pods_of(
        &self,
        lease: LeaseName,
        service: &str,
        live: Option<&Service>,
    ) -> Result<Vec<PodVariables>, Error> {
        let mut labels = format!("{SERVICE_LABEL}={service}");
        labels.extend(live.map(|live| format!(",{VERSION_LABEL}={}", live.manifest_version)));
        self.pods(lease.as_str(), ListParams::default().labels(&labels)).await
    }

    /// The host that the provider tells containers. A tenant can set its own, so most leases decide.
    pub async fn told_host(&self) -> Result<Option<String>, Error> {
        let some = ListParams::default().labels(SERVICE_LABEL).limit(100);
        let mut leases = BTreeMap::<_, BTreeSet<_>>::new();
        for pod in call(self.api::<BarePod>(None).list(&some)).await? {
            // The provider's own variables come last.
            let last = pod.spec::<PodSpec>().and_then(|mut spec| spec.containers.pop()?.env?.pop());
            if let Some(host) =
                last.filter(|last| last.name == PUBLIC_HOSTNAME).and_then(|last| last.value)
            {
                leases.entry(host).or_default().insert(pod.namespace().to_owned());
            }
        }
        let most = leases
            .into_iter()
            .filter(|(host, _)| is_host(host))
            .max_by_key(|(_, leases)| leases.len());
        Ok(most.map(|(host, _)| host))
    }

    /// Whether a replica that needs holds still runs, by the chart's labels.
    pub async fn has_old_pods(&self, namespace: &str) -> Result<bool, Error> {
        let labels =
            format!("app.kubernetes.io/name={MANAGER},app.kubernetes.io/version in (0.1.0,0.2.0)");
        let old = ListParams::default().labels(&labels).fields("status.phase=Running");
        Ok(!call(self.api::<BarePod>(Some(namespace)).list(&old)).await?.items.is_empty())
    }

    /// One that is gone has none.
    pub async fn pod_variables(&self, pod: &BarePod) -> Result<PodVariables, Error> {
        let which = ListParams::default().fields(&format!("metadata.name={}", pod.name));
        let pods = self.pods(pod.lease.as_str(), which).await?;
        Ok(pods.into_iter().find(|found| found.uid == pod.uid).unwrap_or_default())
    }

    /// One that is gone counts as not Ready.
    pub async fn node_trouble(&self, name: &str) -> Result<Option<NodeTrouble>, Error> {
        let node = call(Api::<core::Node>::all(self.client.clone()).get_opt(name)).await?;
        let core::Node { spec, status, .. } = node.unwrap_or_default();
        let mut conditions = status.and_then(|status| status.conditions).into_iter().flatten();
        Ok(if spec.is_some_and(|spec| spec.unschedulable == Some(true)) {
            Some(NodeTrouble::Cordoned)
        } else {
            let is_ready = conditions.any(|one| one.type_ == "Ready" && one.status == "True");
            (!is_ready).then_some(NodeTrouble::NotReady)
        })
    }

    /// Only this very pod: a StatefulSet gives its successor the same name.
    pub async fn evict(&self, lease: LeaseName, pod: &PodVariables) -> Result<(), Error> {
        let api = Api::<core::Pod>::namespaced(self.client.clone(), lease.as_str());
        let eviction = json!({
            "apiVersion": "policy/v1",
            "kind": "Eviction",
            "metadata": {"name": pod.name},
            "deleteOptions": {"preconditions": {"uid": pod.uid}},
        });
        let params = PostParams::default();
        call(api.create_subresource::<_, Value>("eviction", &pod.name, &params, &eviction))
            .await
            .map(drop)
    }
}
