//! `akash-ports pool`.

mod holder;
mod leases;
mod map;
mod time;

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::json;

use self::{holder::Holder, leases::Question};
use super::{ClusterFlags, NO_CRD};
use crate::{
    akash::id,
    cli::Output,
    cluster::{Cluster, history},
    model::history::{Page, UsageRecord},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("question").multiple(true))]
pub struct Args {
    /// Say which leases have or had this NodePort, this leased IP, or this port of one, in place of the map
    #[arg(group = "question", value_parser = address, value_name = "PORT | IP | IP:PORT")]
    address: Option<(Option<IpAddr>, Option<u16>)>,
    /// List this tenant's ports, past and present
    #[arg(long, group = "question", value_parser = id::address, value_name = "ADDRESS")]
    owner: Option<String>,
    /// List the ports of the deployments of this number, past and present
    #[arg(long, group = "question")]
    dseq: Option<u64>,
    /// List only the leases of that moment. It takes the times of mails and logs, with their zone
    #[arg(long, requires = "question", value_parser = time::past, value_name = "TIME")]
    at: Option<Timestamp>,
    /// Answer from a saved history, with no cluster
    #[arg(long, requires = "question", value_name = "FILE")]
    history: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    output: Output,
}

fn address(text: &str) -> Result<(Option<IpAddr>, Option<u16>), &'static str> {
    let as_port = || Some((None, Some(text.parse().ok()?)));
    let as_ip = || Some((Some(text.parse().ok()?), None));
    let as_both = || text.parse().ok().map(|both: SocketAddr| (Some(both.ip()), Some(both.port())));
    let found = as_port().or_else(as_ip).or_else(as_both).filter(|(_, port)| *port != Some(0));
    found.ok_or("write a port from 1 to 65535, an IP address, or both as in 192.0.2.7:30117")
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (ip, port) = args.address.unwrap_or_default();
    let question = Question { ip, port, owner: args.owner, dseq: args.dseq, at: args.at };
    if let Some(file) = &args.history {
        return answer(question, &saved_pages(file)?, None, &args.output);
    }
    let (cluster, _) = args.cluster.open().await?;
    cluster.snapshot().await.context(NO_CRD)?;
    if let Some(note) = cluster.snapshot_pods().await.context("cannot list pods")? {
        eprintln!("note: {note}");
    }
    if args.address.is_none() && question.owner.is_none() && question.dseq.is_none() {
        return map::print(&cluster, &args.output);
    }
    let pages = stored_pages(&cluster).await.context("cannot read the history")?;
    answer(question, &pages, Some(&cluster), &args.output)
}

fn answer(
    mut question: Question,
    pages: &[Page],
    cluster: Option<&Cluster>,
    output: &Output,
) -> Result<ExitCode> {
    let mut records = Vec::from_iter(pages.iter().flat_map(Page::records));
    let history_since = records.iter().filter_map(|record| record.until).min();
    let world = cluster.map(Cluster::world);
    if let Some(world) = &world {
        records.extend(world.services().filter_map(|service| world.usage(service)));
        records
            .extend(world.reservations.values().filter_map(|found| UsageRecord::recalled(found)));
    }
    // An abuse report names the provider's own address with a NodePort in the same way.
    if let Question { ip: Some(ip), port: Some(port), .. } = question
        && records.iter().all(|record| record.ip != Some(ip))
    {
        eprintln!(
            "note: no lease is known to have leased {ip}, so this is about the NodePort {port}"
        );
        question.ip = None;
    }
    let uses = question.answer(&records);
    let node_port = question.port.filter(|_| question.ip.is_none());
    let holder = node_port.zip(world.as_ref()).map(|(port, world)| Holder::of(port, world));

    let mut json = holder.as_ref().map_or(json!({}), |holder| json!(holder));
    json["leases"] = leases::as_json(&uses);
    json["historySince"] = json!(history_since);
    output.print(&json, || match (holder.filter(|_| question.at.is_none()), uses.is_empty()) {
        (Some(holder), true) => holder.describe(),
        (Some(holder), false) => format!("{}\n{}", holder.describe(), leases::as_text(&uses)),
        (None, false) => leases::as_text(&uses),
        (None, true) => nothing_found(history_since),
    })
}

fn nothing_found(history_since: Option<Timestamp>) -> String {
    let reach = match history_since {
        Some(since) => format!("The history goes back to leases that ended at {since:.0}."),
        None => "The history is empty, so only the leases that run now are known.".into(),
    };
    format!("No lease is known that fits. {reach}\n")
}

fn saved_pages(file: &Path) -> Result<Vec<Page>> {
    let name = file.display();
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {name}"))?;
    history::saved_pages(&bytes)
        .with_context(|| format!("{name} is not a list of ConfigMaps, as kubectl prints one"))
}

async fn stored_pages(cluster: &Cluster) -> Result<Vec<Page>> {
    let numbers = match history::pages(cluster).await {
        Err(error) if error.code() == Some(403) => {
            eprintln!("note: the history is left out: {error}");
            Vec::new()
        }
        numbers => numbers?,
    };
    let mut pages = Vec::new();
    for (number, _) in numbers {
        pages.push(history::page(cluster, number).await?);
    }
    Ok(pages)
}
