//! The ports that a reservation should have, and where each should lead.
//!
//! Where the records disagree, a live Service wins over the status. The exception is a Service that
//! has only just missed a port promised to it, or lost it in a restore: it is repaired.

use jiff::{SignedDuration, Timestamp};

use super::{
    assign::{self, Slot},
    facts::{BidState, Policy, Reservation, Role, Term},
    ledger::{Ledger, Use},
    repair::{self, Live, Repair},
    time::later,
};
use crate::contract::{
    reason::Reason,
    resource::{Phase, READY},
};

/// A restore makes a Service anew. The intent of an older one may be from an earlier install.
const LONGEST_RESTORE: SignedDuration = SignedDuration::from_hours(6);

/// A promised port that is not to be had at present. See [`super::contest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contest {
    /// Another lease's Service is about to be moved off it.
    Awaited,
    Lost,
}

/// All that a decision about one lease may depend on.
#[derive(Clone)]
pub struct Situation<'a> {
    pub state: &'a BidState,
    pub ledger: &'a Ledger,
    /// Whether a Pending reservation may take ports now.
    pub turn: Result<(), Reason>,
    /// For a bid that has no ports yet: see [`super::redeploy`].
    pub former: Option<Vec<u16>>,
    pub contested: Vec<(u16, Contest)>,
    pub policy: &'a Policy,
    pub term: Term,
    pub now: Timestamp,
}

impl Situation<'_> {
    pub fn has_lost(&self, port: u16) -> bool {
        self.contested.contains(&(port, Contest::Lost))
    }
}

/// A promised port that the lease will not get, and what it gets instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Break {
    pub promised: u16,
    pub instead: Option<u16>,
    pub reason: Reason,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Goal {
    pub slots: Vec<Slot>,
    /// Why it cannot have all of its ports.
    pub short: Option<Reason>,
    /// Those that it names, and cannot have.
    pub in_the_way: Vec<u16>,
    pub breaks: Vec<Break>,
    pub repairs: Vec<Repair>,
}

