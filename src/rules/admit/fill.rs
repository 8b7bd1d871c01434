//! Which ports a write gets for the NodePorts that it leaves unset, and when the write is refused.
//!
//! The apiserver does not know which ports are promised. So the webhook does not leave the choice
//! of a port to the apiserver while the apiserver could choose a promised port.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{preempt, request::Write};
use crate::{
    akash::id::LeaseName,
    model::state::BidState,
    rules::contest::gives_way,
    world::ledger::{Kind, Ledger, Use, choice::Preference},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Denial {
    /// The message begins with the apiserver's own words for a full range, because clients may
    /// match on them.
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
    /// The message does not name the other Service, because the writer may have no right to see it.
    #[error("nodePort {port}: provided port is already allocated, to another Service")]
    Live { port: u16 },
}

/// What [`choose`] is asked for.
pub struct Need<'a> {
    pub count: usize,
    pub preference: Preference,
    /// The ports that the write has already, or that a dry run has refused.
    pub except: &'a [u16],
    /// The ports that are promised to the write's own lease, and that no entry uses.
    pub spares: &'a [u16],
    /// The lease's own ports that the apiserver might refuse. They are used only as a last resort.
    pub risky: &'a [u16],
}

#[derive(Debug, Default, PartialEq)]
pub struct Choice {
    /// Empty if the choice is left to the apiserver.
    pub ports: Vec<u16>,
    /// The open bids that are preempted, each with the ports that the write could use.
    pub victims: Vec<(LeaseName, Vec<u16>)>,
}

/// Refuses a write that asks by number for a port that is promised to another lease. A write may
/// take an open bid's port, and that bid then gets another port.
pub fn check_named<'a>(
    write: &Write,
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    ledger: &Ledger,
) -> Result<(), Denial> {
    // The apiserver itself refuses a port that a Service has.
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
    Need { count, preference, except, spares, risky }: Need,
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    ledger: &Ledger,
    now: Timestamp,
) -> Result<Choice, Denial> {
    // A dry run accepts a port outside the cluster's range, so that range must be known.
    if ledger.cluster_range().is_none() {
        return Ok(Choice::default());
    }
    let taker = preference.taker;
    let is_usable = |port: &u16| ledger.is_fillable_by(*port, taker, now) && !except.contains(port);
    let mut ports = ledger.fill(count, except, preference, now);
    ports.extend(spares.iter().copied().filter(is_usable));
    let mut victims = Vec::new();
    if ports.len() < count {
        let is_own = |port: &u16| except.contains(port) || spares.contains(port);
        let promised = ledger.unprotected().filter(|port| !is_own(port)).count();
        if promised == 0 {
            // No promise is at risk, so let the apiserver choose, because only the apiserver knows
            // which in-flight writes have failed.
            return Ok(Choice::default());
        }
        if taker.writer.kind != Kind::NoLease {
            let gives_way = |state: &BidState| gives_way(state, ledger, now);
            victims = preempt::victims(states, count - ports.len(), is_usable, gives_way);
            ports.extend(victims.iter().flat_map(|(_, given_up)| given_up));
        }
        let last_resort = ledger.last_resort(taker, risky, now).into_iter();
        ports.extend(last_resort.filter(|port| !except.contains(port)));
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
        testing::scenes::{Scene, at, ledger, preference},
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
        let other = Writer::new("default", "other", Kind::NoLease);
        ledger.note_in_flight(other, &[6], &[], at(0), at(35));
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
            let need =
                Need { count, preference: preference(kind), except: &[], spares, risky: &[] };
            let choice = choose(need, states, &ledger, at(now));
            let found = choice.map(|choice| (choice.ports, choice.victims.len()));
            assert_eq!(found, expected, "{count} {kind:?} at {now}");
        }
    }

    #[test]
    fn an_open_bids_ports_and_a_port_in_flight_together_fill_a_leases_write() {
        let (states, mut ledger) = scene();
        let other = Writer::new("default", "other", Kind::NoLease);
        ledger.note_in_flight(other, &[6], &[], at(0), at(35));
        let states = states.iter().map(|(name, state)| (*name, state));
        let preference = preference(Kind::LeaseNodePort);
        let need = Need { count: 4, preference, except: &[], spares: &[], risky: &[] };
        let choice = choose(need, states, &ledger, at(0)).unwrap();
        assert_eq!((choice.ports, choice.victims.len()), (vec![5, 1, 2, 6], 1));
    }

    #[test]
    fn no_spare_is_written_while_the_clusters_range_is_unknown() {
        let mut ledger = Ledger::new("1-6".parse().unwrap());
        ledger.take(&[1, 2], Use::Promise);
        let preference = preference(Kind::LeaseNodePort);
        let need = Need { count: 1, preference, except: &[], spares: &[2], risky: &[] };
        assert_eq!(choose(need, std::iter::empty(), &ledger, at(0)), Ok(Choice::default()));
    }

    #[test]
    fn a_full_range_with_no_promise_is_left_to_the_apiserver() {
        let need = Need {
            count: 3,
            preference: preference(Kind::NoLease),
            except: &[],
            spares: &[],
            risky: &[],
        };
        let choice = choose(need, std::iter::empty(), &ledger("1-2"), at(0));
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
