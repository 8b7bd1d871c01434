//! The map of the whole range.

use std::{collections::BTreeMap, process::ExitCode};

use anyhow::Result;

use crate::{
    cli::Output,
    cluster::Cluster,
    contract::resource::summary,
    rules::audit::pool::{PortState, counts, outside, pool},
};

const ROW: u16 = 100;

pub fn print(cluster: &Cluster, output: &Output) -> Result<ExitCode> {
    let world = cluster.world();
    let mut pool = pool(&world);
    let outside = outside(world.ledger(), world.states().map(|(_, state)| state));
    pool.extend(&outside);
    let mut taken = pool.clone();
    let outside = Vec::from_iter(outside.into_keys());
    taken.retain(|_, state| *state != PortState::Free);
    let json = serde_json::json!({"range": cluster.scope.range, "counts": BTreeMap::from(counts(&pool)), "taken": taken, "outside": outside});
    output.print(&json, || match outside.len() {
        0 => map(&pool),
        count => {
            format!("{}{count} of these are outside the range: {}\n", map(&pool), summary(&outside))
        }
    })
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
