//! What must hold before the operator starts. Each failure says what to do about it.

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use k8s_openapi::api::core::v1 as core;
use kube::{
    Api, ResourceExt,
    api::{ListParams, ObjectMeta},
};

use super::{Cluster, error::call, probe, write::post_params};
use crate::model::objects::Reservation;

pub async fn run(cluster: &Cluster) -> Result<()> {
    // Accept any version from the apiserver's watch cache, because a consistent read can take 100
    // ms.
    let none = ListParams::default().fields("metadata.name=none").match_any();
    match call(cluster.api::<Reservation>(None).list(&none)).await {
        Err(error) if error.code() == Some(404) => bail!(
            "the PortReservation CRD is not installed: \
             run `akash-port-operator crd | kubectl apply -f -`"
        ),
        other => other.context("cannot list PortReservations")?,
    };
    let installed = ensure_work_namespace(cluster).await?;
    cluster.edit(|world| world.term.installed = installed);
    let range = &cluster.scope.range;
    match probe::learn_range(cluster).await {
        Ok(allowed) if !allowed.covers(range) => bail!(
            "--port-range {range} is not within this cluster's NodePort range, {allowed}: \
             choose a range inside it, or widen kube-apiserver's --service-node-port-range"
        ),
        // Start even if the range could not be learnt, because live leases need the operator.
        // `probe::keep_range` asks again.
        _ => Ok(()),
    }
}

/// Creates the work namespace if it is missing, and returns its creation time.
async fn ensure_work_namespace(cluster: &Cluster) -> Result<Timestamp> {
    let api = Api::<core::Namespace>::all(cluster.client.clone());
    let name = &cluster.scope.work_namespace;
    let found = call(api.get_opt(name))
        .await
        .with_context(|| format!("cannot read the namespace {name}"))?;
    if let Some(made) = found.and_then(|namespace| namespace.creation_timestamp()) {
        return Ok(made.0);
    }
    let metadata = ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() };
    match call(api.create(&post_params(), &core::Namespace { metadata, ..Default::default() }))
        .await
    {
        Err(error) if error.code() != Some(409) => Err(error).context(format!(
            "the namespace {name} is missing: run `kubectl create namespace {name}`"
        )),
        _ => Ok(Timestamp::now()),
    }
}
