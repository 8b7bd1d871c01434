//! Which NodePort goes to which Service port. An assignment survives manifest updates.

use std::collections::HashMap;

use crate::akash::layout::{Entry, Target};

/// One position in a reservation's list of ports. Without a target it is a spare.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    pub port: u16,
    pub target: Option<Target>,
}

pub fn ports(slots: &[Slot]) -> Vec<u16> {
    slots.iter().map(|slot| slot.port).collect()
}

pub fn position(slots: &[Slot], target: &Target) -> Option<usize> {
    slots.iter().position(|slot| slot.target.as_ref() == Some(target))
}

pub fn port_of(slots: &[Slot], target: &Target) -> Option<u16> {
    position(slots, target).map(|index| slots[index].port)
}

/// Assigns `port` to the target. If another target had that port, the two targets swap slots.
pub fn give(slots: &mut Vec<Slot>, port: u16, target: Target) {
    match (position(slots, &target), slots.iter().position(|slot| slot.port == port)) {
        (None, None) => slots.push(Slot { port, target: Some(target) }),
        (Some(own), None) => slots[own].port = port,
        (own, Some(other)) => {
            let displaced = slots[other].target.replace(target);
            own.inspect(|own| slots[*own].target = displaced);
        }
    }
}

/// The slots in the order of their entries, and then the spares, because a tenant reads the ports
/// in the manifest's order.
pub fn in_order_of(slots: &[Slot], entries: &[Entry]) -> Vec<Slot> {
    let places: HashMap<_, _> = entries.iter().map(|entry| &entry.target).zip(0..).collect();
    let place = |slot: &Slot| places.get(slot.target.as_ref()?).copied();
    let mut ordered = slots.to_vec();
    ordered.sort_by_key(|slot| place(slot).unwrap_or(usize::MAX));
    ordered
}

/// How an old target is recognised in a new manifest, from the surest way to the least sure.
const MATCHES: [fn(&Target, &Target) -> bool; 5] = [
    |old, new| old.container_port == new.container_port && old.service_port == new.service_port,
    |old, new| old.container_port == new.container_port && old.protocol == new.protocol,
    |old, new| old.container_port == new.container_port,
    |old, new| old.service_port == new.service_port,
    |_, _| true,
];

/// Assigns the slots to `entries`. A slot whose entry is gone becomes a spare, and new entries take
/// the spares in order, if `may_go_to(port, service)`. When the spares run out, the remaining
/// entries get no slot.
pub fn assign(slots: &mut [Slot], entries: &[Entry], may_go_to: impl Fn(u16, &str) -> bool) {
    let mut old: Vec<_> = slots.iter_mut().map(|slot| slot.target.take()).collect();
    let mut waiting: Vec<_> = entries.iter().map(|entry| &entry.target).collect();
    for matches in MATCHES {
        waiting.retain(|new| {
            let fits = |old: &Target| matches(old, new) && old.service == new.service;
            let found = old.iter().position(|old| old.as_ref().is_some_and(fits));
            let Some(index) = found else { return true };
            old[index] = None;
            slots[index].target = Some((*new).clone());
            false
        });
    }
    for new in waiting {
        let mut spares = slots.iter_mut().filter(|slot| slot.target.is_none());
        if let Some(spare) = spares.find(|spare| may_go_to(spare.port, &new.service)) {
            spare.target = Some(new.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::scenes::{Route, entries};

    /// The port that each entry of `after` has, once `before` was deployed on ports 1 to 3.
    fn update(before: &[Route], after: &[Route]) -> Vec<Option<u16>> {
        let mut slots: Vec<_> = (1..=3).map(|port| Slot { port, target: None }).collect();
        assign(&mut slots, &entries(before), |_, _| true);
        assign(&mut slots, &entries(after), |_, _| true);
        entries(after).iter().map(|entry| port_of(&slots, &entry.target)).collect()
    }

    #[test]
    fn ports_stick_through_updates() {
        let before = [("a", 8080, 80), ("a", 9090, 90)];
        let cases: &[(&str, &[Route], &[u16])] = &[
            ("unchanged", &before, &[1, 2]),
            ("`as` swapped", &[("a", 9090, 80), ("a", 8080, 90)], &[1, 2]),
            ("container ports changed", &[("a", 9090, 10), ("a", 8080, 20)], &[2, 1]),
            ("index shifted", &[("a", 22, 22), ("a", 8080, 80), ("a", 9090, 90)], &[3, 1, 2]),
            ("all changed", &[("a", 1, 1), ("a", 2, 2)], &[1, 2]),
            ("dropped, and added elsewhere", &[("a", 9090, 90), ("b", 8080, 80)], &[2, 1]),
        ];
        for (name, after, expected) in cases {
            let expected: Vec<_> = expected.iter().copied().map(Some).collect();
            assert_eq!(update(&before, after), expected, "{name}");
        }
    }

    #[test]
    fn entries_beyond_the_ports_get_none() {
        let four = [("a", 1, 1), ("b", 1, 1), ("c", 1, 1), ("d", 1, 1)];
        assert_eq!(update(&[], &four), [Some(1), Some(2), Some(3), None]);
    }

    #[test]
    fn a_spare_that_another_service_still_uses_is_passed_over() {
        let mut slots = [1, 2].map(|port| Slot { port, target: None });
        let entries = entries(&[("b", 1, 1)]);
        assign(&mut slots, &entries, |port, _| port != 1);
        assert_eq!(port_of(&slots, &entries[0].target), Some(2));
    }
}
