//! Which open bids give up their ports, when a lease's Service needs more than the cluster has free.

use std::cmp::Reverse;

use super::{facts::BidState, waiting::is_open};
use crate::akash::id::LeaseName;

/// With fewer ports than this to spare, a lease's write may find none: other writes can take them
/// first, and those that the apiserver has leaked only seem free.
pub const MARGIN: usize = 64;

/// How many ports it would free.
pub fn yields(state: &BidState) -> usize {
    if is_open(state) { state.held().len() } else { 0 }
}

/// The newest bids that together free `short` ports, without any that the others can do without.
/// None if all of them would not be enough. A bid gives up all its ports or none.
pub fn victims<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    short: usize,
) -> Vec<LeaseName> {
    let bid = |(name, state): (LeaseName, &BidState)| {
        let (reservation, ports) = (state.reservation()?, yields(state));
        (ports > 0).then_some((Reverse((reservation.created, reservation.arrival)), name, ports))
    };
    let mut bids: Vec<_> = states.filter_map(bid).collect();
    bids.sort_unstable();
    let mut freed = 0;
    bids.retain(|(.., ports)| {
        let is_needed = freed < short;
        freed += if is_needed { *ports } else { 0 };
        is_needed
    });
    let Some(mut surplus) = freed.checked_sub(short) else { return Vec::new() };
    bids.reverse();
    bids.retain(|(.., ports)| surplus.checked_sub(*ports).map(|left| surplus = left).is_none());
    bids.into_iter().map(|(_, name, _)| name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::id::tests::bid,
        contract::resource::{Outcome, Phase},
        rules::fixtures::Scene,
    };

    fn holding(count: u16) -> Scene {
        let ports = Vec::from_iter(1..=count);
        Scene::new(count).phase(Phase::Reserved, &ports).hold(&ports, &ports)
    }

    #[test]
    fn the_newest_open_bids_give_way_and_no_more_than_will_do() {
        let scenes = [
            holding(2),
            holding(5),
            holding(1),
            holding(1),
            holding(9).outcome(Outcome::Won),
            holding(9).manifest(&[("web", 1, 1)]),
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
            let found =
                victims(states.iter().map(|state| (state.reservations[0].lease, state)), short);
            assert_eq!(
                found,
                Vec::from_iter(expected.iter().map(|n| bid(*n).lease_name())),
                "{short}"
            );
        }
    }
}
