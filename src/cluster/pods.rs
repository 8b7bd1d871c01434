//! Reads and evicts leases' pods. Of a pod's text, only what concerns our variables is kept.

use k8s_openapi::api::core::v1 as core;
use kube::{
    Api,
    api::{ListParams, PostParams},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Cluster, Error, call, object::Object, views::SERVICE_LABEL};
use crate::{
    akash::{
        id::LeaseName,
        variables::{is_ours, references},
    },
    rules::facts::{BarePod, PodVariables},
};

/// A service's pods are alike, so a few say all.
const SAMPLE: u32 = 10;

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodSpec {
    pub containers: Vec<Container>,
    #[serde(default)]
    pub init_containers: Vec<Container>,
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
    let mut found = PodVariables { is_managed: pod.has_controller(), ..PodVariables::default() };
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
    async fn pods(&self, lease: LeaseName, which: ListParams) -> Result<Vec<PodVariables>, Error> {
        let pods = call(self.api::<BarePod>(Some(lease.as_str())).list(&which)).await?;
        Ok(pods.iter().map(variables).collect())
    }

    /// The port variables that a service's pods have.
    pub async fn told_to_pods(
        &self,
        lease: LeaseName,
        service: &str,
    ) -> Result<Vec<(String, u16)>, Error> {
        let which =
            ListParams::default().labels(&format!("{SERVICE_LABEL}={service}")).limit(SAMPLE);
        Ok(self.pods(lease, which).await?.into_iter().flat_map(|pod| pod.ports).collect())
    }

    /// One that is gone has none.
    pub async fn pod_variables(&self, pod: &BarePod) -> Result<PodVariables, Error> {
        let which = ListParams::default().fields(&format!("metadata.name={}", pod.name));
        Ok(self.pods(pod.lease, which).await?.pop().unwrap_or_default())
    }

    /// Only this very pod: a StatefulSet gives its successor the same name.
    pub async fn evict(&self, pod: &BarePod) -> Result<(), Error> {
        let api = Api::<core::Pod>::namespaced(self.client.clone(), pod.lease.as_str());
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
