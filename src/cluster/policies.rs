//! The NetworkPolicies that let outside traffic reach a port with passthrough.

use std::collections::BTreeSet;

use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, ListParams},
};
use serde_json::json;

use super::{
    Cluster, MANAGER,
    decode::SERVICE_LABEL,
    error::{Error, call},
    write::post_params,
};
use crate::{akash::id::LeaseName, model::memory::Opening};

/// The chart's admission policy lets us write no others. The provider's begin with `akash-`, and go
/// on with a name that a tenant chose.
const PREFIX: &str = "passthrough-";
const MANAGED_BY: &str = "app.kubernetes.io/managed-by";

/// Whether it shuts every pod off from what no policy allows, as the provider's does.
fn isolates_all(policy: &NetworkPolicy) -> bool {
    policy.spec.as_ref().is_some_and(|spec| {
        spec.pod_selector.as_ref().is_none_or(|selector| *selector == Default::default())
            && spec.policy_types.iter().flatten().any(|kind| kind == "Ingress")
    })
}

fn policy(Opening { service, ports }: &Opening) -> serde_json::Result<NetworkPolicy> {
    let ports: Vec<_> =
        ports.iter().map(|(port, protocol)| json!({"port": port, "protocol": protocol})).collect();
    serde_json::from_value(json!({
        "metadata": {"name": format!("{PREFIX}{service}"), "labels": {MANAGED_BY: MANAGER}},
        "spec": {
            "podSelector": {"matchLabels": {SERVICE_LABEL: service}},
            "policyTypes": ["Ingress"],
            "ingress": [{"ports": ports}],
        },
    }))
}

pub async fn leases_with_policies(cluster: &Cluster) -> Result<BTreeSet<LeaseName>, Error> {
    let ours = ListParams::default().labels(&format!("{MANAGED_BY}={MANAGER}"));
    let all = call(Api::<NetworkPolicy>::all(cluster.client.clone()).list_metadata(&ours)).await?;
    Ok(all.iter().filter_map(|policy| LeaseName::parse(&policy.namespace()?)).collect())
}

/// Where the pods are not isolated already there are to be none, as a first policy would isolate them.
pub async fn write(cluster: &Cluster, lease: LeaseName, openings: &[Opening]) -> Result<(), Error> {
    let api = Api::<NetworkPolicy>::namespaced(cluster.client.clone(), lease.as_str());
    let all = call(api.list(&ListParams::default())).await?.items;
    let (mut ours, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|one| one.name_any().starts_with(PREFIX));
    for opening in openings.iter().filter(|_| others.iter().any(isolates_all)) {
        let new = policy(opening).map_err(kube::Error::SerdeError)?;
        let name = new.name_any();
        let old = ours.extract_if(.., |old| old.name_any() == name).next();
        match old {
            None => drop(call(api.create(&post_params(), &new)).await?),
            Some(old) if old.spec != new.spec => {
                call(api.replace(&name, &post_params(), &NetworkPolicy { spec: new.spec, ..old }))
                    .await?;
            }
            Some(_) => {}
        }
    }
    for unwanted in ours {
        call(api.delete(&unwanted.name_any(), &DeleteParams::default())).await?;
    }
    Ok(())
}
