//! `akash-ports pool`.

use std::{collections::BTreeMap, process::ExitCode};

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde::Serialize;

use super::{NO_CRD, open_cluster};
use crate::{
    akash::id::BidId,
    cli::{Output, text::table},
    cluster::{Cluster, history},
    contract::resource::{Phase, summary},
    model::history::{Tenure, of_port},
    rules::audit::pool::{PortState, counts, outside, pool},
    world::World,
};

const ROW: u16 = 100;

#[derive(clap::Args)]
pub struct Args {
    /// Say who has this port and which leases had it, in place of the map
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// List only the lease that had it then, as in 2026-01-31T14:05:00Z
    #[arg(long, requires = "port", value_parser = time, value_name = "TIME")]
    at: Option<Timestamp>,
    #[command(flatten)]
    output: Output,
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    text.parse().map_err(|_| "write a date, a time and its offset, as in 2026-01-31T14:05:00Z or 2026-01-31T15:05+01:00")
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (cluster, _) = open_cluster().await?;
    cluster.snapshot().await.context(NO_CRD)?;
    cluster
        .snapshot_pods()
        .await
        .context("cannot list pods")?
        .iter()
        .for_each(|note| eprintln!("note: {note}"));
    if let Some(port) = args.port {
        let mut leases = tenures(&cluster, port).await?;
        leases.retain(|one| args.at.is_none_or(|time| one.covers(time)));
        let user = User { leases, ..User::of(port, &cluster.world()) };
        return args.output.print(&user, || user.describe(args.at));
    }
    let world = cluster.world();
    let (mut pool, outside) =
        (pool(&world), outside(world.ledger(), world.states().map(|(_, state)| state)));
    pool.extend(&outside);
    let (mut taken, outside) = (pool.clone(), Vec::from_iter(outside.into_keys()));
    taken.retain(|_, state| *state != PortState::Free);
    let json = serde_json::json!({"range": cluster.scope.range, "counts": BTreeMap::from(counts(&pool)), "taken": taken, "outside": outside});
    args.output.print(&json, || match outside.len() {
        0 => map(&pool),
        count => {
            format!("{}{count} of these are outside the range: {}\n", map(&pool), summary(&outside))
        }
    })
}

async fn tenures(cluster: &Cluster, port: u16) -> Result<Vec<Tenure>> {
    let pages = match history::pages(cluster).await {
        Err(error) if error.code() == Some(403) => {
            eprintln!("note: the history is left out: {error}");
            Vec::new()
        }
        pages => pages.context("cannot read the history")?,
    };
    let mut all = Vec::new();
    for (number, _) in pages {
        let page = history::page(cluster, number).await.context("cannot read the history")?;
        all.extend(page.records().filter(|one| one.ports.contains(&port)));
    }
    for (_, state) in cluster.world().states() {
        all.extend(state.services.iter().filter_map(|service| Tenure::of(service, state, None)));
        all.extend(state.reservations.iter().filter_map(|found| Tenure::recalled(found)));
    }
    Ok(of_port(port, all))
}

fn symbol(state: PortState) -> char {
    match state {
        PortState::Free => '.',
        PortState::Held => 'h',
        PortState::Leased => 'L',
        PortState::Foreign => 'x',
    }
}

/// A hundred ports a row, each in the column of its last two digits. A gap in the range is blank.
fn map(pool: &BTreeMap<u16, PortState>) -> String {
    let mut rows = BTreeMap::<u16, String>::new();
    for (port, state) in pool {
        let row = rows.entry(port / ROW * ROW).or_default();
        row.push_str(&" ".repeat(usize::from(port % ROW) - row.len()));
        row.push(symbol(*state));
    }
    let ruler: String = (0..ROW).step_by(10).map(|tens| format!("{tens:<10}")).collect();
    let rows: String = rows.iter().map(|(first, row)| format!("{first:>5} {row}\n")).collect();
    let legend =
        counts(pool).map(|(state, count)| format!("{} {} {count}", symbol(state), state.as_str()));
    format!("      {}\n{rows}\n{}\n", ruler.trim_end(), legend.join("   "))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct User {
    port: u16,
    state: PortState,
    in_range: bool,
    service: Option<String>,
    reservation: Option<String>,
    phase: Option<Phase>,
    bid: Option<BidId>,
    /// One that has it as a `hostPort`.
    pod: Option<String>,
    leases: Vec<Tenure>,
}

impl User {
    fn of(port: u16, world: &World) -> Self {
        let service = world.services().find(|service| service.node_ports().contains(&port));
        let mut reservations = world.states().flat_map(|(_, state)| &state.reservations);
        let reservation =
            reservations.find(|r| r.status.promised().any(|promised| promised == port));
        let pod = world.host_pods.values().find(|pod| pod.ports.contains(&port));
        let unused = reservation.map(|_| PortState::Held).or(pod.map(|_| PortState::Foreign));
        Self {
            port,
            state: service
                .map(|service| PortState::of(service))
                .or(unused)
                .unwrap_or(PortState::Free),
            pod: pod.map(|pod| pod.name.clone()),
            leases: Vec::new(),
            in_range: world.ledger().range().contains(port),
            service: service.map(|service| format!("{}/{}", service.namespace, service.name)),
            reservation: reservation.map(|reservation| reservation.name.clone()),
            phase: reservation.map(|reservation| reservation.status.phase),
            bid: reservation.map(|reservation| reservation.spec.bid.clone()),
        }
    }

    fn describe(&self, at: Option<Timestamp>) -> String {
        let outside = if self.in_range { "" } else { ", outside the operator's range" };
        let fields = [
            ("Service", self.service.clone()),
            ("Pod", self.pod.clone()),
            ("Reservation", self.reservation.clone()),
            ("Phase", self.phase.map(|phase| phase.as_str().to_owned())),
            ("Bid", self.bid.as_ref().map(BidId::to_string)),
        ];
        let lines: String = fields
            .into_iter()
            .filter_map(|(name, value)| Some(format!("  {name:<12} {}\n", value?)))
            .collect();
        let now = format!("Port {} is {}{outside}.\n{lines}", self.port, self.state.as_str());
        match (at, self.leases.is_empty()) {
            (None, true) => now,
            (None, false) => format!("{now}\n{}", self.list_leases()),
            (Some(at), true) => {
                format!("No lease is known to have had port {} at {at}.\n", self.port)
            }
            (Some(_), false) => self.list_leases(),
        }
    }

    fn list_leases(&self) -> String {
        let row = |Tenure { bid, from, until, approximate, .. }: &Tenure| {
            let time =
                |time: &Timestamp| format!("{}{time:.0}", if *approximate { "~" } else { "" });
            [
                bid.owner.clone(),
                bid.dseq.to_string(),
                time(from),
                until.as_ref().map_or("now".into(), time),
            ]
        };
        table(["OWNER", "DSEQ", "FROM", "UNTIL"], self.leases.iter().map(row))
    }
}
