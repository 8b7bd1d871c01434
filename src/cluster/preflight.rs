//! What must hold before the operator starts. Each failure says what to do about it.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use backon::{BackoffBuilder, ExponentialBuilder};
use ipnet::IpNet;
use jiff::Timestamp;
use k8s_openapi::api::{core::v1 as core, networking::v1::ServiceCIDR};
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, ListParams, ObjectMeta, PostParams},
};

use super::{
    Cluster, Error, call,
    write::{hold_json, post_params},
};
use crate::rules::{facts::Reservation, holds, range::PortRange};

const PROBE: &str = "range-probe";

impl Cluster {
    /// `cidr` is the range of cluster IPs, if it is not to be asked for.
    pub async fn preflight(&self, cidr: Option<IpNet>) -> Result<()> {
        // From the apiserver's cache as it is: waiting for that to catch up can take 100 ms.
        let none = ListParams::default().fields(&format!("metadata.name={PROBE}")).match_any();
        match call(self.api::<Reservation>(None).list(&none)).await {
            Err(error) if error.code() == Some(404) => bail!(
                "the PortReservation CRD is not installed: \
                 run `akash-port-operator crd | kubectl apply -f -`"
            ),
            other => other.context("cannot list PortReservations")?,
        };
        let installed = self.ensure_hold_namespace().await?;
        self.edit(|world| world.term.installed = installed);
        self.learn_ranges(cidr).await;
        let range = &self.scope.range;
        match &self.world().cluster_range {
            Some(allowed) if !allowed.covers(range) => bail!(
                "--port-range {range} is not within this cluster's NodePort range, {allowed}: \
                 choose a range inside it, or widen kube-apiserver's --service-node-port-range"
            ),
            // Live leases need the operator even when no hold can be made.
            _ => Ok(()),
        }
    }

    /// Asks again, less and less often, for what the start could not learn. Runs until it is dropped.
    pub async fn finish_preflight(&self, cidr: Option<IpNet>) {
        let pauses = ExponentialBuilder::new().with_max_delay(Duration::from_secs(256));
        for pause in pauses.without_max_times().build() {
            tokio::time::sleep(pause).await;
            self.learn_ranges(cidr).await;
        }
    }

    async fn learn_ranges(&self, cidr: Option<IpNet>) {
        let ports = async {
            if self.world().cluster_range.is_none() {
                match self.allowed_range().await {
                    Ok(allowed) => self.edit(|world| world.cluster_range = Some(allowed)),
                    Err(error) => {
                        tracing::warn!("cannot learn the cluster's NodePort range: {error:#}")
                    }
                }
            }
        };
        let ips = async {
            if !self.world().limits_holds() {
                match self.service_cidrs(cidr).await {
                    Ok(cidrs) => self.edit(|world| world.limit_holds(holds::most(&cidrs))),
                    Err(error) => {
                        tracing::warn!("holds have no limit without --service-cidr: {error:#}")
                    }
                }
            }
        };
        tokio::join!(ports, ips);
    }

    /// Says when it was made.
    async fn ensure_hold_namespace(&self) -> Result<Timestamp> {
        let (api, name) =
            (Api::<core::Namespace>::all(self.client.clone()), &self.scope.hold_namespace);
        let found = call(api.get_opt(name)).await.context("cannot read the hold namespace")?;
        if let Some(made) = found.and_then(|namespace| namespace.creation_timestamp()) {
            return Ok(made.0);
        }
        let metadata = ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() };
        match call(api.create(&post_params(), &core::Namespace { metadata, ..Default::default() }))
            .await
        {
            Err(error) if error.code() != Some(409) => Err(error).context(format!(
                "the hold namespace is missing: run `kubectl create namespace {name}`"
            )),
            _ => Ok(Timestamp::now()),
        }
    }

    /// Before 1.33 there are no ServiceCIDRs, and the apiserver names its range when it refuses an IP.
    async fn service_cidrs(&self, given: Option<IpNet>) -> Result<Vec<IpNet>> {
        if let Some(cidr) = given {
            return Ok(vec![cidr]);
        }
        let (api, params) =
            (Api::<ServiceCIDR>::all(self.client.clone()), ListParams::default().match_any());
        if let Ok(mut listed) = call(api.list(&params)).await.map(|list| list.items)
            && !listed.is_empty()
        {
            // This one begins with the family that a hold gets its IP from.
            listed.sort_by_key(|cidr| cidr.name_any() != "kubernetes");
            let cidrs = listed.into_iter().filter_map(|cidr| cidr.spec?.cidrs).flatten();
            return Ok(cidrs.map(|cidr| cidr.parse()).collect::<Result<_, _>>()?);
        }
        let api = Api::<core::Service>::namespaced(self.client.clone(), &self.scope.hold_namespace);
        let probe = serde_json::json!({"metadata": {"name": PROBE}, "spec": {"clusterIP": "0.0.0.1", "ports": [{"port": 1}]}});
        let dry_run = PostParams { dry_run: true, ..PostParams::default() };
        let refusal = call(api.create(&dry_run, &serde_json::from_value(probe)?)).await.err();
        let words = refusal.map(|refusal| refusal.to_string()).unwrap_or_default();
        let cidr =
            words.rsplit_once("The range of valid IPs is ").and_then(|(_, cidr)| cidr.parse().ok());
        Ok(vec![
            cidr.with_context(|| format!("the apiserver does not name its range of IPs: {words}"))?,
        ])
    }

    /// The apiserver names its range only when it refuses a port, and a dry run refuses none.
    async fn allowed_range(&self) -> Result<PortRange> {
        let api = Api::<core::Service>::namespaced(self.client.clone(), &self.scope.hold_namespace);
        let probe = serde_json::from_value(hold_json(PROBE, &[], &[1, u16::MAX]))?;
        match call(api.create(&post_params(), &probe)).await {
            Ok(_) => {
                call(api.delete(PROBE, &DeleteParams::default())).await?;
                "1-65535".parse().map_err(anyhow::Error::msg)
            }
            Err(Error::Refused(status)) => status
                .message
                .rsplit_once("The range of valid ports is ")
                .and_then(|(_, range)| range.parse().ok())
                .context(status.message),
            Err(error) => Err(error.into()),
        }
    }
}
