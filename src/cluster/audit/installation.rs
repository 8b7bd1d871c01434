//! The operator's own objects, as the checker sees them.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::{
    admissionregistration::v1::{ValidatingAdmissionPolicy, ValidatingAdmissionPolicyBinding},
    apps::v1::Deployment,
    coordination::v1::Lease,
    core::v1::{Pod, Secret, Service},
};
use kube::{
    Api, ResourceExt,
    api::{ListParams, Patch},
};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::{
    cluster::{
        Cluster, MANAGER,
        error::{Error, call},
        leader::{
            bulletin::{Bulletin, holder},
            elector,
        },
        write::patch_params,
    },
    contract::reason::Reason,
    rules::audit::Finding,
};

/// An operator's Lease, in whichever namespace.
pub struct Installation {
    pub namespace: String,
    pub bulletin: Bulletin,
    pub has_leader: bool,
    renewed: Option<Timestamp>,
}

fn named(name: &str) -> ListParams {
    ListParams::default().fields(&format!("metadata.name={name}"))
}

/// The most recently renewed first.
pub async fn installations(client: &kube::Client) -> Result<Vec<Installation>, Error> {
    let leases = call(Api::<Lease>::all(client.clone()).list(&named(MANAGER))).await?;
    let read = |lease: &Lease| {
        let renewed = lease.spec.as_ref()?.renew_time.as_ref().map(|time| time.0);
        // Twice the Lease's duration, as this machine's clock may differ.
        let limit = SignedDuration::try_from(elector::DURATION * 2).ok()?;
        let recent =
            renewed.is_some_and(|renewed| Timestamp::now().duration_since(renewed) < limit);
        let has_leader = recent && holder(lease).is_some();
        Some(Installation {
            namespace: lease.namespace()?,
            bulletin: Bulletin::of(lease)?,
            has_leader,
            renewed,
        })
    };
    let mut found: Vec<_> = leases.iter().filter_map(read).collect();
    found.sort_by_key(|installation| std::cmp::Reverse(installation.renewed));
    Ok(found)
}

/// By a list, which is the one right that the checker has to most things.
pub(super) async fn find<K>(api: Api<K>, name: &str) -> Result<Option<K>, Error>
where
    K: Clone + std::fmt::Debug + DeserializeOwned,
{
    Ok(call(api.list(&named(name))).await?.items.pop())
}

pub(super) fn is_running(pod: &Pod) -> bool {
    let mut containers =
        pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    containers.any(|one| one.state.as_ref().is_some_and(|state| state.running.is_some()))
}

/// Why it does not serve, in Kubernetes' own word for it.
fn trouble(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref().filter(|_| pod.metadata.deletion_timestamp.is_none())?;
    let mut containers = status.container_statuses.iter().flatten();
    let waiting = containers.find_map(|one| one.state.as_ref()?.waiting.as_ref()?.reason.clone());
    let unmet = status
        .conditions
        .iter()
        .flatten()
        .find(|one| one.status == "False" && one.reason.is_some());
    Some(format!("{}: {}", pod.name_any(), waiting.or(unmet?.reason.clone())?))
}

/// `None` if the operator runs outside the cluster.
pub(super) async fn deployment(cluster: &Cluster) -> Result<Option<Deployment>, Error> {
    find(Api::all(cluster.client.clone()), MANAGER).await
}

pub(super) async fn replicas(
    cluster: &Cluster,
    deployment: &Deployment,
) -> Result<Vec<Pod>, Error> {
    let api = Api::namespaced(cluster.client.clone(), &deployment.namespace().unwrap_or_default());
    let ours = ListParams::default().labels(&format!("app.kubernetes.io/name={MANAGER}"));
    Ok(call(api.list(&ours)).await?.items)
}

/// The kubelet keeps a deleted Secret's files, and the next pod then cannot start.
pub(super) async fn missing_secret(
    cluster: &Cluster,
    deployment: &Deployment,
) -> Result<Option<String>, Error> {
    let pod = deployment.spec.as_ref().and_then(|spec| spec.template.spec.as_ref());
    let mut volumes = pod.into_iter().flat_map(|pod| pod.volumes.iter().flatten());
    let Some(name) = volumes.find_map(|volume| volume.secret.as_ref()?.secret_name.clone()) else {
        return Ok(None);
    };
    let api = Api::<Secret>::namespaced(
        cluster.client.clone(),
        &deployment.namespace().unwrap_or_default(),
    );
    Ok(call(api.list_metadata(&named(&name))).await?.items.is_empty().then_some(name))
}

pub(super) async fn look_at_own_objects(
    cluster: &Cluster,
    deployment: &Deployment,
    replicas: &[Pod],
) -> Result<Vec<Finding>, Error> {
    let (client, namespace) =
        (|| cluster.client.clone(), deployment.namespace().unwrap_or_default());
    let (services, webhook) =
        (|| Api::<Service>::namespaced(client(), &namespace), format!("{MANAGER}-webhook"));
    let present = [
        ("Service", MANAGER, find(services(), MANAGER).await?.is_some()),
        ("Service", &webhook, find(services(), &webhook).await?.is_some()),
        (
            "ValidatingAdmissionPolicy",
            MANAGER,
            find(Api::<ValidatingAdmissionPolicy>::all(client()), MANAGER).await?.is_some(),
        ),
        (
            "ValidatingAdmissionPolicyBinding",
            MANAGER,
            find(Api::<ValidatingAdmissionPolicyBinding>::all(client()), MANAGER).await?.is_some(),
        ),
    ];
    let missing = present.iter().filter(|(.., is_there)| !is_there);
    let mut findings = Vec::from_iter(missing.map(|(kind, name, _)| {
        Finding::new(Reason::OwnObjectBroken, format!("the {kind} {name} is missing"))
    }));

    // With none available, other findings say more.
    let status = deployment.status.clone().unwrap_or_default();
    if status.available_replicas > Some(0) && status.unavailable_replicas > Some(0) {
        let conditions = status.conditions.iter().flatten();
        let refusal = conditions
            .filter(|one| one.type_ == "ReplicaFailure")
            .filter_map(|one| one.message.clone());
        let why = Vec::from_iter(replicas.iter().filter_map(trouble).chain(refusal)).join("; ");
        findings.push(Finding::new(
            Reason::ReplicaDown,
            format!("a replica does not start, while others still serve ({why})"),
        ));
    }
    Ok(findings)
}

/// helm leaves a test's pod behind at an uninstall. One that the Deployment owns goes with that.
pub async fn tie_to_deployment(cluster: &Cluster, pod: &str) -> Result<(), Error> {
    let namespace = cluster.client.default_namespace();
    let Some(uid) = deployment(cluster).await?.and_then(|found| found.uid()) else {
        return Ok(());
    };
    let owner = json!({"apiVersion": "apps/v1", "kind": "Deployment", "name": MANAGER, "uid": uid});
    let patch = Patch::Merge(json!({"metadata": {"ownerReferences": [owner]}}));
    let pods = Api::<Pod>::namespaced(cluster.client.clone(), namespace);
    call(pods.patch(pod, &patch_params(), &patch)).await.map(drop)
}
