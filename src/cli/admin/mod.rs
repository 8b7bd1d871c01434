//! The commands of a provider's admin. They need a kubeconfig.

pub mod check;
mod outside;
pub mod pool;

use anyhow::{Context, Result};

use crate::cluster::{
    Cluster, audit::installation::installations, connect, leader::bulletin::Bulletin,
};

/// The cluster of the kubeconfig, and the settings that its operator last ran with.
async fn open_cluster() -> Result<(Cluster, Bulletin)> {
    let clients = connect::connect().await?;
    let found =
        installations(&clients.usual).await.context("cannot look for the operator's Lease")?;
    let bulletin = found.into_iter().next().map(|found| found.bulletin).unwrap_or_else(|| {
        eprintln!(
            "note: no operator's Lease was found, so the default range and namespaces are assumed"
        );
        Default::default()
    });
    Ok((Cluster::new(clients, bulletin.scope.clone()), bulletin))
}

const NO_CRD: &str = "cannot read the cluster (is the operator installed in it?)";
