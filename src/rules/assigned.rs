//! Which of a reservation's ports is meant for which entry, going by the status, the Services,
//! their intents and the writes in flight. Both an admission and a reconcile begin with this.

use std::sync::Arc;

use crate::model::{
    objects::{Reservation, Service},
    slots::{self, Slot},
    state::BidState,
};

/// The lease's ports, each assigned to its entry of the Manifest.
pub fn assigned(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
    // In a first deploy the entries get the promised ports in order, even if the apiserver has
    // already put one of those ports on another entry.
    let is_first_deploy = reservation.status.phase.promises() && !reservation.status.manifest_seen;
    let mut slots = recorded(reservation, state);
    if slots.is_empty() {
        slots = from_services(state);
    } else if !is_first_deploy {
        note_spares_in_use(&mut slots, state);
    }
    if let Some((_, entries)) = state.content() {
        slots::assign(&mut slots, entries, |spare, service| {
            // A port that an update drops from one Service cannot go to another until the first
            // Service has been written.
            let is_no_obstacle =
                |user: &Arc<Service>| user.service() == service || state.is_current(user);
            is_first_deploy || state.user_of(spare).is_none_or(is_no_obstacle)
        });
    }
    follow_intents(&mut slots, state);
    add_in_flight_ports(&mut slots, state);
    slots
}

/// When the status lists no ports, each entry has the port in its intent, or else its live port.
fn from_services(state: &BidState) -> Vec<Slot> {
    let mut slots = Vec::<Slot>::new();
    for service in &state.services {
        for (live, target) in service.routes() {
            let meant = service
                .intent
                .port_of(&target)
                .filter(|meant| slots.iter().all(|slot| slot.port != *meant));
            slots.push(Slot { port: meant.unwrap_or(live), target: Some(target) });
        }
    }
    slots
}

/// An admission may have put a new entry on a spare, which the status does not show yet. Only the
/// intent distinguishes that from an entry which the apiserver has put on a spare by chance.
fn note_spares_in_use(slots: &mut [Slot], state: &BidState) {
    let as_intended = state.services.iter().flat_map(|service| {
        let routes = service.routes().into_iter();
        routes.filter(|(live, target)| service.intent.port_of(target) == Some(*live))
    });
    for (live, target) in as_intended {
        if slots::position(slots, &target).is_none()
            && let Some(spare) =
                slots.iter_mut().find(|slot| slot.port == live && slot.target.is_none())
        {
            spare.target = Some(target);
        }
    }
}

/// Adds the ports that were chosen at admission, which no status or Service shows yet.
fn add_in_flight_ports(slots: &mut Vec<Slot>, state: &BidState) {
    for picked in state.in_flight_slots() {
        if slots.iter().all(|slot| slot.port != picked.port) {
            match slots.iter_mut().find(|slot| slot.target == picked.target) {
                // The entry was promised a port for a pod's sake while the write was being
                // admitted, and keeps that port.
                Some(slot) if state.promises(slot.port) => {}
                Some(slot) => slot.port = picked.port,
                None => slots.push(picked.clone()),
            }
        }
    }
}

/// If the status matches neither the live port nor the intent, assume a restore and trust the intent.
fn follow_intents(slots: &mut Vec<Slot>, state: &BidState) {
    for service in state.current_services() {
        for (live, target) in service.routes() {
            let Some(meant) = service.intent.port_of(&target) else { continue };
            let own = slots::position(slots, &target);
            let is_known = own.is_some_and(|own| [live, meant].contains(&slots[own].port));
            if is_known || (meant != live && state.user_of(meant).is_some()) {
                continue;
            }
            slots::give(slots, meant, target);
        }
    }
}

/// Whether a restore has dropped promised ports from the status. They are written back before
/// anything else is done, so that a port which then proves lost is reported as a broken promise.
pub fn was_restored(reservation: &Reservation, state: &BidState, slots: &[Slot]) -> bool {
    let status = &reservation.status;
    let by_intent = |slot: &Slot| {
        let target = slot.target.as_ref()?;
        let service = state.service(&target.service)?;
        let is_off =
            service.routes().iter().any(|(live, route)| route == target && *live != slot.port);
        Some(service.intent.port_of(target)? == slot.port && is_off)
    };
    let unlisted =
        slots.iter().filter(|slot| !status.promised().any(|promised| promised == slot.port));
    unlisted.filter_map(by_intent).any(|is_so| is_so)
}

/// The ports of the status, or of a status write that is in flight, with the targets from the
/// stored status.
pub fn recorded(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
    let status = &reservation.status.ports;
    let listed: Vec<_> = status.iter().map(|old| old.port).collect();
    let ports = state.memory.promising.as_ref().map_or(&listed, |promising| &promising.ports);

    // A port that is new to the status has replaced the old port in the same position, and takes
    // over its target.
    let slot = |(index, &port): (usize, &u16)| {
        let replaced = status.get(index).filter(|old| !ports.contains(&old.port));
        let old = status.iter().find(|old| old.port == port).or(replaced);
        Slot { port, target: old.and_then(|old| old.target()) }
    };
    let mut slots: Vec<_> = ports.iter().enumerate().map(slot).collect();
    let mut seen = std::collections::HashSet::new();
    slots.retain(|slot| seen.insert(slot.port));
    slots
}
