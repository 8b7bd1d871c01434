//! Reads and evicts leases' pods.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1 as core;
use kube::{
    Api,
    api::{ListParams, PostParams},
};
use serde_json::{Value, json};

use super::{
    Cluster,
    decode::{
        SERVICE_LABEL, VERSION_LABEL,
        pod::{PodSpec, variables},
    },
    error::{Error, call},
};
use crate::{
    akash::{id::LeaseName, variables::PUBLIC_HOSTNAME},
    contract::proposal::is_host,
    model::{
        objects::Service,
        pods::{BarePod, NodeTrouble, PodVariables},
    },
};

async fn pods(
    cluster: &Cluster,
    namespace: &str,
    which: ListParams,
) -> Result<Vec<PodVariables>, Error> {
    let pods = call(cluster.api::<BarePod>(Some(namespace)).list(&which)).await?;
    Ok(pods.iter().filter(|pod| !pod.is_deleting()).map(variables).collect())
}

/// Those of one service. With `live`, only those that were made from the same Manifest as that.
pub async fn of_service(
    cluster: &Cluster,
    lease: LeaseName,
    service: &str,
    live: Option<&Service>,
) -> Result<Vec<PodVariables>, Error> {
    let mut labels = format!("{SERVICE_LABEL}={service}");
    labels.extend(live.map(|live| format!(",{VERSION_LABEL}={}", live.manifest_version)));
    pods(cluster, lease.as_str(), ListParams::default().labels(&labels)).await
}

/// The host that the provider tells containers. A tenant can set its own, so most leases decide.
pub async fn told_host(cluster: &Cluster) -> Result<Option<String>, Error> {
    let some = ListParams::default().labels(SERVICE_LABEL).limit(100);
    let mut leases = BTreeMap::<_, BTreeSet<_>>::new();
    for pod in call(cluster.api::<BarePod>(None).list(&some)).await? {
        // The provider's own variables come last.
        let last = pod.spec::<PodSpec>().and_then(|mut spec| spec.containers.pop()?.env?.pop());
        if let Some(host) =
            last.filter(|last| last.name == PUBLIC_HOSTNAME).and_then(|last| last.value)
        {
            leases.entry(host).or_default().insert(pod.namespace().to_owned());
        }
    }
    let most =
        leases.into_iter().filter(|(host, _)| is_host(host)).max_by_key(|(_, leases)| leases.len());
    Ok(most.map(|(host, _)| host))
}

/// One that is gone has none.
pub async fn read_bare(cluster: &Cluster, pod: &BarePod) -> Result<PodVariables, Error> {
    let which = ListParams::default().fields(&format!("metadata.name={}", pod.name));
    let pods = pods(cluster, pod.lease.as_str(), which).await?;
    Ok(pods.into_iter().find(|found| found.uid == pod.uid).unwrap_or_default())
}

/// One that is gone counts as not Ready.
pub async fn node_trouble(cluster: &Cluster, name: &str) -> Result<Option<NodeTrouble>, Error> {
    let node = call(Api::<core::Node>::all(cluster.client.clone()).get_opt(name)).await?;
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
pub async fn evict(cluster: &Cluster, lease: LeaseName, pod: &PodVariables) -> Result<(), Error> {
    let api = Api::<core::Pod>::namespaced(cluster.client.clone(), lease.as_str());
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
