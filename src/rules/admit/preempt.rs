//! Which open bids give up their ports, when a lease's Service needs more than the cluster has free.

use std::cmp::Reverse;

use crate::{akash::id::LeaseName, model::state::BidState};

/// An open bid, and those of its ports that the lease could use.
type Victim = (LeaseName, Vec<u16>);

/// The newest bids that together have `short` ports that are `usable`, without any bid that the others
/// can do without. Empty if all of them would not be enough.
pub fn victims<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    short: usize,
    usable: impl Fn(&u16) -> bool,
) -> Vec<Victim> {
    let (mut chosen, mut freed) = (Vec::new(), 0);
    for (name, ports) in newest_first(states, usable) {
        if freed >= short {
            break;
        }
        freed += ports.len();
        chosen.push((name, ports));
    }
    let Some(mut surplus) = freed.checked_sub(short) else { return Vec::new() };

    // The last one may be so large that some of the newer ones can be spared.
    let mut needed = Vec::new();
    for (name, ports) in chosen.into_iter().rev() {
        match surplus.checked_sub(ports.len()) {
            Some(left) => surplus = left,
            None => needed.push((name, ports)),
        }
    }
    needed
}

/// One that gives way already comes first: it has nothing more to lose.
fn newest_first<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    usable: impl Fn(&u16) -> bool,
) -> Vec<Victim> {
    let mut bids = Vec::new();
    for (name, state) in states.filter(|(_, state)| state.is_open()) {
        let Some(reservation) = state.reservation() else { continue };
        let order = Reverse((state.gives_way(), reservation.created, reservation.arrival));
        bids.push((order, (name, Vec::from_iter(reservation.status.promised().filter(&usable)))));
    }
    bids.sort_unstable();
    bids.into_iter().map(|(_, bid)| bid).filter(|(_, ports)| !ports.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::id::tests::bid,
        contract::resource::{Outcome, Phase},
        testing::scenes::Scene,
    };

    fn promised(count: u16) -> Scene {
        let ports = Vec::from_iter(1..=count);
        Scene::new(count).phase(Phase::Reserved, &ports)
    }

    #[test]
    fn the_newest_open_bids_give_way_and_no_more_than_will_do() {
        let scenes = [
            promised(2),
            promised(5),
            promised(1),
            promised(1),
            promised(9).outcome(Outcome::Won),
            promised(9).manifest(&[("web", 1, 1)]),
        ];
        let states: Vec<_> =
            scenes.into_iter().zip(1..).map(|(scene, n)| scene.nth(n).state()).collect();
        let cases: [(usize, &[u64]); 7] = [
            (0, &[]),
            (1, &[4]),
            (2, &[3, 4]),
            (3, &[2]),
            (6, &[2, 4]),
            (9, &[1, 2, 3, 4]),
            (10, &[]),
        ];
        for (short, expected) in cases {
            let found = victims(
                states.iter().map(|state| (state.reservations[0].lease, state)),
                short,
                |_| true,
            );
            assert_eq!(
                Vec::from_iter(found.into_iter().map(|(name, _)| name)),
                Vec::from_iter(expected.iter().map(|n| bid(*n).lease_name())),
                "{short}"
            );
        }
    }
}
