//! Looks at a live cluster: for `akash-ports check`, which has only a kubeconfig, and for the leader's metrics.

pub mod installation;

use std::{collections::BTreeSet, time::Duration};

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Namespace, Service};
use kube::{
    Api, ResourceExt,
    api::{ListParams, Patch, PatchParams, PostParams},
};
use serde_json::{Value, json};
use tokio::time::Instant;

use self::installation::{Installation, find, installations, is_running};
use super::{
    Cluster, MANAGER,
    decode::SERVICE_LABEL,
    error::{Error, call, call_within},
    leader::status::{LeaderStatus, WRITING_BIDS},
};
use crate::{
    contract::{metadata::PROBE, reason::Reason},
    model::{objects::Manifest, progress::Progress},
    rules::audit::{
        Finding,
        check::check,
        remedy::Setup,
        troubles::{Facts, troubles},
    },
};

const PAUSE: Duration = Duration::from_millis(250);
/// The chart lets the apiserver wait up to 10 s for the webhook.
const PROBE_TIMEOUT: Duration = Duration::from_secs(15);
/// Reasons whose message can differ from one check to the next, so they are compared by reason
/// alone.
const FICKLE: [Reason; 5] = [
    Reason::ChainUnavailable,
    Reason::ReplicaDown,
    Reason::WebhookDown,
    Reason::CannotWatch,
    Reason::BadCertificate,
];

#[derive(Default)]
pub struct Look {
    pub findings: Vec<Finding>,
    pub notes: Vec<String>,
    pub setup: Setup,
}

impl Look {
    fn find(&mut self, reason: Reason, message: impl Into<String>) {
        self.findings.push(Finding::new(reason, message.into()));
    }

    /// Keeps only the findings that an earlier check has shown too, because the lists are not taken
    /// at one instant and the operator may be in the middle of a change.
    pub fn keep_lasting(&mut self, earlier: &[Finding]) {
        let earlier = BTreeSet::from_iter(earlier);
        let reasons = BTreeSet::from_iter(earlier.iter().map(|found| found.reason));
        self.findings.retain(|found| {
            earlier.contains(found)
                || (FICKLE.contains(&found.reason) && reasons.contains(&found.reason))
        });
    }

    /// Turns a read that RBAC forbids into an empty result, and adds a note that the check is
    /// incomplete.
    fn if_allowed<T: Default>(&mut self, read: Result<T, Error>) -> Result<T, Error> {
        match read {
            Err(error) if error.code() == Some(403) => {
                self.notes.push(format!("not everything is checked: {error}"));
                Ok(T::default())
            }
            read => read,
        }
    }
}

/// Checks repeatedly until no finding is left or `timeout` has passed, and returns the findings
/// that persist.
pub async fn run(cluster: &Cluster, timeout: Duration) -> Result<Look, Error> {
    let began = Instant::now();
    let mut look = look_afresh(cluster).await?;
    while !look.findings.is_empty() && began.elapsed() < timeout {
        tokio::time::sleep(PAUSE).await;
        let earlier = std::mem::replace(&mut look, look_afresh(cluster).await?);
        look.keep_lasting(&earlier.findings);
    }
    Ok(look)
}

async fn look_afresh(cluster: &Cluster) -> Result<Look, Error> {
    cluster.snapshot().await?;
    let left_out = cluster.snapshot_pods().await?;
    let mut look = look_once(cluster).await?;
    look.notes.extend(left_out);
    Ok(look)
}

