//! The commands of a provider's admin. They need a kubeconfig.

pub mod check;
mod outside;
pub mod pool;

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cluster::{
    Cluster, audit::installation::installations, connect::connect, leader::status::LeaderStatus,
};

#[derive(clap::Args)]
struct ClusterFlags {
    /// The kubeconfig to use, in place of KUBECONFIG or ~/.kube/config
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context to use, in place of its current one
    #[arg(long, value_name = "NAME")]
    context: Option<String>,
}

impl ClusterFlags {
    /// The cluster, and the settings that its operator last ran with.
    async fn open(&self) -> Result<(Cluster, LeaderStatus)> {
        let clients = connect(self.kubeconfig.as_deref(), self.context.as_deref()).await?;
        clients.try_once().await?;
        let found =
            installations(&clients.usual).await.context("cannot look for the operator's Lease")?;
        let leader_status = found.into_iter().next().map(|found| found.leader_status).unwrap_or_else(|| {
            eprintln!("note: no operator's Lease was found, so the default range and namespaces are assumed");
            LeaderStatus::default()
        });
        Ok((Cluster::new(clients, leader_status.scope.clone()), leader_status))
    }
}

const NO_CRD: &str = "cannot read the cluster (is the operator installed in it?)";
