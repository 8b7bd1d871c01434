//! `akash-ports`, the command line for tenants and admins.

mod check;
mod pool;
mod text;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::{
    cluster::{self, Cluster, check::installations},
    process,
};

/// Shows and checks the ports that Akash providers reserve.
#[derive(Parser)]
#[command(name = "akash-ports", version)]
enum Command {
    /// Draw a cluster's range of ports, or say who has one
    Pool(pool::Args),
    /// Check a cluster's reservations, holds, Services and webhook. Exits with 1 on any finding
    Check(check::Args),
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(clap::Args)]
struct Output {
    /// How to print the result
    #[arg(short, long, value_enum, default_value = "text")]
    output: Format,
}

impl Output {
    fn print(
        &self,
        json: &impl serde::Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<ExitCode> {
        process::print(&match self.output {
            Format::Json => serde_json::to_string_pretty(json)? + "\n",
            Format::Text => text(),
        })
    }
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    process::exit(process::block_on(async {
        match command {
            Command::Pool(args) => pool::run(args).await,
            Command::Check(args) => check::run(args).await,
        }
    }))
}

/// The cluster of the kubeconfig, with the settings that its operator last ran with. The second
/// value says whether that operator had webhooks.
async fn connect() -> Result<(Cluster, bool)> {
    let client = cluster::connect().await?;
    let found = installations(&client).await.context("cannot look for the operator's Lease")?;
    let bulletin = found.into_iter().next().map(|found| found.bulletin).unwrap_or_else(|| {
        eprintln!(
            "note: no operator's Lease was found, so the default range and namespaces are assumed"
        );
        Default::default()
    });
    Ok((Cluster::new(client, bulletin.scope), bulletin.webhook.is_some()))
}

const NO_CRD: &str = "cannot read the cluster (is the operator installed in it?)";