/// Runs every check once. Leases' objects come from the cache, which the caller must have filled.
pub async fn look_once(cluster: &Cluster) -> Result<Look, Error> {
    let mut look = Look::default();
    let all = installations(&cluster.client).await?;
    look_at_operator(cluster, &all, &mut look).await?;
    let own =
        find(Api::<Namespace>::all(cluster.client.clone()), &cluster.scope.work_namespace).await?;
    let installed = own.and_then(|own| own.creation_timestamp()).map(|time| time.0);
    if installed.is_none() && !all.is_empty() {
        look.find(
            Reason::OwnObjectBroken,
            format!("the namespace {} is missing", cluster.scope.work_namespace),
        );
    }
    look_at_world(cluster, all.first().map(|found| &found.leader_status), installed, &mut look);
    look_for_manifests(cluster, &mut look).await?;
    let harms_pods = |found: &Finding| {
        use Reason::{BadCertificate, NoLeader, WebhookChanged, WebhookDown};
        matches!(found.reason, NoLeader | WebhookDown | WebhookChanged | BadCertificate)
    };
    look.setup.pods_get_variables = !look.findings.iter().any(harms_pods);
    Ok(look)
}

fn look_at_world(
    cluster: &Cluster,
    leader_status: Option<&LeaderStatus>,
    installed: Option<Timestamp>,
    look: &mut Look,
) {
    let world = cluster.world();
    look.findings.extend(check(world.states(), world.services(), Timestamp::now()));
    for object in world.unreadable() {
        look.find(Reason::UnreadableObject, format!("{object} cannot be read"));
    }
    let found = troubles(&Facts {
        states: world.states().collect(),
        host_pods: world.host_pods.values().collect(),
        ledger: world.ledger(),
        nodes: &world.nodes,
        now: Timestamp::now(),
        provider: leader_status
            .and_then(|leader_status| Some(&*leader_status.chain.as_ref()?.provider)),
        installed: installed
            .filter(|_| leader_status.is_some_and(|leader_status| leader_status.webhook.is_some())),
    });
    look.findings.extend(found.findings);
    look.notes.extend(found.notes);
}

/// If the operator looks for Manifests in the wrong namespace, replaces the `ManifestMissing`
/// finding of each lease with one finding that names the cause.
async fn look_for_manifests(cluster: &Cluster, look: &mut Look) -> Result<(), Error> {
    let ours = &cluster.scope.manifest_namespace;
    if cluster.world().manifests.values().next().is_some() {
        return Ok(());
    }
    // The list fails without the Manifest CRD, which only means that the provider is not installed
    // yet.
    let Ok(any) = call(cluster.api::<Manifest>(None).list(&ListParams::default().limit(1))).await
    else {
        return Ok(());
    };
    let why = match any.iter().next().map(|manifest| manifest.namespace()) {
        Some(theirs) if theirs != ours => format!("and they are in {theirs}"),
        None if find(Api::<Namespace>::all(cluster.client.clone()), ours).await?.is_none() => {
            "which does not exist".into()
        }
        _ => return Ok(()),
    };
    look.findings.retain(|found| found.reason != Reason::ManifestMissing);
    look.find(
        Reason::ManifestMissing,
        format!("the operator looks for Manifests in the namespace {ours}, {why}"),
    );
    Ok(())
}

