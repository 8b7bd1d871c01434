//! Which ports of a lease's Services are moved to their promised numbers, and in which writes.

use std::{collections::HashMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use super::situation::Situation;
use crate::{
    akash::layout::Target,
    contract::resource::READY,
    model::{
        memory::Move,
        objects::{Reservation, Service},
        state::BidState,
        time::later,
    },
};

/// A port of a live Service that is up to date with the Manifest.
pub struct Live<'a> {
    pub service: &'a Arc<Service>,
    pub port: u16,
    pub target: Target,
    /// Whether the Service got it so lately that the tenant is unlikely to depend on it.
    pub recent: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Repair {
    pub service: Arc<Service>,
    pub moves: Vec<Move>,
}

/// A restore makes a Service anew. The intent of an older one may be from an earlier install.
const LONGEST_RESTORE: SignedDuration = SignedDuration::from_hours(6);

pub fn live_ports<'a>(reservation: &Reservation, at: &Situation<'a>) -> Vec<Live<'a>> {
    let mut ports = Vec::new();
    for service in at.state.current_services() {
        ports.extend(service.routes().into_iter().map(|(port, target)| {
            let recent = at.now
                < later(wrong_since(service, &target, reservation, at), at.policy.repair_window);
            Live { service, port, target, recent }
        }));
    }
    ports
}

/// From when the repair window counts.
fn wrong_since(
    service: &Service,
    target: &Target,
    reservation: &Reservation,
    at: &Situation,
) -> Timestamp {
    // Its last change need not be the one that made it wrong, if nobody was watching before.
    let unwatched =
        at.term.after_absence && service.changed.as_second() < at.term.began.as_second();
    let since = if reservation.status.manifest_seen && !unwatched {
        service.changed
    } else {
        service.created
    };
    // After a restore the tenant still counts on the old port, while the operator waits at 0.
    let may_be_restored = at.now < later(service.created, LONGEST_RESTORE)
        && service.intent.port_of(target).is_some();
    reservation
        .status
        .since(READY)
        .filter(|_| may_be_restored)
        .map_or(since, |ready| ready.max(since))
}

/// So many writes of one lease's repair are made before the next lease has its turn.
const TURN: usize = 8;

impl Repair {
    /// The moves that can be made next: those that need no port, or one that `is_takeable`.
    pub fn next_part(&self, is_takeable: impl Fn(u16) -> bool) -> Option<Self> {
        let ready = self.moves.iter().filter(|step| step.takes().is_none_or(&is_takeable));
        let moves: Vec<_> = ready.take(TURN).cloned().collect();
        (!moves.is_empty()).then(|| Self { service: self.service.clone(), moves })
    }
}

/// The repairs, and the ports that stay as they are. A port can move if the place that it is to go
/// to is empty, or is left by one that can move. A ring can turn only within one Service.
pub fn divide<'a, 'b>(
    state: &BidState,
    ports: &'a [Live<'b>],
    destination: impl Fn(&Live) -> Option<u16>,
) -> (Vec<Repair>, Vec<&'a Live<'b>>) {
    let wish = |live: &'a Live<'b>| {
        let to = destination(live).filter(|to| live.recent && *to != live.port)?;
        Some((live.port, (live.service, to)))
    };
    let wishes: HashMap<_, _> = ports.iter().filter_map(wish).collect();
    let can_move = |live: &&Live| {
        let (mut port, mut within) = (live.port, true);
        for _ in 0..wishes.len() {
            let Some((service, to)) = wishes.get(&port) else { return false };
            (port, within) = (*to, within && service.name == live.service.name);
            if port == live.port || state.user_of(port).is_none() {
                return port != live.port || within;
            }
        }
        false
    };
    let (moving, staying): (Vec<_>, Vec<_>) = ports.iter().partition(can_move);
    let repair = |ports: &[&Live]| {
        let changes = ports.iter().filter_map(|live| Some((live.port, wishes.get(&live.port)?.1)));
        Some(Repair { service: ports.first()?.service.clone(), moves: moves(changes.collect()) })
    };
    (moving.chunk_by(|a, b| a.service.name == b.service.name).filter_map(repair).collect(), staying)
}

/// Changes that pass a port on to each other go in one write.
fn moves(mut changes: Vec<(u16, u16)>) -> Vec<Move> {
    let mut moves = Vec::new();
    while !changes.is_empty() {
        let mut linked = vec![changes.remove(0)];
        while let Some(next) =
            changes.iter().position(|(from, to)| linked.iter().any(|(a, b)| a == to || b == from))
        {
            linked.push(changes.remove(next));
        }
        moves.push(Move(linked));
    }
    moves
}
