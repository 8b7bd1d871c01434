//! The ports that a reservation should have, and where each should be.
//!
//! Where the records disagree, a live Service wins, then the hold, then the status. The exception is
//! a Service that has only just missed a port promised to it, or lost it in a restore: it is repaired.

use jiff::{SignedDuration, Timestamp};

use super::{
    assign::{self, Slot},
    facts::{BidState, Policy, Refusal, Reservation, Term},
    ledger::Ledger,
    repair::{self, Live, Repair},
    time::later,
};
use crate::contract::{reason::Reason, resource::READY};

/// A refused port is tried again, as a watch can show a delete before its ports are free.
const REFUSAL_RETRY: SignedDuration = SignedDuration::from_millis(200);
/// After this long, a bid's refused port counts as lost although no Service is known to keep it.
/// A deployed lease waits for as long as it can be repaired, as its pods know the port: one that
/// the apiserver leaks when it is killed comes free within 9 minutes.
const REFUSAL_PATIENCE: SignedDuration = SignedDuration::from_secs(2);

/// A restore makes a Service anew. The intent of an older one may be from an earlier install.
const LONGEST_RESTORE: SignedDuration = SignedDuration::from_hours(6);

/// All that a decision about one lease may depend on.
#[derive(Clone)]
pub struct Situation<'a> {
    pub state: &'a BidState,
    pub ledger: &'a Ledger,
    /// Whether a Pending reservation may take ports now.
    pub turn: Result<(), Reason>,
    /// For a bid that has no ports yet: see [`super::redeploy`].
    pub former: Option<Vec<u16>>,
    pub policy: &'a Policy,
    pub term: Term,
    pub now: Timestamp,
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
    /// The ports to have in the hold.
    pub hold: Vec<u16>,
    /// Why it cannot have all of its ports.
    pub short: Option<Reason>,
    pub breaks: Vec<Break>,
    pub repairs: Vec<Repair>,
    /// When to try a refused port again.
    pub retry: Option<Timestamp>,
}

/// The goal before the manifest: `count` ports, all of them held.
pub fn for_bid(reservation: &Reservation, at: &Situation) -> Goal {
    // It may have been cut short as it gave up its holds, and must not take those ports back.
    if let Some(short) = at.turn.err().filter(|_| reservation.status.says(READY, Reason::Preempted))
    {
        return Goal { short: Some(short), ..Goal::default() };
    }
    let count = usize::from(reservation.spec.count);
    let mut slots = recorded(reservation, at.state);
    slots.truncate(count);
    let lost = lost(reservation, &slots, at, REFUSAL_PATIENCE);
    let needed = lost.len() + count - slots.len();
    let former = at.former.clone().filter(|_| slots.is_empty());
    let picked =
        at.turn.map(|()| former.unwrap_or_else(|| at.ledger.pick(needed, &kept(&slots, &lost))));

    let mut goal = Goal::default();
    match picked {
        Ok(picked) if picked.len() == needed => {
            let mut picked = picked.into_iter();
            replace(&mut slots, &lost, &mut picked);
            slots.extend(picked.map(|port| Slot { port, target: None }));
            goal.hold = assign::ports(&slots);
        }
        _ if needed == 0 => goal.hold = assign::ports(&slots),
        // The ports that it still has stay held, and the record keeps their positions.
        refused => {
            goal.short = Some(refused.err().unwrap_or(Reason::InsufficientPorts));
            goal.hold = kept(&slots, &lost);
        }
    }
    let gone = if goal.short.is_some() { &lost[..] } else { &[] };
    goal.breaks = breaks(reservation, &slots, &slots, gone, at);
    goal.slots = slots;
    rest_refused(goal, at)
}