async fn look_at_operator(
    cluster: &Cluster,
    all: &[Installation],
    look: &mut Look,
) -> Result<(), Error> {
    let leaders =
        Vec::from_iter(all.iter().filter(|found| found.has_leader).map(|found| &*found.namespace));
    match leaders.len() {
        0 => look.find(Reason::NoLeader, "no operator holds the Lease"),
        1 => {}
        _ => look.find(
            Reason::TwoOperators,
            format!("an operator leads in each of the namespaces {}", leaders.join(", ")),
        ),
    }
    look.setup.runs = !leaders.is_empty();
    if let Some(deployment) = look.if_allowed(installation::deployment(cluster).await)? {
        look.setup.by_helm = deployment.annotations().contains_key("meta.helm.sh/release-name");
        let replicas = look.if_allowed(installation::replicas(cluster, &deployment).await)?;
        look.setup.runs |= replicas.iter().any(is_running);
        let own = look
            .if_allowed(installation::look_at_own_objects(cluster, &deployment, &replicas).await)?;
        look.findings.extend(own);
        let routes = look.if_allowed(installation::missing_routes(cluster, &deployment).await)?;
        look.findings.extend(routes);
        if let Some(name) =
            look.if_allowed(installation::missing_secret(cluster, &deployment).await)?
        {
            look.find(
                Reason::BadCertificate,
                format!("the Secret {name} is missing, so no new replica can start"),
            );
        }
    }
    let Some(Installation { namespace, leader_status, has_leader, .. }) = all.first() else {
        return Ok(());
    };
    let said = leader_status.problems.values().filter(|_| *has_leader);
    let said = said.map(|(reason, text)| {
        Finding::new(Reason::parse(reason).unwrap_or(Reason::OwnObjectBroken), text.clone())
    });
    let (mut flaws, others): (Vec<_>, Vec<_>) =
        said.partition(|found| found.reason == Reason::BadCertificate);
    look.findings.extend(others);
    if leader_status.webhook.is_some() {
        match probe(cluster, namespace).await {
            Ok(Some(by)) if by == "leader" => {}
            Ok(Some(_)) => {
                look.setup.runs = true;
                look.find(Reason::WebhookDown, "the webhook answers, but cannot reach the leader");
            }
            // The apiserver accepts some certificates that we would reject, so a flaw in the
            // certificate is reported only if the dry run got no answer.
            Ok(None) if !flaws.is_empty() => look.findings.append(&mut flaws),
            Ok(None) => look
                .find(Reason::WebhookDown, "a dry run went through without the webhook's answer"),
            Err(error) => {
                look.find(Reason::WebhookDown, format!("a dry run of a Service failed: {error}"))
            }
        }
    }
    // A leader that cannot write reservations falls behind the chain, and the node is not to blame.
    let follows = *has_leader && !leader_status.problems.contains_key(WRITING_BIDS);
    if let Some(chain) = leader_status.chain.as_ref().filter(|_| follows) {
        let lags = (chain.lag(Timestamp::now()) > Progress::MAX_LAG)
            .then(|| "the operator is over a minute behind the chain".into());
        chain
            .problem
            .clone()
            .or(lags)
            .into_iter()
            .for_each(|problem| look.find(Reason::ChainUnavailable, problem));
    }
    Ok(())
}

/// Sends a dry run through each of the two webhook configurations, and returns who answered:
/// `leader` only if the leader answered both.
async fn probe(cluster: &Cluster, own_namespace: &str) -> Result<Option<String>, Error> {
    let as_a_leases = json!({PROBE: "true", SERVICE_LABEL: "probe"});
    match probe_with(cluster, own_namespace, as_a_leases).await? {
        Some(by) if by == "leader" => {
            probe_with(cluster, own_namespace, json!({PROBE: "true"})).await
        }
        other => Ok(other),
    }
}

/// Dry-runs a Service with these labels, which ask the webhook for an annotation that says who
/// answered. `None` if the webhook did not answer.
async fn probe_with(
    cluster: &Cluster,
    own_namespace: &str,
    labels: Value,
) -> Result<Option<String>, Error> {
    let services = |namespace| Api::<Service>::namespaced(cluster.client.clone(), namespace);
    let mut probe = json!({"metadata": {"labels": labels}, "spec": {"type": "NodePort"}});
    let patch = Patch::Merge(probe.clone());
    probe["metadata"]["generateName"] = json!("akash-ports-probe-");
    probe["spec"]["ports"] = json!([{"port": 1}]);
    let probe = serde_json::from_value(probe).map_err(kube::Error::SerdeError)?;
    let dry_run = PostParams { dry_run: true, ..PostParams::default() };
    let reply = match call_within(PROBE_TIMEOUT, services("default").create(&dry_run, &probe)).await
    {
        // The operator's service account may not create Services in `default`, so it patches its
        // own webhook Service instead.
        Err(refusal) if refusal.code() == Some(403) => {
            let own = format!("{MANAGER}-webhook");
            let dry_run = PatchParams::default().dry_run();
            call_within(PROBE_TIMEOUT, services(own_namespace).patch(&own, &dry_run, &patch))
                .await
                .or(Err(refusal))?
        }
        reply => reply?,
    };
    Ok(reply.annotations().get(PROBE).cloned())
}
