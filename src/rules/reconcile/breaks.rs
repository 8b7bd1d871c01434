//! Which promises a goal breaks, and why.

use super::situation::Situation;
use crate::{
    contract::reason::Reason,
    model::{
        objects::Reservation,
        slots::{self, Slot},
    },
};

/// A promised port that the lease will not get, and what it gets instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Break {
    pub promised: u16,
    pub instead: Option<u16>,
    pub reason: Reason,
}

/// The promised ports that `slots` will not lead where they were `meant` to.
pub fn breaks(
    reservation: &Reservation,
    meant: &[Slot],
    slots: &[Slot],
    at: &Situation,
) -> Vec<Break> {
    let has = slots::ports(slots);
    let promised: Vec<_> = reservation.status.promised().collect();
    let is_new = |slot: &&Slot| !promised.contains(&slot.port);
    let judge = |(index, &port): (usize, &u16)| {
        let slot = meant.iter().find(|slot| slot.port == port).or(meant.get(index).filter(is_new));
        let instead = match slot.and_then(|slot| slot.target.as_ref()) {
            Some(target) => slots::port_of(slots, target),
            None if has.contains(&port) => Some(port),
            None => slots.get(index).filter(is_new).map(|slot| slot.port),
        };
        let is_adopted = |port| at.state.user_of(port).is_some() && !promised.contains(&port);
        let given_up = !has.contains(&port) && !at.has_lost(port);
        let too_late = given_up && instead.is_some_and(is_adopted);
        let reason = if too_late { Reason::RepairTooLate } else { Reason::PortLost };
        (instead != Some(port)).then_some(Break { promised: port, instead, reason })
    };
    promised.iter().enumerate().filter_map(judge).collect()
}