/// The goal of a deployed lease. With `pick_more`, entries beyond the promised ports get new ones.
/// Without it they are left to the apiserver, so that a port which nobody was told of never
/// replaces one that a Service already has.
pub fn for_lease(reservation: &Reservation, at: &Situation, pick_more: bool) -> Goal {
    let state = at.state;
    let meant = assigned(reservation, state);
    let lost = lost(reservation, &meant, at, at.policy.repair_window);

    let mut slots = meant.clone();
    let repairs = move_or_adopt(reservation, &mut slots, &lost, at);
    pick_for(&mut slots, &lost, pick_more, at);
    let breaks = breaks(reservation, &meant, &slots, &lost, at);

    slots.retain(|slot| !lost.contains(&slot.port));
    let mut hold = assign::ports(&slots);
    hold.retain(|port| state.user_of(*port).is_none() && !state.in_transit(*port));
    rest_refused(Goal { slots, hold, breaks, repairs, ..Goal::default() }, at)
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
    let live = judged(reservation, at);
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
    let mut picked = at.ledger.pick(needed, &assign::ports(slots)).into_iter();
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
    for picked in state.handed_over() {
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
    // Without hold 0, which is created last, the ports were still being reserved.
    let by_hold = status.conditions.is_empty()
        && !status.phase.promises()
        && state.holds.iter().any(|hold| hold.number() == Some(0))
        && !state.record().iter().all(|port| state.has(*port));
    let by_intent = |slot: &Slot| {
        let target = slot.target.as_ref()?;
        let service = state.service(&target.service)?;
        let is_off =
            service.routes().iter().any(|(live, route)| route == target && *live != slot.port);
        Some(service.intent.port_of(target)? == slot.port && is_off)
    };
    let unlisted =
        slots.iter().filter(|slot| !status.promised().any(|promised| promised == slot.port));
    by_hold || unlisted.filter_map(by_intent).any(|is_so| is_so)
}

/// The ports of the hold's record, with the status's targets.
fn recorded(reservation: &Reservation, state: &BidState) -> Vec<Slot> {
    let (record, status) = (state.record(), &reservation.status.ports);
    // The hold is written first, so it is the newer of the two, unless a deposed leader wrote it.
    let forgets_a_live_port =
        status.iter().any(|old| !record.contains(&old.port) && state.user_of(old.port).is_some());
    let listed: Vec<_> = status.iter().map(|old| old.port).collect();
    let ports = if record.is_empty() || forgets_a_live_port { &listed } else { record };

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

/// The recorded ports that cannot be had. A promised port is given up only after the apiserver
/// has refused it, never on the word of the cache. Any other may have gone to another lease, so it
/// must be free in the ledger: the apiserver would not refuse it during that lease's hand-over.
/// While a write to its Service may land, that will show what the entry has instead.
fn lost(
    reservation: &Reservation,
    slots: &[Slot],
    at: &Situation,
    patience: SignedDuration,
) -> Vec<u16> {
    let is_lost = |Slot { port, target }: &Slot| {
        if !reservation.status.promised().any(|promised| promised == *port) {
            return !at.ledger.is_free(*port);
        }
        let is_final = |refusal: &Refusal| refusal.length() >= patience || at.ledger.is_lost(*port);
        at.state.refusal(*port).is_some_and(is_final)
            && target.as_ref().is_none_or(|target| !at.state.expects_a_write(&target.service))
    };
    let away =
        slots.iter().filter(|slot| !at.state.has(slot.port) && !at.state.in_transit(slot.port));
    away.filter(|slot| is_lost(slot)).map(|slot| slot.port).collect()
}

fn kept(slots: &[Slot], lost: &[u16]) -> Vec<u16> {
    slots.iter().map(|slot| slot.port).filter(|port| !lost.contains(port)).collect()
}

/// Replaces lost ports in their positions, as far as `picked` goes.
fn replace(slots: &mut [Slot], lost: &[u16], picked: &mut impl Iterator<Item = u16>) {
    for (slot, port) in slots.iter_mut().filter(|slot| lost.contains(&slot.port)).zip(picked) {
        slot.port = port;
    }
}

/// Leaves out of the hold, for a moment, the ports that were just refused.
fn rest_refused(mut goal: Goal, at: &Situation) -> Goal {
    for refusal in &at.state.memory.refusals {
        let retry =
            later(refusal.last, (refusal.length() / 4).clamp(REFUSAL_RETRY, REFUSAL_PATIENCE));
        if at.now < retry && goal.hold.contains(&refusal.port) && !at.state.has(refusal.port) {
            goal.hold.retain(|port| *port != refusal.port);
            goal.retry = goal.retry.max(Some(retry));
        }
    }
    goal
}

/// The promised ports that will not lead where they were `meant` to. Those that are `gone` have
/// nothing in their place.
fn breaks(
    reservation: &Reservation,
    meant: &[Slot],
    slots: &[Slot],
    gone: &[u16],
    at: &Situation,
) -> Vec<Break> {
    let has = kept(slots, gone);
    let promised: Vec<_> = reservation.status.promised().collect();
    let is_new = |slot: &&Slot| !promised.contains(&slot.port);
    let judge = |(index, &port): (usize, &u16)| {
        let slot = meant.iter().find(|slot| slot.port == port).or(meant.get(index).filter(is_new));
        let instead = match slot.and_then(|slot| slot.target.as_ref()) {
            Some(target) => assign::port_of(slots, target),
            None if has.contains(&port) => Some(port),
            None => slots.get(index).filter(is_new).map(|slot| slot.port),
        };
        let instead = instead.filter(|instead| has.contains(instead));
        let is_adopted = |port| at.state.user_of(port).is_some() && !promised.contains(&port);
        let given_up = !has.contains(&port) && at.state.refusal(port).is_none();
        let too_late = given_up && instead.is_some_and(is_adopted);
        let reason = if too_late { Reason::RepairTooLate } else { Reason::PortLost };
        (instead != Some(port)).then_some(Break { promised: port, instead, reason })
    };
    promised.iter().enumerate().filter_map(judge).collect()
}

fn judged<'a>(reservation: &Reservation, at: &Situation<'a>) -> Vec<Live<'a>> {
    let mut judged = Vec::new();
    for service in at.state.current_services() {
        // Its last change need not be the one that made it wrong, if nobody was watching before.
        let unwatched =
            at.term.after_absence && service.changed.as_second() < at.term.began.as_second();
        let since = if reservation.status.manifest_seen && !unwatched {
            service.changed
        } else {
            service.created
        };
        judged.extend(service.routes().into_iter().map(|(port, target)| {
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
    judged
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
