//! `akash-ports pool`.

use std::{collections::BTreeMap, process::ExitCode};

use anyhow::{Context, Result};
use serde::Serialize;

use super::{NO_CRD, Output, connect};
use crate::{
    akash::id::BidId,
    contract::resource::Phase,
    rules::pool::{PortState, counts},
    world::World,
};

const ROW: u16 = 100;

#[derive(clap::Args)]
pub struct Args {
    /// Say who has this port, in place of the map
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (cluster, _) = connect().await?;
    cluster.snapshot().await.context(NO_CRD)?;
    let world = cluster.world();
    if let Some(port) = args.port {
        let user = User::of(port, &world);
        return args.output.print(&user, || user.describe());
    }
    let pool = world.pool();
    let mut taken = pool.clone();
    taken.retain(|_, state| *state != PortState::Free);
    let json = serde_json::json!({"range": cluster.scope.range, "counts": BTreeMap::from(counts(&pool)), "taken": taken});
    args.output.print(&json, || map(&pool))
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
}

impl User {
    fn of(port: u16, world: &World) -> Self {
        let service = world.services().find(|service| service.node_ports().contains(&port));
        let mut reservations = world.states().flat_map(|(_, state)| &state.reservations);
        let reservation =
            reservations.find(|r| r.status.promised().any(|promised| promised == port));
        let unused = if reservation.is_some() { PortState::Held } else { PortState::Free };
        Self {
            port,
            state: service.map_or(unused, |service| PortState::of(service)),
            in_range: world.ledger().range().contains(port),
            service: service.map(|service| format!("{}/{}", service.namespace, service.name)),
            reservation: reservation.map(|reservation| reservation.name.clone()),
            phase: reservation.map(|reservation| reservation.status.phase),
            bid: reservation.map(|reservation| reservation.spec.bid.clone()),
        }
    }

    fn describe(&self) -> String {
        let outside = if self.in_range { "" } else { ", outside the operator's range" };
        let fields = [
            ("Service", self.service.clone()),
            ("Reservation", self.reservation.clone()),
            ("Phase", self.phase.map(|phase| phase.as_str().to_owned())),
            ("Bid", self.bid.as_ref().map(BidId::to_string)),
        ];
        let lines: String = fields
            .into_iter()
            .filter_map(|(name, value)| Some(format!("  {name:<12} {}\n", value?)))
            .collect();
        format!("Port {} is {}{outside}.\n{lines}", self.port, self.state.as_str())
    }
}
