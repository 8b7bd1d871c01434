//! Which ports of a lease's Services are moved to their promised numbers, and in which writes.

use std::{collections::HashMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use super::situation::Situation;
use crate::{
    akash::layout::{Entry, Target},
    contract::resource::READY,
    model::{
        memory::Move,
        objects::{Reservation, Service},
        slots::{self, Slot},
        state::BidState,
        time::later,
    },
    world::ledger::{Kind, Writer},
};

/// A port of a live Service that is up to date with the Manifest.
pub struct Live<'a> {
    pub service: &'a Arc<Service>,
    pub port: u16,
    pub target: Target,
    /// Whether the Service got the port so recently that the tenant is unlikely to depend on it.
    pub recent: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Repair {
    pub service: Arc<Service>,
    pub moves: Vec<Move>,
}

/// A Service counts as possibly restored only for this long after its creation, because a restore
/// creates the Service anew. An older Service's intent may be from an earlier install.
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

/// The start of the repair window.
fn wrong_since(
    service: &Service,
    target: &Target,
    reservation: &Reservation,
    at: &Situation,
) -> Timestamp {
    // If no operator was watching, the Service may have had the wrong port long before its last
    // change.
    let unwatched =
        at.term.after_absence && service.changed.as_second() < at.term.began.as_second();
    let since = if reservation.status.manifest_seen && !unwatched {
        service.changed
    } else {
        service.created
    };
    // After a restore the tenant still counts on the old port while the operator is scaled to zero
    // replicas, so the window starts no earlier than the reservation's `Ready` condition.
    let may_be_restored = at.now < later(service.created, LONGEST_RESTORE)
        && service.intent.port_of(target).is_some();
    reservation
        .status
        .since(READY)
        .filter(|_| may_be_restored)
        .map_or(since, |ready| ready.max(since))
}

/// How many writes of one lease's repair are made before the next lease has its turn.
const TURN: usize = 8;

impl Repair {
    /// Up to `TURN` moves that can be made now, because they need no new port or their new port is
    /// available. A port that is in flight to this same Service counts as available.
    pub fn next_part(&self, at: &Situation) -> Option<Self> {
        let writer = Writer::new(&self.service.namespace, &self.service.name, Kind::LeaseNodePort);
        let is_available = |port| at.ledger.is_worth_a_repair(port, writer, at.now);
        let ready = self.moves.iter().filter(|step| step.takes().is_none_or(is_available));
        let moves: Vec<_> = ready.take(TURN).cloned().collect();
        (!moves.is_empty()).then(|| Self { service: self.service.clone(), moves })
    }
}

/// The repair for a pair whose two protocols are on different ports, if the Service changed within
/// the repair window. Both protocols end on the second protocol's port if that is the promised
/// port, and otherwise on the first protocol's port.
pub fn rejoin_pair(slots: &[Slot], at: &Situation) -> Option<Repair> {
    let rejoin = |entry: &Entry| {
        let Target { service, service_port, protocol, .. } = &entry.target;
        let service = at.state.service(service)?;
        let port_of = |protocol| {
            let mut ports = service.ports.iter();
            ports
                .find(|live| live.service_port == *service_port && live.protocol == protocol)?
                .node_port
        };
        let second = port_of(entry.pair?.protocol)?;
        let first = port_of(*protocol).filter(|first| *first != second)?;
        let is_second_right = slots::port_of(slots, &entry.target) == Some(second);
        let change = if is_second_right { (first, second) } else { (second, first) };
        let is_recent = at.now < later(service.changed, at.policy.repair_window);
        is_recent.then(|| Repair { service: service.clone(), moves: vec![Move(vec![change])] })
    };
    at.state.entries().iter().find_map(rejoin)
}

/// Divides the live ports into repairs and ports that stay as they are. A port can move if none of
/// the lease's Services has its destination, or if the entry on the destination can move too.
/// Entries can swap ports in a cycle only within one Service, because the whole cycle must be a
/// single write.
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
        let mut port = live.port;
        let mut within = true;
        for _ in 0..wishes.len() {
            let Some((service, to)) = wishes.get(&port) else { return false };
            port = *to;
            within = within && service.name == live.service.name;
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

/// Groups the changes into writes. If one change takes the port that another gives up, both go in
/// the same write.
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
