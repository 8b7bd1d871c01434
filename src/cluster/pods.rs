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
        variables::{PUBLIC_HOSTNAME, is_ours, references},
    },
    contract::{marks::VARIABLES_LABEL, proposal::is_host},
    rules::facts::{BarePod, NodeTrouble, PodVariables, Service},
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
    pub env: Option<Vec<Variable>>,
    command: Option<Vec<String>>,
    args: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct Variable {
    pub name: String,
    pub value: Option<String>,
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
    for Container { env, command, args } in spec.containers.iter().chain(&spec.init_containers) {
        let env = || env.iter().flatten();
        let port = |one: &Variable| Some((one.name.clone(), one.value.as_ref()?.parse().ok()?));
        found.ports.extend(env().filter(|one| is_ours(&one.name)).filter_map(port));
        let texts = env().flat_map(|one| &one.value).chain(command.iter().chain(args).flatten());
        let is_missed = |name: &&str| is_ours(name) && env().all(|one| one.name != *name);
        found
            .missed
            .extend(texts.flat_map(|text| references(text)).filter(is_missed).map(String::from));
    }
    found
}

impl Cluster {
    async fn pods(&self, namespace: &str, which: ListParams) -> Result<Vec<PodVariables>, Error> {
        let pods = call(self.api::<BarePod>(Some(namespace)).list(&which)).await?;
        Ok(pods.iter().filter(|pod| !pod.is_deleting()).map(variables).collect())
    }

    /// Those that were made from the same Manifest as the Service.
    pub async fn pods_of(&self, service: &Service) -> Result<Vec<PodVariables>, Error> {
        let labels = format!(
            "{SERVICE_LABEL}={},{VERSION_LABEL}={}",
            service.service(),
            service.manifest_version
        );
        self.pods(&service.namespace, ListParams::default().labels(&labels)).await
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
