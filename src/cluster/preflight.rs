//! What must hold before the operator starts. Each failure says what to do about it.

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1 as core;
use kube::{
    Api,
    api::{DeleteParams, ListParams, ObjectMeta},
};

use super::{
    Cluster, Error, call,
    write::{hold_json, post_params},
};
use crate::rules::{facts::Reservation, ledger::PortRange};

const PROBE: &str = "range-probe";

impl Cluster {
    pub async fn preflight(&self) -> Result<()> {
        // From the apiserver's cache as it is: waiting for that to catch up can take 100 ms.
        let none = ListParams::default().fields(&format!("metadata.name={PROBE}")).match_any();
        match call(self.api::<Reservation>(None).list(&none)).await {
            Err(error) if error.code() == Some(404) => bail!(
                "the PortReservation CRD is not installed: \
                 run `akash-port-operator crd | kubectl apply -f -`"
            ),
            other => other.context("cannot list PortReservations")?,
        };
        self.ensure_hold_namespace().await?;
        let range = self.scope.range;
        match self.allowed_range().await {
            Ok(allowed) if allowed.covers(range) => {
                self.edit(|world| world.cluster_range = Some(allowed))
            }
            Ok(allowed) => bail!(
                "--port-range {range} is not within this cluster's NodePort range, {allowed}: \
                 choose a range inside it, or widen kube-apiserver's --service-node-port-range"
            ),
            // Live leases need the operator even when no hold can be made.
            Err(error) => tracing::warn!("cannot learn the cluster's NodePort range: {error:#}"),
        }
        Ok(())
    }

    async fn ensure_hold_namespace(&self) -> Result<()> {
        let (api, name) =
            (Api::<core::Namespace>::all(self.client.clone()), &self.scope.hold_namespace);
        if call(api.get_opt(name)).await.context("cannot read the hold namespace")?.is_some() {
            return Ok(());
        }
        let metadata = ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() };
        match call(api.create(&post_params(), &core::Namespace { metadata, ..Default::default() }))
            .await
        {
            Err(error) if error.code() != Some(409) => Err(error).context(format!(
                "the hold namespace is missing: run `kubectl create namespace {name}`"
            )),
            _ => Ok(()),
        }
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
