//! Asks the apiserver what no Service shows: its range of NodePorts, which of them it would refuse,
//! and whether it reaches our webhook.
//!
//! The first two questions are creates that are meant to fail, in the one namespace where we may create Services.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use backon::{BackoffBuilder, ConstantBuilder, ExponentialBuilder, Retryable};
use kube::{
    api::{Patch, PatchParams, PostParams},
    core::Request,
};
use serde_json::json;
use tokio::time::timeout;

use super::{
    Cluster,
    decode::object::Object,
    error::{Error, call, refused_entry},
    write::{post_params, request},
};
use crate::{
    contract::{metadata::PROBE, reason::Reason, resource::MAX_COUNT},
    model::{deadlines, objects::Service, range::PortRange},
};

const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(30))
    .without_max_times();

/// Sends a create of a Service with `ports` that is sure to fail. The last entry repeats the first
/// entry's NodePort, so the apiserver refuses the Service after it has checked all the others.
/// Nothing is stored, and a dry run is spared its trip to etcd.
async fn try_ports(cluster: &Cluster, ports: &[u16], dry_run: bool) -> kube::Result<Object> {
    let entry = |(index, port)| json!({"port": index + 1, "nodePort": port});
    let entries = Vec::from_iter(ports.iter().chain(ports.first()).enumerate().map(entry));
    let body =
        json!({"metadata": {"name": "probe"}, "spec": {"type": "NodePort", "ports": entries}});
    let params = PostParams { dry_run, ..post_params() };
    let create = |request: Request| request.create(&params, body.to_string().into());
    cluster.client.request(request::<Service>(Some(&cluster.scope.work_namespace), create)?).await
}

/// The index of the entry at which a dry run stops. `None` if the apiserver will not say.
async fn first_refused(cluster: &Cluster, ports: &[u16]) -> Option<usize> {
    let ask = || call(try_ports(cluster, ports, true));
    let pauses = ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times();
    let error = ask.retry(pauses).when(Error::may_pass).await.err()?;
    refused_entry(&error).or_else(|| {
        tracing::debug!(%error, "cannot ask the apiserver which ports are free");
        None
    })
}

/// What dry runs have said of some ports.
#[derive(Debug, Default)]
pub struct Answers {
    pub accepted: Vec<u16>,
    /// Ports that the apiserver has leaked, is still freeing, or has given to a Service.
    pub refused: Vec<u16>,
    /// Ports for which no dry run gave an answer in time.
    pub unanswered: Vec<u16>,
}

/// Tries `ports` in dry runs until the deadline `by`, or until a dry run has no answer within
/// `limit`. The ledger learns each answer at once, so that other writes can use it.
pub async fn ask_about(
    cluster: &Cluster,
    mut ports: &[u16],
    limit: Duration,
    by: Instant,
) -> Answers {
    let mut answers = Answers::default();
    while !ports.is_empty() && Instant::now() < by {
        let asked = &ports[..ports.len().min(MAX_COUNT.into())];
        let limit = limit.min(by - Instant::now());
        let Ok(Some(index)) = timeout(limit, first_refused(cluster, asked)).await else { break };
        let (accepted, rest) = asked.split_at(index.min(asked.len()));
        let refused = &rest[..rest.len().min(1)];
        cluster.edit(|world| world.note_dry_run(accepted, refused));
        answers.accepted.extend(accepted);
        answers.refused.extend(refused);
        ports = &ports[accepted.len() + refused.len()..];
    }
    answers.unanswered = ports.to_vec();
    answers
}

/// Whether the apiserver gets the leader's answer from the webhook, tested by a dry run of a patch
/// to a lease's Service. With no such Service, it patches `default/kubernetes`, which every cluster
/// has.
pub async fn webhook_answers(cluster: &Cluster, service: Option<&Service>) -> Result<bool, Error> {
    let (namespace, name) =
        service.map_or(("default", "kubernetes"), |service| (&service.namespace, &service.name));
    // The webhook is called only if the spec changes.
    let spec = json!({"type": "NodePort", "publishNotReadyAddresses": true});
    let patch = Patch::Merge(json!({"metadata": {"labels": {PROBE: "true"}}, "spec": spec}));
    let api = cluster.api::<Service>(Some(namespace));
    let reply = call(api.patch(name, &PatchParams::default().dry_run(), &patch)).await?;
    Ok(reply.annotation(PROBE) == Some("leader"))
}

/// Learns the cluster's NodePort range from a real create that fails. The apiserver names its range
/// only when it refuses a port outside it, and a dry run does not check the range.
pub(super) async fn learn_range(cluster: &Cluster) -> Result<PortRange> {
    let range = match call(try_ports(cluster, &[1, u16::MAX], false)).await {
        Err(Error::Refused(status)) => status
            .message
            .rsplit_once("The range of valid ports is ")
            .map(|(_, range)| range)
            .or(status.message.contains("already allocated").then_some("1-65535"))
            .and_then(|range| range.parse::<PortRange>().ok())
            .context(status.message)?,
        Err(error) => return Err(error.into()),
        Ok(_) => anyhow::bail!("the apiserver accepted a Service with one port twice"),
    };
    cluster.edit(|world| world.set_cluster_range(range.clone()));
    Ok(range)
}

/// Runs for ever. Learns the range again whenever a watch breaks, because the apiserver may have
/// restarted with another range.
pub async fn keep_range(cluster: &Cluster) {
    loop {
        if cluster.world().ledger().cluster_range().is_some() {
            cluster.watch_broke.notified().await;
        }
        for pause in PAUSES.build() {
            let learnt = learn_range(cluster).await;
            let ours = &cluster.scope.range;
            let problem = match &learnt {
                Ok(range) if range.covers(ours) => None,
                Ok(range) => Some((
                    Reason::RangeOutsideCluster,
                    format!("the operator's range, {ours}, is not within the cluster's, {range}"),
                )),
                Err(error) => Some((
                    Reason::OwnObjectBroken,
                    format!("the operator cannot learn the cluster's NodePort range: {error:#}"),
                )),
            };
            match (&problem, cluster.world().ledger().cluster_range()) {
                (Some((_, text)), None) => tracing::warn!("no port is filled in, as {text}"),
                (Some((_, text)), Some(_)) if learnt.is_ok() => tracing::warn!("{text}"),
                // The apiserver is most likely restarting, and the last range is still used.
                _ => {}
            }
            cluster.leadership.report("range", problem);
            if learnt.is_ok() {
                break;
            }
            timeout(pause, cluster.watch_broke.notified()).await.ok();
        }
    }
}
