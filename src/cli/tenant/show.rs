//! `akash-ports show`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, anyhow};
use reqwest::Url;

use super::{Deployment, ask, input::Templates, promise};
use crate::{
    akash::id::OrderId,
    cli::{
        Output,
        text::{printable, table},
    },
};

#[derive(clap::Args)]
pub struct Args {
    /// The URL of a provider's port API
    url: Url,
    #[command(flatten)]
    deployment: Deployment,
    /// The group's number
    #[arg(long, default_value_t = 1)]
    gseq: u32,
    /// The order's number
    #[arg(long, default_value_t = 1)]
    oseq: u32,
    /// The deployment's SDL file, to say which service gets which port
    #[arg(long, value_name = "FILE")]
    sdl: Option<PathBuf>,
    #[command(flatten)]
    templates: Templates,
    #[command(flatten)]
    ask: ask::Options,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let Args { url, deployment: Deployment { owner, dseq }, gseq, oseq, .. } = args;
    let plan = args.sdl.map(|file| args.templates.plan(&file)).transpose()?;
    let group = plan.map(|plan| plan.groups.into_iter().find(|group| group.gseq == gseq));
    let entries = group
        .map(|group| group.with_context(|| format!("the file has no group {gseq}")))
        .transpose()?
        .map(|group| group.entries);

    let client = args.ask.client(Some(url.clone()))?;
    let order = OrderId { owner, dseq, gseq, oseq };
    let outcome =
        ask::ask(&client, url.as_str(), &order, entries.as_ref().map_or(0, Vec::len)).await;
    let proposal = outcome
        .map_err(|problem| anyhow!("no promise from the provider: {}", printable(&problem)))?;
    args.output.print(&promise::json(&proposal, entries.as_deref()), || {
        let row = |[name, address]: [String; 2]| [name, address, promise::time_left(&proposal)];
        let lines = table(
            ["PORT", "ADDRESS", "HELD FOR"],
            promise::ports_text(&proposal, entries.as_deref()).into_iter().map(row),
        );
        let verdict =
            promise::succession(&proposal).map(|words| format!("\nThe ports are {words}.\n"));
        lines + &verdict.unwrap_or_default()
    })
}
