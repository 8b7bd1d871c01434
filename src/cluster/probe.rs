//! Asks the apiserver what no Service shows: its range of NodePorts, and which of them it would refuse.
//!
//! Both questions are creates that are meant to fail, in the one namespace where we may create Services.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use backon::{BackoffBuilder, ConstantBuilder, ExponentialBuilder, Retryable};
use kube::{api::PostParams, core::Request};
use serde_json::json;
use tokio::time::timeout;

use super::{
    Cluster, Error, call,
    object::Object,
    write::{post_params, refused_entry, request},
};
use crate::{
    contract::reason::Reason,
    model::{deadlines, objects::Service, range::PortRange},
};

const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(30))
    .without_max_times();

impl Cluster {
    /// The last entry repeats the first one's number, so the apiserver refuses the Service when it
    /// has been through all the others. That stores nothing, and spares a dry run its trip to etcd.
    async fn try_ports(&self, ports: &[u16], dry_run: bool) -> kube::Result<Object> {
        let entry = |(index, port)| json!({"port": index + 1, "nodePort": port});
        let entries = Vec::from_iter(ports.iter().chain(ports.first()).enumerate().map(entry));
        let body =
            json!({"metadata": {"name": "probe"}, "spec": {"type": "NodePort", "ports": entries}});
        let params = PostParams { dry_run, ..post_params() };
        let create = |request: Request| request.create(&params, body.to_string().into());
        self.client.request(request::<Service>(Some(&self.scope.hold_namespace), create)?).await
    }

    /// The index of the entry at which a dry run stops. `None` if the apiserver will not say.
    async fn first_refused(&self, ports: &[u16]) -> Option<usize> {
        let ask = || call(self.try_ports(ports, true));
        let pauses = ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times();
        let error = ask.retry(pauses).when(Error::may_pass).await.err()?;
        refused_entry(&error).or_else(|| {
            tracing::debug!(%error, "cannot ask the apiserver which ports are free");
            None
        })
    }

    /// Those of `ports` that the apiserver has leaked, is still freeing, or has given to a Service
    /// that we have not seen. What it does not say quickly, or by `by`, counts as free.
    pub async fn refused_among(&self, mut ports: &[u16], by: Instant) -> Vec<u16> {
        let mut refused = Vec::new();
        while !ports.is_empty() && Instant::now() < by {
            let limit = deadlines::DRY_RUN.min(by - Instant::now());
            let Ok(Some(index)) = timeout(limit, self.first_refused(ports)).await else { break };
            refused.extend(ports.get(index));
            ports = ports.get(index + 1..).unwrap_or_default();
        }
        if !refused.is_empty() {
            tracing::debug!(?refused, "the apiserver refuses ports that seem free");
            self.edit(|world| world.refuse(&refused, deadlines::REFUSED_IN_DRY_RUN));
        }
        refused
    }

    /// The apiserver names its range only when it refuses a port outside it, and a dry run refuses none.
    pub(super) async fn learn_range(&self) -> Result<PortRange> {
        let range = match call(self.try_ports(&[1, u16::MAX], false)).await {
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
        self.edit(|world| world.set_cluster_range(range.clone()));
        Ok(range)
    }

    /// Runs for ever. An apiserver that has been away may have come back with another range.
    pub async fn keep_range(&self) {
        loop {
            if self.world().ledger().cluster_range().is_some() {
                self.watch_broke.notified().await;
            }
            for pause in PAUSES.build() {
                let learnt = self.learn_range().await;
                let problem = match &learnt {
                    Ok(range) => (!range.covers(&self.scope.range)).then(|| {
                        (
                            Reason::RangeOutsideCluster,
                            format!(
                                "the operator's range, {}, is not within the cluster's, {range}",
                                self.scope.range
                            ),
                        )
                    }),
                    Err(error) => Some((
                        Reason::OwnObjectBroken,
                        format!(
                            "the operator cannot learn the cluster's NodePort range: {error:#}"
                        ),
                    )),
                };
                self.leadership.report("range", problem);
                match learnt {
                    Ok(range) if range.covers(&self.scope.range) => break,
                    Ok(range) => {
                        tracing::warn!(%range, "--port-range is no longer within the cluster's range");
                        break;
                    }
                    Err(error) if self.world().ledger().cluster_range().is_none() => {
                        tracing::warn!(
                            "cannot learn the cluster's NodePort range, so no port is filled in: {error:#}"
                        )
                    }
                    Err(error) => {
                        tracing::debug!("cannot learn the NodePort range again: {error:#}")
                    }
                }
                timeout(pause, self.watch_broke.notified()).await.ok();
            }
        }
    }
}
