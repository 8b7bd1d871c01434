//! Which ports a write gets for those that it leaves open, and when it is refused.
//!
//! The apiserver knows nothing of promises. They hold because it is never left to choose.

use fastrand::Rng;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{preempt, request::Write};
use crate::{
    akash::id::LeaseName,
    model::state::BidState,
    world::ledger::{Kind, Ledger, Use},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Denial {
    /// It begins with the apiserver's own words for this, which clients may look for.
    #[error(
        "failed to allocate a nodePort: range is full, but for {promised} promised to Akash bids \
         and leases (see `akash-ports pool`)"
    )]
    Full { promised: usize },
    #[error(
        "nodePort {port}: provided port is already allocated, to the Akash lease of the \
         PortReservation {reservation}"
    )]
    Promised { port: u16, reservation: String },
}

/// What [`choose`] is asked for.
pub struct Need<'a> {
    pub count: usize,
    pub kind: Kind,
    /// The ports that the write takes already, or has been refused.
    pub except: &'a [u16],
    /// Promised to its own lease, and of no other use.
    pub spares: &'a [u16],
}

#[derive(Debug, Default, PartialEq)]
pub struct Choice {
    /// Empty if the choice is left to the apiserver.
    pub ports: Vec<u16>,
    /// The open bids that give way to it.
    pub victims: Vec<LeaseName>,
}

/// A named port is taken from an open bid, which then gets another, and never from a lease.
pub fn check_named<'a>(
    write: &Write,
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    ledger: &Ledger,
) -> Result<(), Denial> {
    // The apiserver itself refuses one that a Service has.
    let is_only_promised = |port: &&u16| {
        ledger.uses(**port, Use::Promise) > 0 && ledger.uses(**port, Use::Service) == 0
    };
    let promised: Vec<_> = write.named.iter().filter(is_only_promised).collect();
    if promised.is_empty() {
        return Ok(());
    }
    let leases =
        states.filter(|(name, state)| name.as_str() != write.namespace && !state.is_open());
    for reservation in leases.filter_map(|(_, state)| state.reservation()) {
        if let Some(port) = reservation.status.promised().find(|port| promised.contains(&port)) {
            return Err(Denial::Promised { port, reservation: reservation.name.clone() });
        }
    }
    Ok(())
}

pub fn choose<'a>(
    Need { count, kind, except, spares }: Need,
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    ledger: &Ledger,
    now: Timestamp,
    rng: &mut Rng,
) -> Result<Choice, Denial> {
    let is_takeable = |port: &u16| ledger.is_takeable(*port, None, now) && !except.contains(port);
    let mut ports = ledger.fill(count, kind, except, now, rng);
    ports.extend(spares.iter().copied().filter(is_takeable));
    let mut victims = Vec::new();
    if ports.len() < count {
        let is_own = |port: &u16| except.contains(port) || spares.contains(port);
        let promised = ledger.unprotected().filter(|port| !is_own(port)).count();
        if promised == 0 {
            // The apiserver can do no harm, and knows best which writes have failed.
            return Ok(Choice::default());
        }
        if kind != Kind::NoLease {
            for (name, given_up) in preempt::victims(states, count - ports.len(), is_takeable) {
                victims.push(name);
                ports.extend(given_up);
            }
        }
        ports.extend(ledger.last_resort(now).into_iter().filter(|port| !except.contains(port)));
        if ports.len() < count {
            return Err(Denial::Full { promised });
        }
    }
    ports.truncate(count);
    Ok(Choice { ports, victims })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::id::tests::bid,
        contract::resource::{Outcome, Phase},
        testing::scenes::{Scene, at, ledger},
        world::ledger::Writer,
    };

    /// Of the ports 1 to 6, an open bid has 1 and 2, a lease 3, and a Service 4.
    fn scene() -> (Vec<(LeaseName, BidState)>, Ledger) {
        let open = Scene::new(2).phase(Phase::Reserved, &[1, 2]);
        let won = Scene::new(1).nth(2).phase(Phase::Reserved, &[3]).outcome(Outcome::Won);
        let states = [open, won].map(Scene::state).map(|one| (one.reservations[0].lease, one));
        let mut ledger = ledger("1-6");
        ledger.take(&[1, 2, 3], Use::Promise);
        ledger.take(&[4], Use::Service);
        (states.into(), ledger)
    }

    #[test]
    fn open_bids_give_way_only_to_a_lease_and_only_when_nothing_else_is_left() {
        let (states, mut ledger) = scene();
        let other = Writer { id: 9, kind: Kind::NoLease };
        ledger.mark(&[6], other, at(0), at(35));
        let full = || Err(Denial::Full { promised: 3 });
        let cases: [(_, _, _, &[u16], _); 8] = [
            // The count, the writer, the time, its spares, and the ports with the number of victims.
            (1, Kind::LeaseOther, 0, &[], Ok((vec![5], 0))),
            (2, Kind::LeaseOther, 0, &[], Ok((vec![5, 1], 1))),
            (2, Kind::LeaseOther, 5, &[], Ok((vec![5, 6], 0))),
            (4, Kind::LeaseNodePort, 5, &[], Ok((vec![5, 6, 1, 2], 1))),
            (3, Kind::LeaseNodePort, 5, &[3], Ok((vec![5, 6, 3], 0))),
            (5, Kind::LeaseNodePort, 5, &[], full()),
            (2, Kind::NoLease, 0, &[], Ok((vec![5, 6], 0))),
            (3, Kind::NoLease, 5, &[], full()),
        ];
        for (count, kind, now, spares, expected) in cases {
            let states = states.iter().map(|(name, state)| (*name, state));
            let need = Need { count, kind, except: &[], spares };
            let choice = choose(need, states, &ledger, at(now), &mut Rng::new());
            let found = choice.map(|choice| (choice.ports, choice.victims.len()));
            assert_eq!(found, expected, "{count} {kind:?} at {now}");
        }
    }

    #[test]
    fn a_full_range_with_no_promise_is_left_to_the_apiserver() {
        let need = Need { count: 3, kind: Kind::NoLease, except: &[], spares: &[] };
        let choice = choose(need, std::iter::empty(), &ledger("1-2"), at(0), &mut Rng::new());
        assert_eq!(choice, Ok(Choice::default()));
    }

    #[test]
    fn only_a_port_of_another_lease_cannot_be_named() {
        let (states, ledger) = scene();
        let refusal = Err(Denial::Promised { port: 3, reservation: "bid-2".into() });
        for (namespace, named, expected) in [
            ("default".into(), vec![1, 4, 5], Ok(())),
            ("default".into(), vec![1, 3], refusal),
            (bid(2).lease_name().to_string(), vec![3], Ok(())),
        ] {
            let states = states.iter().map(|(name, state)| (*name, state));
            let write = Write { namespace, named, ..Write::default() };
            assert_eq!(check_named(&write, states, &ledger), expected, "{write:?}");
        }
    }
}
