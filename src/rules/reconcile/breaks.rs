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
    let (told, mut breaks) = (Vec::from_iter(reservation.status.promised()), Vec::new());
    for (index, &promised) in told.iter().enumerate() {
        let instead = outcome(index, &told, meant, slots);
        if instead == Some(promised) {
            continue;
        }
        // It could have had its port, and keeps the random one that its Service runs on.
        let is_given_up = !at.has_lost(promised) && slots.iter().all(|slot| slot.port != promised);
        let runs_elsewhere =
            instead.is_some_and(|port| !told.contains(&port) && at.state.user_of(port).is_some());
        let reason =
            if is_given_up && runs_elsewhere { Reason::RepairTooLate } else { Reason::PortLost };
        breaks.push(Break { promised, instead, reason });
    }
    breaks
}

/// The port that the tenant gets for the one that it was `told` in this position.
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
