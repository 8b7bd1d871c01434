//! Releases before 0.3.0 kept promised ports in Services of their own, called holds.

use kube::{
    api::{ListParams, Patch},
    core::Request,
};
use serde_json::json;

use super::{
    Cluster, MANAGER,
    decode::{object::Object, service::ServiceSpec},
    error::{Error, call},
    scope::Scope,
    write::at_version,
};
use crate::{
    akash::id::LeaseName,
    contract::marks::RECORD,
    model::{
        objects::{Role, Service},
        pods::BarePod,
    },
    world::store::key,
};

/// `None` unless it is one. They were named `h-<lease>` and `h-<lease>-<number>`.
pub(super) fn hold(object: &Object, spec: &ServiceSpec, scope: &Scope) -> Option<Role> {
    let rest =
        object.name().strip_prefix("h-").filter(|_| object.namespace() == scope.work_namespace)?;
    let (lease, number) = rest.split_once('-').unwrap_or((rest, "0"));
    let lease = number.parse::<u16>().ok().and(LeaseName::parse(lease))?;
    let port = |text: &str| text.parse().ok().filter(|port| *port != 0);
    let record =
        object.annotation(RECORD).and_then(|list| list.split_terminator(',').map(port).collect());
    Some(Role::Hold { lease, record: record.unwrap_or_else(|| spec.node_ports().collect()) })
}

/// When this returns, the apiserver has freed the hold's ports.
pub async fn delete_hold(cluster: &Cluster, hold: &Service) -> Result<(), Error> {
    let delete = |request: Request| request.delete(&hold.name, &at_version(hold.version));
    let reply = cluster.send_whole(&hold.namespace, delete).await?;
    cluster.learn_deleted::<Service>(&key(&hold.namespace, &hold.name), hold.version, &reply);
    if reply.is_deleting() {
        // Somebody's finalizer keeps the hold. A change of type frees its ports all the same.
        let metadata = json!({"resourceVersion": reply.version().to_string()});
        let patch = Patch::Merge(json!({"metadata": metadata, "spec": {"type": "ClusterIP"}}));
        cluster.patch_ports(hold, &patch).await?;
    }
    Ok(())
}

/// Whether a replica that needs holds still runs, by the chart's labels.
pub async fn has_old_pods(cluster: &Cluster, namespace: &str) -> Result<bool, Error> {
    let labels =
        format!("app.kubernetes.io/name={MANAGER},app.kubernetes.io/version in (0.1.0,0.2.0)");
    let old = ListParams::default().labels(&labels).fields("status.phase=Running");
    Ok(!call(cluster.api::<BarePod>(Some(namespace)).list(&old)).await?.items.is_empty())
}
