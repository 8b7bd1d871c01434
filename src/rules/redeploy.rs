//! Gives an owner's next bid the ports of the lease that it has just closed, if they are free.
//!
//! Nothing is kept for it meanwhile. The Released reservation is the only record.

use jiff::Timestamp;

use super::{facts::Reservation, ledger::Ledger};
use crate::contract::{reason::Reason, resource::READY};

/// `released` has the latest first.
pub fn former_ports<'a>(
    bid: &Reservation,
    released: impl Iterator<Item = &'a Reservation>,
    ledger: &Ledger,
    now: Timestamp,
) -> Option<Vec<u16>> {
    let count = usize::from(bid.spec.count);
    let is_alike = |old: &&Reservation| {
        old.spec.bid.owner == bid.spec.bid.owner
            && old.status.ports.len() == count
            && old.status.says(READY, Reason::LeaseClosed)
    };
    let mut lists = released
        .filter(is_alike)
        .map(|old| Vec::from_iter(old.status.ports.iter().map(|port| port.port)));
    lists.find(|ports| ports.iter().all(|port| ledger.is_free(*port, now)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        contract::resource::Phase,
        rules::{
            fixtures::{Scene, at},
            ledger::Use,
            status,
        },
    };

    fn ended(owner: &str, ports: &[u16], reason: Reason) -> Reservation {
        let mut old =
            (*Scene::new(2).bid_of(owner).phase(Phase::Allocated, ports).state().reservations[0])
                .clone();
        old.status = status::released(&old, reason, at(0)).status;
        old
    }

    #[test]
    fn the_latest_closed_lease_of_that_owner_and_size_whose_ports_are_all_free_counts() {
        let released = [
            ended("other", &[1, 2], Reason::LeaseClosed),
            ended("mine", &[1, 2], Reason::BidClosed),
            ended("mine", &[1, 2, 3], Reason::LeaseClosed),
            ended("mine", &[6, 4], Reason::LeaseClosed),
            ended("mine", &[5, 3], Reason::LeaseClosed),
        ];
        let bid = Scene::new(2).bid_of("mine").state().reservations[0].clone();
        for (taken, expected) in
            [(&[][..], Some(vec![6, 4])), (&[4], Some(vec![5, 3])), (&[4, 5], None)]
        {
            let mut ledger = Ledger::new("1-6".parse().unwrap());
            ledger.take(taken, Use::Service);
            assert_eq!(former_ports(&bid, released.iter(), &ledger, at(0)), expected);
        }
    }
}
