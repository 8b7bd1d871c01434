//! Looks at a live cluster from outside the operator, with only a kubeconfig.

pub mod installation;

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Namespace, Service};
use kube::{
    Api, ResourceExt,
    api::{ListParams, Patch, PatchParams, PostParams},
};
use serde_json::json;
use tokio::time::Instant;

use self::installation::{Installation, find, installations, is_running};
use super::{
    Cluster, MANAGER,
    error::{Error, call, call_within},
    leader::bulletin::Bulletin,
};
use crate::{
    contract::{marks::PROBE, reason::Reason},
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
/// What can fail in a new way at each look.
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

    /// What the user may not read is left out, and a note says so.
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

/// Lists are not taken at one instant, and the operator may be at work. So a finding counts
/// only if every look for `patience` shows it.
pub async fn run(cluster: &Cluster, patience: Duration) -> Result<Look, Error> {
    let (began, mut look) = (Instant::now(), look_once(cluster).await?);
    while !look.findings.is_empty() && began.elapsed() < patience {
        tokio::time::sleep(PAUSE).await;
        let before = std::mem::replace(&mut look, look_once(cluster).await?).findings;
        look.findings.retain(|now| {
            before
                .iter()
                .any(|was| was == now || (was.reason == now.reason && FICKLE.contains(&now.reason)))
        });
    }
    Ok(look)
}

async fn look_once(cluster: &Cluster) -> Result<Look, Error> {
    let (mut look, all) = (Look::default(), installations(&cluster.client).await?);
    look_at_operator(cluster, &all, &mut look).await?;
    cluster.snapshot().await?;
    look.notes.extend(cluster.snapshot_pods().await?);
    let own =
        find(Api::<Namespace>::all(cluster.client.clone()), &cluster.scope.work_namespace).await?;
    let installed = own.and_then(|own| own.creation_timestamp()).map(|time| time.0);
    if installed.is_none() && !all.is_empty() {
        look.find(
            Reason::OwnObjectBroken,
            format!("the namespace {} is missing", cluster.scope.work_namespace),
        );
    }
    look_at_world(cluster, all.first().map(|found| &found.bulletin), installed, &mut look);
    look_for_manifests(cluster, &mut look).await?;
    Ok(look)
}

fn look_at_world(
    cluster: &Cluster,
    bulletin: Option<&Bulletin>,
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
        provider: bulletin.and_then(|bulletin| Some(&*bulletin.chain.as_ref()?.provider)),
        installed: installed
            .filter(|_| bulletin.is_some_and(|bulletin| bulletin.webhook.is_some())),
    });
    look.findings.extend(found.findings);
    look.notes.extend(found.notes);
}

/// If the operator looks in the wrong namespace, one finding says that.
async fn look_for_manifests(cluster: &Cluster, look: &mut Look) -> Result<(), Error> {
    let ours = &cluster.scope.manifest_namespace;
    if cluster.world().manifests.values().next().is_some() {
        return Ok(());
    }
    // Without its CRD, the provider is yet to be installed.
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
        if let Some(name) =
            look.if_allowed(installation::missing_secret(cluster, &deployment).await)?
        {
            look.find(
                Reason::BadCertificate,
                format!("the Secret {name} is missing, so no new replica can start"),
            );
        }
    }
    let Some(Installation { namespace, bulletin, has_leader, .. }) = all.first() else {
        return Ok(());
    };
    let said = bulletin.problems.values().filter(|_| *has_leader);
    let said = said.map(|(reason, text)| {
        Finding::new(Reason::parse(reason).unwrap_or(Reason::OwnObjectBroken), text.clone())
    });
    let (mut flaws, others): (Vec<_>, Vec<_>) =
        said.partition(|found| found.reason == Reason::BadCertificate);
    look.findings.extend(others);
    if bulletin.webhook.is_some() {
        match probe(cluster, namespace).await {
            Ok(Some(by)) if by == "leader" => {}
            Ok(Some(_)) => {
                look.setup.runs = true;
                look.find(Reason::WebhookDown, "the webhook answers, but cannot reach the leader");
            }
            // The apiserver accepts some certificates that we would not, so this counts only now.
            Ok(None) if !flaws.is_empty() => look.findings.append(&mut flaws),
            Ok(None) => look
                .find(Reason::WebhookDown, "a dry run went through without the webhook's answer"),
            Err(error) => {
                look.find(Reason::WebhookDown, format!("a dry run of a Service failed: {error}"))
            }
        }
    }
    if let Some(chain) = bulletin.chain.as_ref().filter(|_| *has_leader) {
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

/// Who answers a dry run that asks the webhook to mark it.
async fn probe(cluster: &Cluster, own_namespace: &str) -> Result<Option<String>, Error> {
    let services = |namespace| Api::<Service>::namespaced(cluster.client.clone(), namespace);
    let mut probe = json!({"metadata": {"labels": {PROBE: "true"}}, "spec": {"type": "NodePort"}});
    let patch = Patch::Merge(probe.clone());
    probe["metadata"]["generateName"] = json!("akash-ports-probe-");
    probe["spec"]["ports"] = json!([{"port": 1}]);
    let probe = serde_json::from_value(probe).map_err(kube::Error::SerdeError)?;
    let dry_run = PostParams { dry_run: true, ..PostParams::default() };
    let reply = match call_within(PROBE_TIMEOUT, services("default").create(&dry_run, &probe)).await
    {
        // In the operator's own pod, which may create no Service there.
        Err(refusal) if refusal.code() == Some(403) => {
            let (own, dry_run) = (format!("{MANAGER}-webhook"), PatchParams::default().dry_run());
            call_within(PROBE_TIMEOUT, services(own_namespace).patch(&own, &dry_run, &patch))
                .await
                .or(Err(refusal))?
        }
        reply => reply?,
    };
    Ok(reply.annotations().get(PROBE).cloned())
}
