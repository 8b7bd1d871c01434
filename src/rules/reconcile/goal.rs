//! The ports that a reservation should have, and the entry that each port should serve.
//!
//! If a live Service and the status disagree, the Service takes precedence. The exception is a
//! Service that missed its promised port, or lost the port in a restore, and is still within the
//! repair window: such a Service is repaired.

use super::{
    breaks::{Break, breaks},
    repair::{self, Live, Repair},
    situation::Situation,
};
use crate::{
    contract::{reason::Reason, resource::Phase},
    model::{
        objects::Reservation,
        slots::{self, Slot},
    },
    rules::assigned::{assigned, recorded},
    world::ledger::Use,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Goal {
    pub slots: Vec<Slot>,
    /// Why the reservation cannot have all of its ports.
    pub short: Option<Reason>,
    /// The ports that the reservation names in its spec, and cannot have.
    pub in_the_way: Vec<u16>,
    pub breaks: Vec<Break>,
    pub repairs: Vec<Repair>,
}

/// The goal of a bid that is not deployed yet: all `spec.count` ports, or no ports.
pub fn for_bid(reservation: &Reservation, at: &Situation) -> Goal {
    if let Some(goal) = exactly(reservation, at) {
        return goal;
    }
    let count = usize::from(reservation.spec.count);
    let mut slots = recorded(reservation, at.state);
    if slots.is_empty() {
        slots.extend(at.promised_before.iter().map(|&port| Slot { port, target: None }));
    }
    slots.truncate(count);
    let lost = lost(&slots, at);
    let needed = lost.len() + count - slots.len();
    let former = at.former.clone().filter(|_| slots.is_empty()).unwrap_or_default();
    let pick = |()| {
        let except = [slots::ports(&slots), former.clone()].concat();
        [former.clone(), at.ledger.pick(needed.saturating_sub(former.len()), &except, at.now)]
            .concat()
    };
    let picked = if needed == 0 { Ok(Vec::new()) } else { at.turn.map(pick) };

    match picked {
        Ok(picked) if picked.len() == needed => {
            let mut picked = picked.into_iter();
            replace(&mut slots, &lost, &mut picked);
            slots.extend(picked.map(|port| Slot { port, target: None }));
            Goal { breaks: breaks(reservation, &slots, &slots, at), slots, ..Goal::default() }
        }
        refused => Goal {
            short: Some(refused.err().unwrap_or(Reason::InsufficientPorts)),
            breaks: breaks(reservation, &slots, &[], at),
            ..Goal::default()
        },
    }
}

/// The goal of a reservation that names its ports in its spec. `None` if the spec names no ports,
/// or if the status already promises other ports, as an earlier release of the operator may have
/// done.
fn exactly(reservation: &Reservation, at: &Situation) -> Option<Goal> {
    let named = &reservation.spec.ports;
    if named.is_empty() || reservation.status.promised().any(|port| !named.contains(&port)) {
        return None;
    }
    let wanted = Vec::from_iter(named.iter().map(|&port| Slot { port, target: None }));
    let in_the_way = lost(&wanted, at);
    let short = (!in_the_way.is_empty()).then_some(Reason::PortInTheWay);
    let slots = if short.is_none() { wanted.clone() } else { Vec::new() };
    Some(Goal {
        breaks: breaks(reservation, &wanted, &slots, at),
        slots,
        short,
        in_the_way,
        ..Goal::default()
    })
}

/// The goal of a deployed lease. With `pick_more`, entries that have no promised port get new
/// ports. Otherwise those entries take the ports that their Service gets, so that a repair never
/// replaces a live port with a port that no tenant was told of.
pub fn for_lease(reservation: &Reservation, at: &Situation, pick_more: bool) -> Goal {
    let meant = assigned(reservation, at.state);
    let lost = lost(&meant, at);

    let mut slots = meant.clone();
    let repairs = move_or_keep(reservation, &mut slots, &lost, at);
    pick_for(&mut slots, &lost, pick_more, at);
    slots.retain(|slot| !lost.contains(&slot.port));
    Goal { breaks: breaks(reservation, &meant, &slots, at), slots, repairs, ..Goal::default() }
}

/// Plans a repair for each live port that can move to its entry's promised port, and records every
/// other live port in the slots.
fn move_or_keep(
    reservation: &Reservation,
    slots: &mut Vec<Slot>,
    lost: &[u16],
    at: &Situation,
) -> Vec<Repair> {
    let status = &reservation.status;
    let was_told = |port| status.ports.iter().any(|told| told.port == port);
    let destination = |live: &Live| {
        slots::port_of(slots, &live.target).filter(|port| was_told(*port) && !lost.contains(port))
    };
    let live = repair::live_ports(reservation, at);
    let (repairs, staying) = repair::divide(at.state, &live, destination);
    staying.into_iter().for_each(|live| slots::give(slots, live.port, live.target.clone()));
    repairs
}

/// Gives new ports to the slots whose ports are lost, and with `pick_more` to entries that have no
/// slot.
fn pick_for(slots: &mut Vec<Slot>, lost: &[u16], pick_more: bool, at: &Situation) {
    let targets = at.state.entries().iter().map(|entry| &entry.target);
    let unserved: Vec<_> =
        targets.filter(|target| pick_more && slots::position(slots, target).is_none()).collect();
    let needed = slots.iter().filter(|slot| lost.contains(&slot.port)).count() + unserved.len();
    let mut picked = at.ledger.pick(needed, &slots::ports(slots), at.now).into_iter();
    replace(slots, lost, &mut picked);
    slots.extend(picked.zip(unserved).map(|(port, to)| Slot { port, target: Some(to.clone()) }));
}

/// The ports in `slots` that the bid cannot have. A promised port does not count as lost while a
/// write to its entry's Service is in flight, because that write will show which port the entry has
/// instead.
fn lost(slots: &[Slot], at: &Situation) -> Vec<u16> {
    let Situation { state, ledger, now, .. } = *at;
    let claims = state.claims();
    let is_lost = |Slot { port, target }: &&Slot| {
        if state.promises(*port) {
            let is_awaited = target.as_ref().is_some_and(|to| state.expects_a_write(&to.service));
            at.has_lost(*port) && !is_awaited
        } else if claims.contains(port) {
            !ledger.is_takeable(*port, now) || ledger.uses(*port, Use::Promise) > 1
        } else {
            !ledger.is_free(*port, now)
        }
    };
    let away = slots.iter().filter(|slot| !state.has(slot.port) && !state.is_in_flight(slot.port));
    away.filter(is_lost).map(|slot| slot.port).collect()
}

/// Replaces each lost port in its slot, until `picked` runs out.
fn replace(slots: &mut [Slot], lost: &[u16], picked: &mut impl Iterator<Item = u16>) {
    for (slot, port) in slots.iter_mut().filter(|slot| lost.contains(&slot.port)).zip(picked) {
        slot.port = port;
    }
}

/// Whether the previous leader could have a status write in flight that gives the bid a port.
pub fn may_gain(at: &Situation) -> bool {
    let state = at.state;
    state.reservation().is_some_and(|reservation| {
        let has = reservation.status.promised().count();
        let wants = match reservation.status.phase {
            _ if state.is_deployed() => state.entries().len().min(has + at.ledger.free()),
            Phase::Released if !reservation.lease_is_live => 0,
            _ => usize::from(reservation.spec.count),
        };
        (1..=at.ledger.free()).contains(&wants.saturating_sub(has)) || !at.contested.is_empty()
    })
}
