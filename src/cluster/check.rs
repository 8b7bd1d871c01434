//! Looks at a live cluster from outside the operator, with only a kubeconfig.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::{coordination::v1::Lease, core::v1::Service};
use kube::{
    Api, ResourceExt,
    api::{ListParams, PostParams},
};
use tokio::time::Instant;

use super::{
    Cluster, Error, MANAGER, call,
    election::{self, Bulletin, holder},
};
use crate::{
    contract::{marks::PROBE, reason::Reason},
    rules::{
        check::{Finding, check},
        progress::Progress,
    },
};

const PAUSE: Duration = Duration::from_millis(250);

/// An operator's Lease, in whichever namespace.
pub struct Installation {
    pub namespace: String,
    pub bulletin: Bulletin,
    pub has_leader: bool,
    renewed: Option<Timestamp>,
}

/// The most recently renewed first.
pub async fn installations(client: &kube::Client) -> Result<Vec<Installation>, Error> {
    let ours = ListParams::default().fields(&format!("metadata.name={MANAGER}"));
    let leases = call(Api::<Lease>::all(client.clone()).list(&ours)).await?;
    let read = |lease: &Lease| {
        let renewed = lease.spec.as_ref()?.renew_time.as_ref().map(|time| time.0);
        // Twice the Lease's duration, as this machine's clock may differ.
        let limit = SignedDuration::try_from(election::DURATION * 2).ok()?;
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

impl Cluster {
    /// Lists are not taken at one instant, and the operator may be at work. So a finding counts
    /// only if every look for `patience` shows it.
    pub async fn check(&self, patience: Duration) -> Result<Vec<Finding>, Error> {
        let began = Instant::now();
        let mut findings = self.look().await?;
        while !findings.is_empty() && began.elapsed() < patience {
            tokio::time::sleep(PAUSE).await;
            let again = self.look().await?;
            // A node can fail in a new way each time.
            let is_chain = |finding: &Finding| finding.reason == Reason::ChainUnavailable;
            findings.retain(|finding| {
                again.contains(finding) || (is_chain(finding) && again.iter().any(is_chain))
            });
        }
        Ok(findings)
    }

    async fn look(&self) -> Result<Vec<Finding>, Error> {
        let mut findings = self.look_at_operator().await?;
        self.snapshot().await?;
        let world = self.world();
        findings.extend(check(world.states(), world.services(), Timestamp::now()));
        let unreadable =
            |object| Finding::new(Reason::UnreadableObject, format!("{object} cannot be read"));
        findings.extend(world.unreadable().into_iter().map(unreadable));
        Ok(findings)
    }

    async fn look_at_operator(&self) -> Result<Vec<Finding>, Error> {
        let installations = installations(&self.client).await?;
        let leaders: Vec<_> = installations
            .iter()
            .filter(|found| found.has_leader)
            .map(|found| &*found.namespace)
            .collect();
        let mut findings = Vec::new();
        match leaders.len() {
            0 => {
                findings.push(Finding::new(Reason::NoLeader, "no operator holds the Lease".into()))
            }
            1 => {}
            _ => {
                let message =
                    format!("an operator leads in each of the namespaces {}", leaders.join(", "));
                findings.push(Finding::new(Reason::TwoOperators, message));
            }
        }
        let bulletin = installations.first().map(|found| &found.bulletin);
        if bulletin.is_some_and(|bulletin| bulletin.webhook.is_some()) {
            findings.extend(
                self.probe().await.map(|problem| Finding::new(Reason::WebhookDown, problem)),
            );
        }
        if let Some(chain) =
            bulletin.and_then(|bulletin| bulletin.chain.as_ref()).filter(|_| !leaders.is_empty())
        {
            let lags = (chain.lag(Timestamp::now()) > Progress::MAX_LAG)
                .then(|| "the operator is over a minute behind the chain".into());
            findings.extend(
                chain
                    .problem
                    .clone()
                    .or(lags)
                    .map(|problem| Finding::new(Reason::ChainUnavailable, problem)),
            );
        }
        Ok(findings)
    }

    /// What is wrong with the webhook, by a dry run that it should mark.
    async fn probe(&self) -> Option<String> {
        let probe = serde_json::json!({
            "metadata": {"generateName": "akash-ports-probe-", "labels": {PROBE: "true"}},
            "spec": {"type": "NodePort", "ports": [{"port": 1}]},
        });
        let (api, probe) = (
            Api::<Service>::namespaced(self.client.clone(), "default"),
            serde_json::from_value(probe).ok()?,
        );
        let dry_run = PostParams { dry_run: true, ..PostParams::default() };
        // The chart lets the apiserver wait up to 10 s for the webhook.
        let reply = super::call_within(Duration::from_secs(15), api.create(&dry_run, &probe)).await;
        match reply.as_ref().map(|reply| reply.annotations().get(PROBE).map(String::as_str)) {
            Ok(Some("leader")) => None,
            Ok(Some(_)) => Some("the webhook answers, but cannot reach the leader".into()),
            Ok(None) => Some("a dry run went through without the webhook's answer".into()),
            Err(error) => {
                Some(format!("a dry run of a Service in the namespace default failed: {error}"))
            }
        }
    }
}
