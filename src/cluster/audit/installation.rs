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
    api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, Patch},
};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::{
    cluster::{
        Cluster, MANAGER,
        error::{Error, call},
        leader::{
            elector,
            status::{LeaderStatus, holder},
        },
        write::patch_params,
    },
    contract::{metadata::ROUTES, reason::Reason},
    rules::audit::Finding,
};

/// One installed operator, as its leader-election Lease shows it. The Lease may be in any
/// namespace.
pub struct Installation {
    pub namespace: String,
    pub leader_status: LeaderStatus,
    pub has_leader: bool,
    renewed: Option<Timestamp>,
}

fn named(name: &str) -> ListParams {
    ListParams::default().fields(&format!("metadata.name={name}"))
}

/// All installed operators, the one with the most recently renewed Lease first.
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
            leader_status: LeaderStatus::of(lease)?,
            has_leader,
            renewed,
        })
    };
    let mut found: Vec<_> = leases.iter().filter_map(read).collect();
    found.sort_by_key(|installation| std::cmp::Reverse(installation.renewed));
    Ok(found)
}

/// Gets one object with a list call, because `list` is the checker's only RBAC verb for most kinds.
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

/// Why the pod does not serve: a container's waiting reason, or else a false condition's reason.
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

/// The name of the Deployment's Secret, if that Secret is missing. Running pods do not notice,
/// because the kubelet keeps a deleted Secret's files, but a new pod cannot start.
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
    let client = || cluster.client.clone();
    let namespace = deployment.namespace().unwrap_or_default();
    let services = || Api::<Service>::namespaced(client(), &namespace);
    let webhook = format!("{MANAGER}-webhook");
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

    // If no replica is available, other findings explain the outage better.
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

/// The routes to the tenants' API that the chart has made, and that are gone.
pub(super) async fn missing_routes(
    cluster: &Cluster,
    deployment: &Deployment,
) -> Result<Vec<Finding>, Error> {
    let namespace = deployment.namespace().unwrap_or_default();
    let made = deployment.annotations().get(ROUTES).map_or("", String::as_str);
    let mut findings = Vec::new();
    for (group, kind, plural) in [
        ("gateway.networking.k8s.io", "HTTPRoute", "httproutes"),
        ("networking.k8s.io", "Ingress", "ingresses"),
    ] {
        if !made.split(',').any(|made| made == kind) {
            continue;
        }
        let resource =
            ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(group, "v1", kind), plural);
        let api =
            Api::<DynamicObject>::namespaced_with(cluster.client.clone(), &namespace, &resource);
        let is_there = match find(api, MANAGER).await {
            Err(error) if error.code() == Some(404) => false,
            found => found?.is_some(),
        };
        let message = format!("the {kind} {MANAGER} is missing, so tenants cannot reach the API");
        findings.extend((!is_there).then(|| Finding::new(Reason::OwnObjectBroken, message)));
    }
    Ok(findings)
}

/// Makes the Deployment the owner of the `helm test` pod, so that the pod is garbage-collected with
/// the Deployment. `helm uninstall` would leave the pod behind.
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
