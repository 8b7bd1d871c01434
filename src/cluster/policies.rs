//! Writes the NetworkPolicies that let outside traffic reach a port with passthrough.

use kube::{api::DeleteParams, core::Request};
use serde_json::json;

use super::{
    Cluster, MANAGER,
    decode::policy::{PREFIX, spec},
    error::{Error, call},
    write::post_params,
};
use crate::{
    akash::id::LeaseName,
    model::objects::{NetworkPolicy, Opening},
    rules::passthrough,
};

const MANAGED_BY: &str = "app.kubernetes.io/managed-by";

/// Creates, replaces and deletes our NetworkPolicies in the lease's namespace, so that they open
/// exactly `openings`.
pub async fn write(cluster: &Cluster, lease: LeaseName, openings: &[Opening]) -> Result<(), Error> {
    let namespace = Some(lease.as_str());
    let opened = passthrough::opened(cluster.world().state(lease));
    let has_one = |all: &[Opening], service: &str| all.iter().any(|one| one.service == service);
    for opening in openings.iter().filter(|opening| !opened.contains(opening)) {
        let name = format!("{PREFIX}{}", opening.service);
        let metadata = json!({"name": name, "labels": {MANAGED_BY: MANAGER}});
        let body = json!({"metadata": metadata, "spec": spec(opening)}).to_string().into();
        let build = |request: Request| match has_one(&opened, &opening.service) {
            true => request.replace(&name, &post_params(), body),
            false => request.create(&post_params(), body),
        };
        cluster.send::<NetworkPolicy>(namespace, build).await?;
    }
    for unwanted in opened.iter().filter(|old| !has_one(openings, &old.service)) {
        let name = format!("{PREFIX}{}", unwanted.service);
        let api = cluster.api::<NetworkPolicy>(namespace);
        call(api.delete(&name, &DeleteParams::default())).await?;
        cluster.get_all::<NetworkPolicy>(lease.as_str()).await?;
    }
    Ok(())
}
