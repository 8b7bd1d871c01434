//! `akash-ports check`.

use std::{process::ExitCode, time::Duration};

use anyhow::{Context, Result};
use serde_json::json;

use super::{ClusterFlags, NO_CRD, outside};
use crate::{
    akash::id,
    chain::Node,
    cli::{Output, text::printable},
    cluster::audit::{self, Look, installation},
    rules::audit::{Finding, remedy::remedy},
};

#[derive(clap::Args)]
pub struct Args {
    /// For how many seconds a finding must last, as the operator may be at work
    #[arg(long, default_value_t = 5, value_name = "SECONDS")]
    patience: u64,
    /// Also check what tenants meet: the firewall, the host, the attribute and the certificate. Run it from outside your network
    #[arg(long, requires = "node")]
    public: bool,
    /// With --public: a node's CometBFT RPC URL
    #[arg(long, env = "AKASH_NODE", hide_env_values = true, value_name = "URL")]
    node: Option<String>,
    /// With --public: the provider's address [default: the operator's]
    #[arg(long, requires = "public", value_parser = id::address, value_name = "ADDRESS")]
    provider: Option<String>,
    /// For `helm test`: the pod that this runs in, which is to go when the operator is removed
    #[arg(long, hide = true, env = "AKASH_PORTS_CHECK_POD")]
    own_pod: Option<String>,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let node = args.node.filter(|_| args.public).map(|url| Node::new(&url)).transpose()?;
    let (cluster, leader_status) = args.cluster.open().await?;
    if let Some(pod) = &args.own_pod
        && let Err(error) = installation::tie_to_deployment(&cluster, pod).await
    {
        eprintln!("note: this pod will outlast an uninstall: {error}");
    }
    let Look { mut findings, mut notes, setup } =
        audit::run(&cluster, Duration::from_secs(args.patience)).await.context(NO_CRD)?;
    let webhook = if leader_status.webhook.is_some() {
        "the webhook answers"
    } else {
        "it runs without webhooks"
    };
    let mut well = format!("Reservations and Services agree. The operator leads, and {webhook}.\n");
    if let Some(node) = node {
        let provider = args.provider.or(leader_status.chain.map(|chain| chain.provider));
        let provider = provider.context(
            "the operator does not follow the chain, so name the provider with --provider",
        )?;
        let seen = outside::look(&cluster, &node, &provider).await?;
        notes.extend(seen.notes);
        findings.extend(seen.findings);
        well.extend(seen.passed.iter().map(|line| printable(line) + "\n"));
    }
    notes.iter().for_each(|note| eprintln!("note: {}", printable(note)));
    let as_json = |Finding { reason, message }: &Finding| json!({"reason": reason, "message": message, "mend": remedy(*reason, setup)});
    let json = json!({"findings": Vec::from_iter(findings.iter().map(as_json)), "notes": notes});
    args.output.print(&json, || {
        let line = |found: &Finding| {
            format!(
                "{}: {}\n  {}\n",
                found.reason,
                printable(&found.message),
                remedy(found.reason, setup)
            )
        };
        if findings.is_empty() { well } else { findings.iter().map(line).collect() }
    })?;
    Ok(if findings.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
