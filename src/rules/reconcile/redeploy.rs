//! Gives an owner's next bid the ports of the lease that it has just closed, if they are free.
//!
//! The ports are not held for the owner in between. The Released reservation is the only record of
//! them, and an order does not say which lease it replaces.

use std::collections::HashSet;

use jiff::{SignedDuration, Timestamp};

use crate::{
    contract::{
        reason::Reason,
        resource::{READY, is_consecutive},
    },
    model::{objects::Reservation, time::later},
    world::ledger::Ledger,
};

/// Leases that are closed this soon after each other are taken to be redeployed in the same order.
const TOGETHER: SignedDuration = SignedDuration::from_mins(10);

fn ports(old: &Reservation) -> Vec<u16> {
    old.status.ports.iter().map(|port| port.port).collect()
}

/// The ports of the lease that the bid most likely replaces, which may be fewer than the bid needs.
/// `released` has the latest release first.
pub fn former_ports<'a>(
    bid: &Reservation,
    released: impl Iterator<Item = &'a Reservation>,
    ledger: &Ledger,
    now: Timestamp,
) -> Option<Vec<u16>> {
    let count = usize::from(bid.spec.count);
    let closed = released.filter(|old| {
        old.spec.bid.owner == bid.spec.bid.owner && old.status.says(READY, Reason::LeaseClosed)
    });
    // Skip a lease whose ports a later lease had, because it has been redeployed already.
    let mut seen = HashSet::new();
    let mut candidates =
        Vec::from_iter(closed.filter(|old| seen.insert(ports(old).first().copied())));
    candidates.retain(|old| {
        let ports = ports(old);
        // An adopted lease has no spare for the second protocol of a pair.
        let is_as_large = ports.len() == count
            || (old.spec.count == bid.spec.count && (1..count).contains(&ports.len()));
        is_as_large && ports.iter().all(|port| ledger.is_free(*port, now))
    });
    let is_same_group = |old: &&Reservation| old.spec.bid.gseq == bid.spec.bid.gseq;
    if candidates.iter().any(is_same_group) {
        candidates.retain(is_same_group);
    }

    let time = |old: &Reservation| old.status.released_at.unwrap_or(old.created);
    let latest =
        candidates.chunk_by(|next, last| time(next) <= later(time(last), TOGETHER)).next()?;
    let old = latest.iter().min_by_key(|old| old.closed.unwrap_or(old.version))?;
    // The ports must be consecutive: the new order may be for a range, whose server would announce
    // every port between the range's ends.
    let mut ascending = ports(old);
    ascending.sort_unstable();
    let highest = *ascending.last().filter(|_| is_consecutive(&ascending))?;
    let next = (highest..=u16::MAX).skip(1).take_while(|port| ledger.is_free(*port, now));
    Some(ports(old).into_iter().chain(next).take(count).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        contract::{release::Cause, resource::Phase},
        rules::reconcile::status,
        testing::scenes::{Scene, at},
        world::ledger::Use,
    };

    fn ended(owner: &str, ports: &[u16], cause: Cause, minute: u16) -> Reservation {
        let scene = Scene::new(ports.len().try_into().unwrap()).bid_of(owner);
        let mut old = (*scene.phase(Phase::Allocated, ports).state().reservations[0]).clone();
        old.status = status::released(&old, cause, at(60 * i64::from(minute))).status;
        Reservation { closed: Some(minute.into()), ..old }
    }

    fn mine(ports: &[u16], minute: u16) -> Reservation {
        ended("mine", ports, Cause::LeaseClosed, minute)
    }

    #[test]
    fn a_bid_for_two_ports_gets_those_of_the_lease_that_it_most_likely_replaces() {
        let with = |mut old: Reservation, change: fn(&mut Reservation)| {
            change(&mut old);
            old
        };
        // The releases, the latest first; the ports that are taken; and the result.
        type Case = (&'static str, Vec<Reservation>, &'static [u16], &'static [u16]);
        let cases: [Case; 13] = [
            ("another's", vec![ended("other", &[1, 2], Cause::LeaseClosed, 0)], &[], &[]),
            ("only a bid", vec![ended("mine", &[1, 2], Cause::BidClosed, 0)], &[], &[]),
            ("another size", vec![mine(&[1, 2, 3], 1), mine(&[4], 0)], &[], &[]),
            ("the first of two", vec![mine(&[3, 4], 1), mine(&[1, 2], 0)], &[], &[1, 2]),
            ("the second of two", vec![mine(&[3, 4], 1), mine(&[1, 2], 0)], &[2], &[3, 4]),
            ("released out of order", vec![mine(&[1, 2], 0), mine(&[3, 4], 1)], &[], &[1, 2]),
            ("one from long before", vec![mine(&[3, 4], 11), mine(&[1, 2], 0)], &[], &[3, 4]),
            (
                "redeployed since",
                vec![mine(&[1, 2], 2), mine(&[3, 4], 1), mine(&[1, 2], 0)],
                &[],
                &[3, 4],
            ),
            (
                "its own group",
                vec![mine(&[3, 4], 1), with(mine(&[1, 2], 0), |old| old.spec.bid.gseq = 2)],
                &[],
                &[3, 4],
            ),
            ("an adopted pair", vec![with(mine(&[7], 0), |old| old.spec.count = 2)], &[], &[7, 8]),
            ("adopted", vec![mine(&[90, 7], 0)], &[], &[]),
            ("swapped by an update", vec![mine(&[6, 5], 0)], &[], &[6, 5]),
            ("a broken run", vec![mine(&[5, 7], 0)], &[], &[]),
        ];
        let bid = Scene::new(2).bid_of("mine").state().reservations[0].clone();
        for (name, released, taken, expected) in cases {
            let mut ledger = Ledger::new("1-99".parse().unwrap());
            ledger.take(taken, Use::Service);
            let found = former_ports(&bid, released.iter(), &ledger, at(0));
            assert_eq!(found.unwrap_or_default(), expected, "{name}");
        }
    }
}
