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
    contract::{marks::PROBE, reason::Reason},
    model::{deadlines, objects::Service, range::PortRange},
};

const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(30))
    .without_max_times();

/// The last entry repeats the first one's number, so the apiserver refuses the Service when it
/// has been through all the others. That stores nothing, and spares a dry run its trip to etcd.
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
pub struct Answers<'a> {
    /// The apiserver has leaked them, is still freeing them, or has given them to a Service that we have not seen.
    pub refused: Vec<u16>,
    /// It did not say quickly, or in time.
    pub unanswered: &'a [u16],
}

pub async fn ask_about<'a>(cluster: &Cluster, mut ports: &'a [u16], by: Instant) -> Answers<'a> {
    let mut refused = Vec::new();
    while !ports.is_empty() && Instant::now() < by {
        let limit = deadlines::DRY_RUN.min(by - Instant::now());
        let Ok(Some(index)) = timeout(limit, first_refused(cluster, ports)).await else { break };
        refused.extend(ports.get(index));
        ports = ports.get(index + 1..).unwrap_or_default();
    }
    if !refused.is_empty() {
        tracing::debug!(?refused, "the apiserver refuses ports that seem free");
        cluster.edit(|world| world.refuse(&refused, deadlines::REFUSED_IN_DRY_RUN));
    }
    Answers { refused, unanswered: ports }
}

/// Whether the apiserver gets the leader's answer, by a dry run of a change to a lease's Service.
pub async fn webhook_answers(cluster: &Cluster, service: &Service) -> Result<bool, Error> {
    // The webhook is called only if the spec changes.
    let patch = json!({"metadata": {"labels": {PROBE: "true"}}, "spec": {"publishNotReadyAddresses": true}});
    let (api, params) =
        (cluster.api::<Service>(Some(&service.namespace)), PatchParams::default().dry_run());
    let reply = call(api.patch(&service.name, &params, &Patch::Merge(patch))).await?;
    Ok(reply.annotation(PROBE) == Some("leader"))
}

/// The apiserver names its range only when it refuses a port outside it, and a dry run refuses none.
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

/// Runs for ever. An apiserver that has been away may have come back with another range.
pub async fn keep_range(cluster: &Cluster) {
    loop {
        if cluster.world().ledger().cluster_range().is_some() {
            cluster.watch_broke.notified().await;
        }
        for pause in PAUSES.build() {
            let (learnt, ours) = (learn_range(cluster).await, &cluster.scope.range);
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
