//! The migration from 0.1.0 and 0.2.0, which kept promised ports in Services of their own, called
//! holds. To the rest of the operator, a hold is somebody else's Service.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use kube::{
    api::{ListParams, Patch},
    core::Request,
};
use serde_json::json;

use super::{
    Cluster,
    decode::{object::Object, service::ServiceSpec},
    error::{Error, call},
    write::at_version,
};
use crate::{
    akash::id::LeaseName,
    contract::{
        metadata::RECORD,
        resource::{Phase, Port, Status, summary},
    },
    model::objects::Service,
};

const TRIES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_secs(1)).with_max_times(10);

/// A new leader removes the holds before it reconciles, or it would report their ports as lost.
pub async fn remove_all(cluster: &Cluster) {
    if let Err(error) = (|| remove_remaining(cluster)).retry(TRIES).await {
        tracing::warn!(%error, "cannot remove the holds of an earlier release");
    }
}

async fn remove_remaining(cluster: &Cluster) -> Result<(), Error> {
    let namespace = &cluster.scope.work_namespace;
    if !cluster.world().services().any(|service| service.namespace == *namespace) {
        return Ok(());
    }
    let api = cluster.api::<Service>(Some(namespace));
    let mut services = call(api.list(&ListParams::default())).await?.items;
    // Newest first, because a bid's newest hold has the current list of its ports.
    services.sort_by_key(|service| std::cmp::Reverse(service.version()));
    for service in &services {
        if let Some(lease) = lease_of(service.name()) {
            restore_status(cluster, lease, service).await?;
            delete(cluster, service).await?;
        }
    }
    Ok(())
}

/// Holds were named `h-<lease>` and `h-<lease>-<number>`.
fn lease_of(name: &str) -> Option<LeaseName> {
    let rest = name.strip_prefix("h-")?;
    let (lease, number) = rest.split_once('-').unwrap_or((rest, "0"));
    number.parse::<u16>().ok().and(LeaseName::parse(lease))
}

/// All the ports of the hold's reservation, in their order.
fn recorded_ports(hold: &Object) -> Option<Vec<u16>> {
    let parse_port = |text: &str| text.parse().ok().filter(|port| *port != 0);
    let annotated = hold
        .annotation(RECORD)
        .and_then(|list| list.split_terminator(',').map(parse_port).collect());
    annotated.or_else(|| Some(hold.spec::<ServiceSpec>()?.node_ports().collect()))
}

/// A restore from backup drops a reservation's status, and the hold is then the only record.
async fn restore_status(cluster: &Cluster, lease: LeaseName, hold: &Object) -> Result<(), Error> {
    let reservation = cluster.world().state(lease).reservation().cloned();
    let Some(reservation) = reservation.filter(|found| found.status == Status::default()) else {
        return Ok(());
    };
    let Some(ports) = recorded_ports(hold).filter(|ports| !ports.is_empty()) else {
        return Ok(());
    };
    let status = Status {
        phase: Phase::Reserved,
        ports: ports.iter().map(|port| Port::new(*port, None)).collect(),
        summary: summary(&ports),
        ..Status::default()
    };
    cluster.write_status(&reservation, &status).await
}

/// When this returns, the apiserver has freed the hold's ports.
async fn delete(cluster: &Cluster, hold: &Object) -> Result<(), Error> {
    let build = |request: Request| request.delete(hold.name(), &at_version(hold.version()));
    cluster.learn::<Service>(hold);
    let reply = cluster.send_whole(hold.namespace(), build).await?;
    cluster.learn_deleted::<Service>(&hold.key(), hold.version(), &reply);
    let kept = cluster.world().services.get(&hold.key()).cloned();
    if let Some(kept) = kept.filter(|_| reply.is_deleting()) {
        // Somebody's finalizer keeps the hold. A change of type frees its ports all the same.
        let metadata = json!({"resourceVersion": reply.version().to_string()});
        let patch = Patch::Merge(json!({"metadata": metadata, "spec": {"type": "ClusterIP"}}));
        cluster.patch_ports(&kept, &patch).await?;
    }
    Ok(())
}
