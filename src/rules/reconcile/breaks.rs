//! Which promises a goal breaks, and why.

use std::fmt;

use super::situation::Situation;
use crate::{
    contract::{reason::Reason, resource::Port},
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

impl fmt::Display for Break {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.instead {
            Some(instead) => write!(f, "Port {} was replaced by {instead}.", self.promised),
            None => write!(f, "Port {} was lost.", self.promised),
        }
    }
}

/// The promised ports that, in `slots`, do not lead to the target that they have in `meant`.
pub fn breaks(
    reservation: &Reservation,
    meant: &[Slot],
    slots: &[Slot],
    at: &Situation,
) -> Vec<Break> {
    let mut told = Vec::from_iter(reservation.status.promised());
    if told.is_empty() && !slots.is_empty() {
        told.clone_from(&at.promised_before);
    }
    let mut breaks = Vec::new();
    for (index, &promised) in told.iter().enumerate() {
        // If the stored status assigns the port to an entry, that entry was promised the port,
        // whatever `meant` says.
        let stored = reservation.status.ports.get(index).and_then(Port::target);
        let moved_to = stored.and_then(|target| slots::port_of(slots, &target));
        let instead = moved_to.or_else(|| outcome(index, &told, meant, slots));
        if instead == Some(promised) {
            continue;
        }
        // The repair is too late if the promised port was available, but the entry keeps the random
        // port that its Service runs on.
        let is_given_up = !at.has_lost(promised) && slots.iter().all(|slot| slot.port != promised);
        let runs_elsewhere =
            instead.is_some_and(|port| !told.contains(&port) && at.state.user_of(port).is_some());
        let reason =
            if is_given_up && runs_elsewhere { Reason::RepairTooLate } else { Reason::PortLost };
        breaks.push(Break { promised, instead, reason });
    }
    breaks
}

/// The port that the tenant gets in the end for `told[index]`.
fn outcome(index: usize, told: &[u16], meant: &[Slot], slots: &[Slot]) -> Option<u16> {
    // A port that was lost is replaced in its position.
    let replacement =
        |slots: &[Slot]| slots.get(index).filter(|slot| !told.contains(&slot.port)).cloned();
    let own = |slots: &[Slot]| {
        slots.iter().find(|slot| slot.port == told[index]).cloned().or(replacement(slots))
    };
    match own(meant).and_then(|slot| slot.target) {
        Some(target) => slots::port_of(slots, &target),
        None => own(slots).map(|spare| spare.port),
    }
}
