//! Reads and evicts leases' pods.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use k8s_openapi::api::{apps::v1 as apps, core::v1 as core};
use kube::{
    Api,
    api::{ApiResource, ListParams, PostParams},
};
use serde_json::{Value, json};

use super::{
    Cluster,
    decode::{
        Fact, SERVICE_LABEL,
        object::Object,
        pod::{Container, PodSpec},
    },
    error::{Error, call},
};
use crate::{
    akash::variables::PUBLIC_HOSTNAME,
    contract::proposal::is_host,
    model::pods::{Inspection, LeasePod, ReplicaCount},
};

/// The whole pod. `None` if it has ended or is being deleted.
async fn read(cluster: &Cluster, pod: &LeasePod) -> Result<Option<(Object, PodSpec)>, Error> {
    // A list, because RBAC does not let the operator `get` pods.
    let fields = format!("metadata.name={},{}", pod.name, LeasePod::FIELDS.unwrap_or_default());
    let api = cluster.api::<LeasePod>(Some(pod.lease.as_str()));
    let found = call(api.list(&ListParams::default().fields(&fields))).await?.items.pop();
    let found = found.filter(|found| found.uid() == pod.uid && !found.is_deleting());
    Ok(found.and_then(|found| found.spec().map(|spec| (found, spec))))
}

/// `None` if the ReplicaSet is gone.
async fn replica_count(
    cluster: &Cluster,
    pod: &LeasePod,
    replica_set: &str,
) -> Result<Option<ReplicaCount>, Error> {
    let resource = ApiResource::erase::<apps::ReplicaSet>(&());
    let api = Api::<Object>::namespaced_with(cluster.client.clone(), pod.lease.as_str(), &resource);
    let found = call(api.get_opt(replica_set)).await?;
    Ok(found.and_then(|found| {
        let status: apps::ReplicaSetStatus = found.status()?;
        Some(ReplicaCount { replicas: status.replicas.try_into().ok()?, written: found.touched? })
    }))
}

pub async fn inspect(cluster: &Cluster, pod: &LeasePod) -> Result<Inspection, Error> {
    let read_at = Timestamp::now();
    let Some((object, spec)) = read(cluster, pod).await? else {
        return Ok(Inspection { read_at, is_gone: true, ..Inspection::default() });
    };
    let manifest = cluster.world().state(pod.lease).manifest.clone();
    let needs = manifest.and_then(|manifest| manifest.needs.get(&pod.service).cloned());
    let told =
        |(_, container): (usize, &Container)| container.told(pod, &needs.unwrap_or_default());
    let told = spec.tenants_container(&object).map(told).unwrap_or_default();
    let replica_count = match pod.replica_set_to_ask(read_at) {
        Some(replica_set) => replica_count(cluster, pod, replica_set).await?,
        None => None,
    };
    Ok(Inspection { read_at, told, placement: spec.placement(), replica_count, is_gone: false })
}

/// The operator's variables in the pod whose value is a port.
pub async fn told_ports(cluster: &Cluster, pod: &LeasePod) -> Result<Vec<(String, u16)>, Error> {
    let Some((object, spec)) = read(cluster, pod).await? else {
        // The pod is gone but still cached. Refresh the lease's pods, or the next try would read
        // the same pod.
        cluster.get_all::<LeasePod>(pod.lease.as_str()).await?;
        return Err(Error::Outdated);
    };
    Ok(spec.tenants_container(&object).map(|(_, container)| container.ports()).unwrap_or_default())
}

/// The public hostname that the provider gives containers. A tenant can override its own, so this
/// returns the value that the most leases have.
pub async fn told_host(cluster: &Cluster) -> Result<Option<String>, Error> {
    let some = ListParams::default().labels(SERVICE_LABEL).limit(50);
    let host_of = |pod: &Object| {
        let spec: PodSpec = pod.spec()?;
        // The provider's own variables come last.
        let (name, host) = spec.tenants_container(pod)?.1.env().pop()?;
        (name == PUBLIC_HOSTNAME && is_host(host)).then(|| host.to_owned())
    };
    let mut leases = BTreeMap::<_, BTreeSet<_>>::new();
    for pod in call(cluster.api::<LeasePod>(None).list(&some)).await? {
        if let Some(host) = host_of(&pod) {
            leases.entry(host).or_default().insert(pod.namespace().to_owned());
        }
    }
    Ok(leases.into_iter().max_by_key(|(_, leases)| leases.len()).map(|(host, _)| host))
}

/// The eviction has a UID precondition, because a StatefulSet gives the pod's successor the same
/// name.
pub async fn evict(cluster: &Cluster, pod: &LeasePod) -> Result<(), Error> {
    let api = Api::<core::Pod>::namespaced(cluster.client.clone(), pod.lease.as_str());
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
