//! `akash-ports`, the command line for tenants and admins.

use std::{fmt::Write, process::ExitCode, time::Duration};

use anyhow::Result;
use clap::Parser;

use crate::{
    cluster::{self, Cluster, Scope},
    process,
};

/// Shows and checks the ports that Akash providers reserve.
#[derive(Parser)]
#[command(name = "akash-ports", version)]
enum Command {
    /// Compare reservations, holds and Services in the cluster of your kubeconfig
    Check {
        /// How many seconds a finding must last, as the operator may be at work
        #[arg(long, default_value_t = 5)]
        patience: u64,
    },
}

pub fn main() -> ExitCode {
    let Command::Check { patience } = Command::parse();
    process::exit(process::block_on(check(Duration::from_secs(patience))))
}

async fn check(patience: Duration) -> Result<ExitCode> {
    let scope = Scope {
        range: "30100-32767".parse().map_err(anyhow::Error::msg)?,
        hold_namespace: "akash-port-holds".into(),
        manifest_namespace: "lease".into(),
    };
    let findings = Cluster::new(cluster::connect().await?, scope).check(patience).await?;
    let mut text = String::new();
    for finding in &findings {
        writeln!(text, "{}: {}\n  {}", finding.reason, finding.message, finding.mend)?;
    }
    process::print(&text)?;
    Ok(if findings.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
