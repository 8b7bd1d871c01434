//! `akash-ports check`.

use std::{process::ExitCode, time::Duration};

use anyhow::{Context, Result};

use super::{NO_CRD, Output, connect, text::printable};
use crate::rules::audit::Finding;

#[derive(clap::Args)]
pub struct Args {
    /// For how many seconds a finding must last, as the operator may be at work
    #[arg(long, default_value_t = 5, value_name = "SECONDS")]
    patience: u64,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (cluster, has_webhook) = connect().await?;
    let findings = cluster.check(Duration::from_secs(args.patience)).await.context(NO_CRD)?;
    args.output.print(&serde_json::json!({"findings": findings}), || {
        let webhook = if has_webhook { "the webhook answers" } else { "it runs without webhooks" };
        let line = |found: &Finding| {
            format!("{}: {}\n  {}\n", found.reason, printable(&found.message), found.mend)
        };
        match &findings[..] {
            [] => format!(
                "Reservations, holds and Services agree. The operator leads, and {webhook}.\n"
            ),
            findings => findings.iter().map(line).collect(),
        }
    })?;
    Ok(if findings.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
