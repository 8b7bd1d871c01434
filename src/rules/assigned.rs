//! Which of a reservation's ports is meant for which entry, by all the records there are. An
//! admission and a reconcile both begin with this.

use crate::model::{
    objects::{Reservation, Role},
    slots::{self, Slot},
    state::BidState,
};

/// The lease's ports, each pointed at its entry of the Manifest.
pub fn assigned(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
    // A first deploy is promised its ports in their order, wherever the apiserver has put them.
    let is_first_deploy = reservation.status.phase.promises() && !reservation.status.manifest_seen;
    let mut slots = recorded(reservation, state);
    if slots.is_empty() {
        slots = from_services(state);
    } else if !is_first_deploy {
        note_spares_in_use(&mut slots, state);
    }
    if let Some((_, entries)) = state.content() {
        slots::assign(&mut slots, entries, |spare, service| {
            is_first_deploy || state.user_of(spare).is_none_or(|user| user.service() == service)
        });
    }
    follow_intents(&mut slots, state);
    add_landing_ports(&mut slots, state);
    slots
}

/// With no record, each entry has the port of its intent, or else the one that it runs on.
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

/// An update may have put a new entry on a spare, and the status does not say so yet.
fn note_spares_in_use(slots: &mut [Slot], state: &BidState) {
    for (live, target) in state.services.iter().flat_map(|service| service.routes()) {
        if slots::position(slots, &target).is_none()
            && let Some(spare) =
                slots.iter_mut().find(|slot| slot.port == live && slot.target.is_none())
        {
            spare.target = Some(target);
        }
    }
}

/// A port that was picked at admission is in no record yet.
fn add_landing_ports(slots: &mut Vec<Slot>, state: &BidState) {
    for picked in state.landing_slots() {
        if slots.iter().all(|slot| slot.port != picked.port) {
            match slots.iter_mut().find(|slot| slot.target == picked.target) {
                // A pod was promised it while the write was being decided.
                Some(slot) if state.promises(slot.port) => {}
                Some(slot) => slot.port = picked.port,
                None => slots.push(picked.clone()),
            }
        }
    }
}

/// Slots that know neither the port that an entry has nor the one that it is meant to have are not
/// those that its Service was made with. A restore has come between, and the intent is the record.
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

/// Whether a restore has left ports that were promised out of the status. They go back in before
/// anything else is done, so that one which then proves lost is reported.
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

/// The ports of the status, or of the one that is being written, with the status's targets.
pub fn recorded(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
    let status = &reservation.status.ports;
    let listed: Vec<_> = status.iter().map(|old| old.port).collect();
    let ports = match (&state.memory.promising, state.holds.last().map(|hold| &hold.role)) {
        (Some(promising), _) => &promising.ports,
        // A backup from before 0.3.0 has the holds, and no status.
        (None, Some(Role::Hold { record, .. })) if status.is_empty() => record,
        _ => &listed,
    };

    // A port that is new to the status has replaced the one in its position.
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