/// The goal before the manifest: `count` ports, or none.
pub fn for_bid(reservation: &Reservation, at: &Situation) -> Goal {
    if let Some(goal) = exactly(reservation, at) {
        return goal;
    }
    let count = usize::from(reservation.spec.count);
    let mut slots = recorded(reservation, at.state);
    slots.truncate(count);
    let lost = lost(&slots, at);
    let needed = lost.len() + count - slots.len();
    let former = at.former.clone().filter(|_| slots.is_empty()).unwrap_or_default();
    let pick = |()| {
        let except = [assign::ports(&slots), former.clone()].concat();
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

/// For a reservation that names its ports, unless an earlier release has promised it others.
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

/// The goal of a deployed lease. With `pick_more`, entries beyond the promised ports get new ones.
/// Without it they wait for their Service, so that a port which nobody was told of never
/// replaces one that a Service already has.
pub fn for_lease(reservation: &Reservation, at: &Situation, pick_more: bool) -> Goal {
    let meant = assigned(reservation, at.state);
    let lost = lost(&meant, at);

    let mut slots = meant.clone();
    let repairs = move_or_adopt(reservation, &mut slots, &lost, at);
    pick_for(&mut slots, &lost, pick_more, at);
    slots.retain(|slot| !lost.contains(&slot.port));
    Goal { breaks: breaks(reservation, &meant, &slots, at), slots, repairs, ..Goal::default() }
}

/// Each live port is moved to the one that its entry was promised, or else goes into the slots.
fn move_or_adopt(
    reservation: &Reservation,
    slots: &mut Vec<Slot>,
    lost: &[u16],
    at: &Situation,
) -> Vec<Repair> {
    let status = &reservation.status;
    let was_told = |port| status.ports.iter().any(|told| told.port == port);
    let destination = |live: &Live| {
        assign::port_of(slots, &live.target).filter(|port| was_told(*port) && !lost.contains(port))
    };
    let live = live_ports(reservation, at);
    let (repairs, staying) = repair::divide(at.state, &live, destination);
    staying.into_iter().for_each(|live| adopt(slots, live));
    repairs
}

/// Gives new ports to the slots whose own are lost, and with `pick_more` to entries that have no slot.
fn pick_for(slots: &mut Vec<Slot>, lost: &[u16], pick_more: bool, at: &Situation) {
    let targets = at.state.entries().iter().map(|entry| &entry.target);
    let unserved: Vec<_> =
        targets.filter(|target| pick_more && assign::position(slots, target).is_none()).collect();
    let needed = slots.iter().filter(|slot| lost.contains(&slot.port)).count() + unserved.len();
    let mut picked = at.ledger.pick(needed, &assign::ports(slots), at.now).into_iter();
    replace(slots, lost, &mut picked);
    slots.extend(picked.zip(unserved).map(|(port, to)| Slot { port, target: Some(to.clone()) }));
}

/// The recorded ports, each pointed at its entry of the Manifest.
pub fn assigned(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
    let mut slots = recorded(reservation, state);
    let adopting = slots.is_empty();
    // A first deploy is promised its ports in their order, wherever the apiserver has put them.
    let in_order = reservation.status.phase.promises() && !reservation.status.manifest_seen;
    let routes =
        state.services.iter().flat_map(|service| std::iter::repeat(service).zip(service.routes()));
    for (service, (port, target)) in routes {
        if adopting {
            let meant = service
                .intent
                .port_of(&target)
                .filter(|meant| slots.iter().all(|s| s.port != *meant));
            slots.push(Slot { port: meant.unwrap_or(port), target: Some(target) });
        } else if !in_order
            && assign::position(&slots, &target).is_none()
            && let Some(spare) = slots.iter_mut().find(|s| s.port == port && s.target.is_none())
        {
            spare.target = Some(target);
        }
    }
    if let Some((_, entries)) = state.content() {
        assign::assign(&mut slots, entries, |port, service| {
            in_order || state.user_of(port).is_none_or(|user| user.service() == service)
        });
    }
    follow_intents(&mut slots, state);
    // A port that was picked at admission is in no record yet.
    for picked in state.landing_slots() {
        if slots.iter().all(|slot| slot.port != picked.port) {
            match slots.iter_mut().find(|slot| slot.target == picked.target) {
                Some(slot) => slot.port = picked.port,
                None => slots.push(picked.clone()),
            }
        }
    }
    slots
}

/// Slots that know neither the port that an entry has nor the one that it is meant to have are not
/// those that its Service was made with. A restore has come between, and the intent is the record.
fn follow_intents(slots: &mut Vec<Slot>, state: &BidState) {
    for service in state.current_services() {
        for (live, target) in service.routes() {
            let Some(meant) = service.intent.port_of(&target) else { continue };
            let own = assign::position(slots, &target);
            let is_known = own.is_some_and(|own| [live, meant].contains(&slots[own].port));
            if is_known || (meant != live && state.user_of(meant).is_some()) {
                continue;
            }
            match (own, slots.iter().position(|slot| slot.port == meant)) {
                (Some(own), None) => slots[own].port = meant,
                (None, None) => slots.push(Slot { port: meant, target: Some(target) }),
                (_, Some(other)) => {
                    let displaced = slots[other].target.replace(target);
                    own.inspect(|own| slots[*own].target = displaced);
                }
            }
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
fn recorded(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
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

/// The recorded ports that cannot be had. While a write to its Service may land, a promised one is
/// not given up: that write will show what the entry has instead.
fn lost(slots: &[Slot], at: &Situation) -> Vec<u16> {
    let Situation { state, ledger, now, .. } = *at;
    let claims = state.claims();
    let is_lost = |Slot { port, target }: &&Slot| {
        if state.promises(*port) {
            let is_awaited = target.as_ref().is_some_and(|to| state.expects_a_write(&to.service));
            at.has_lost(*port) && !is_awaited
        } else if claims.contains(port) {
            !ledger.is_takeable(*port, None, now) || ledger.uses(*port, Use::Promise) > 1
        } else {
            !ledger.is_free(*port, now)
        }
    };
    let away = slots.iter().filter(|slot| !state.has(slot.port) && !state.is_landing(slot.port));
    away.filter(is_lost).map(|slot| slot.port).collect()
}

/// Replaces lost ports in their positions, as far as `picked` goes.
fn replace(slots: &mut [Slot], lost: &[u16], picked: &mut impl Iterator<Item = u16>) {
    for (slot, port) in slots.iter_mut().filter(|slot| lost.contains(&slot.port)).zip(picked) {
        slot.port = port;
    }
}

/// The promised ports that `slots` will not lead where they were `meant` to.
fn breaks(reservation: &Reservation, meant: &[Slot], slots: &[Slot], at: &Situation) -> Vec<Break> {
    let has = assign::ports(slots);
    let promised: Vec<_> = reservation.status.promised().collect();
    let is_new = |slot: &&Slot| !promised.contains(&slot.port);
    let judge = |(index, &port): (usize, &u16)| {
        let slot = meant.iter().find(|slot| slot.port == port).or(meant.get(index).filter(is_new));
        let instead = match slot.and_then(|slot| slot.target.as_ref()) {
            Some(target) => assign::port_of(slots, target),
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

/// Whether a leader could be writing a status that gives the bid a port.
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

fn live_ports<'a>(reservation: &Reservation, at: &Situation<'a>) -> Vec<Live<'a>> {
    let mut ports = Vec::new();
    for service in at.state.current_services() {
        // Its last change need not be the one that made it wrong, if nobody was watching before.
        let unwatched =
            at.term.after_absence && service.changed.as_second() < at.term.began.as_second();
        let since = if reservation.status.manifest_seen && !unwatched {
            service.changed
        } else {
            service.created
        };
        ports.extend(service.routes().into_iter().map(|(port, target)| {
            // After a restore the tenant still counts on the old port, while the operator waits at 0.
            let is_new = at.now < later(service.created, LONGEST_RESTORE);
            let restored = service
                .intent
                .port_of(&target)
                .filter(|_| is_new)
                .and(reservation.status.since(READY));
            let recent =
                at.now < later(restored.map_or(since, |at| at.max(since)), at.policy.repair_window);
            Live { service, port, target, recent }
        }));
    }
    ports
}

/// Records a live port as its entry's. If it was another entry's, the two change places.
fn adopt(slots: &mut Vec<Slot>, live: &Live) {
    let own = assign::position(slots, &live.target);
    match (own, slots.iter().position(|slot| slot.port == live.port)) {
        (None, None) => slots.push(Slot { port: live.port, target: Some(live.target.clone()) }),
        (Some(own), None) => slots[own].port = live.port,
        (_, Some(actual)) => {
            let displaced = slots[actual].target.replace(live.target.clone());
            own.inspect(|own| slots[*own].target = displaced);
        }
    }
}
