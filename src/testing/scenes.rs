//! Plain values for tests. Times are seconds from a reservation's creation.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use crate::{
    akash::{
        id::tests::bid,
        layout::{Entry, Protocol, tests::target},
    },
    contract::{
        intent::{Intended, Intent},
        resource::{Condition, Outcome, Phase, Port, Spec, Status, Truth},
        told::Told,
    },
    model::{
        objects::{Manifest, Namespace, Reservation, Role, Service, ServicePort},
        pods::{LeasePod, Node},
        policy::{Limits, Offers, Policy},
        state::BidState,
    },
    rules::reconcile::situation::Situation,
    world::{
        World,
        ledger::{
            Kind, Ledger, Taker, Use, Writer,
            choice::{Lane, Preference},
        },
        store::{State, Store},
    },
};

/// A service, its service port and its container port.
pub type Route = (&'static str, u16, u16);

pub fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(1_800_000_000 + seconds).unwrap()
}

pub fn policy() -> Policy {
    Policy {
        bid_ttl: SignedDuration::from_mins(15),
        manifest_ttl: SignedDuration::from_mins(15),
        repair_window: SignedDuration::from_mins(10),
        in_flight_timeout: SignedDuration::from_secs(35),
        retention: SignedDuration::from_hours(1),
        abandon_after: SignedDuration::from_hours(1),
        retained: 1000,
        offers: Offers::ALL,
        evicts: true,
        eviction_pause: SignedDuration::from_secs(5),
        limits: Limits { per_owner: 256, open_bids: 1334 },
        follows_chain: true,
    }
}

pub fn entries(routes: &[Route]) -> Vec<Entry> {
    routes
        .iter()
        .map(|&(name, from, to)| Entry { target: target(name, from, to), pair: None })
        .collect()
}

pub fn service(name: &str, role: Role, ports: impl Iterator<Item = (u16, u16, u16)>) -> Service {
    let port = |(service_port, container_port, node_port)| ServicePort {
        service_port,
        container_port,
        target_port: container_port,
        protocol: Protocol::Tcp,
        node_port: Some(node_port),
    };
    Service {
        namespace: "somewhere".into(),
        name: name.into(),
        version: 1,
        created: at(0),
        changed: at(0),
        numbered: at(0),
        deleting: false,
        role,
        ports: ports.map(port).collect(),
        health_check_port: None,
        manifest_version: 1,
        intent: Intent::default(),
    }
}

/// The range is both ours and the cluster's.
pub fn ledger(range: &str) -> Ledger {
    let mut ledger = Ledger::new(range.parse().unwrap());
    ledger.set_cluster_range(range.parse().unwrap());
    ledger
}

/// A cluster's nodes: the one named `node`, or none.
pub fn nodes(node: Option<Node>) -> Store<Node> {
    let mut nodes = Store::default();
    nodes.watched("node", 1, node.map_or(State::Absent, |node| State::Present(Arc::new(node))));
    nodes
}

/// A pod of the first bid's service `web`. With no record it missed the webhook, and with an empty
/// one it was admitted and has no annotation.
pub fn pod(name: &str, made: i64, record: Option<&str>) -> LeasePod {
    LeasePod {
        lease: bid(1).lease_name(),
        service: "web".into(),
        name: name.into(),
        uid: name.into(),
        created: at(made),
        manifest_version: 1,
        is_managed: true,
        replica_set: None,
        is_complete: record.is_some(),
        told: record.filter(|text| !text.is_empty()).map(Told::parse),
    }
}

/// Of a leader whose dry runs are answered.
pub fn preference(kind: Kind) -> Preference {
    let taker = Taker { writer: Writer::new("somewhere", "own", kind), is_checked: true };
    Preference { taker, lane: Lane::default(), seed: 1, may_miss_promises: false }
}

/// It is the bid's turn, and no port is contested.
pub fn situation<'a>(
    state: &'a BidState,
    ledger: &'a Ledger,
    policy: &'a Policy,
    seconds: i64,
) -> Situation<'a> {
    let (former, contested, term) = Default::default();
    let nodes = Box::leak(Box::default());
    Situation {
        state,
        ledger,
        nodes,
        promised_before: Vec::new(),
        turn: Ok(()),
        former,
        contested,
        policy,
        term,
        now: at(seconds),
    }
}

/// A lease, built up a fact at a time.
#[derive(Clone)]
pub struct Scene {
    reservation: Reservation,
    state: BidState,
}

impl Scene {
    pub fn new(count: u16) -> Self {
        let reservation = Reservation {
            name: "bid".into(),
            uid: "uid".into(),
            version: 1,
            created: at(0),
            arrival: 1,
            closed: None,
            deleting: false,
            from_chain: false,
            lease_is_live: false,
            bseq: 0,
            is_accepted: false,
            lease: bid(1).lease_name(),
            spec: Spec { bid: bid(1), count, ports: Vec::new(), ttl_seconds: None, outcome: None },
            status: Status::default(),
        };
        Self { reservation, state: BidState::default() }
    }

    /// The n-th bid to arrive.
    pub fn nth(mut self, n: u64) -> Self {
        self.reservation.name = format!("bid-{n}");
        self.reservation.spec.bid.dseq = n;
        self.reservation.lease = bid(n).lease_name();
        self.reservation.arrival = n;
        self
    }

    /// Made from the chain.
    pub fn bid_of(mut self, owner: &str) -> Self {
        self.reservation.spec.bid.owner = owner.into();
        self.reservation.from_chain = true;
        self
    }

    pub fn live_on_chain(mut self) -> Self {
        self.reservation.lease_is_live = true;
        self.outcome(Outcome::Won)
    }

    pub fn ttl(mut self, seconds: u32) -> Self {
        self.reservation.spec.ttl_seconds = Some(seconds);
        self
    }

    pub fn outcome(mut self, outcome: Outcome) -> Self {
        self.reservation.spec.outcome = Some(outcome);
        self
    }

    pub fn phase(mut self, phase: Phase, ports: &[u16]) -> Self {
        self.reservation.status.phase = phase;
        self.reservation.status.ports = ports.iter().map(|port| Port::new(*port, None)).collect();
        self
    }

    /// With no expiry, the Manifest has been seen.
    pub fn allocated(mut self, expires: Option<Timestamp>) -> Self {
        let status = &mut self.reservation.status;
        status.phase = Phase::Allocated;
        status.lease = Some(self.reservation.spec.bid.clone());
        status.expires_at = expires;
        status.manifest_seen = expires.is_none();
        self
    }

    /// With a condition that has been true `since` then.
    pub fn noted(mut self, kind: &str, since: Timestamp) -> Self {
        let kind = kind.into();
        let reason = String::new();
        let message = String::new();
        let condition =
            Condition { kind, status: Truth::True, reason, message, last_transition_time: since };
        self.reservation.status.conditions.push(condition);
        self
    }

    pub fn manifest(mut self, routes: &[Route]) -> Self {
        let content = Some((self.reservation.spec.bid.clone(), entries(routes)));
        let manifest = Manifest {
            lease: self.reservation.lease,
            version: 1,
            changed: at(0),
            content,
            wishes: Vec::new(),
            leased_ports: 0,
            ordered_ports: routes.len(),
            needs: [].into(),
        };
        self.state.manifest = Some(Arc::new(manifest));
        self
    }

    pub fn deployed(mut self, routes: &[Route]) -> Self {
        let namespace =
            Namespace { lease: self.reservation.lease, created: at(0), terminating: false };
        self.state.namespace = Some(Arc::new(namespace));
        self.manifest(routes)
    }

    /// One Service, with `ports[n]` on `routes[n]`.
    pub fn service(mut self, routes: &[Route], ports: &[u16]) -> Self {
        let name = routes[0].0;
        let role = Role::Lease { lease: self.reservation.lease, service: name.into() };
        let ports = routes.iter().zip(ports).map(|(&(_, from, to), &port)| (from, to, port));
        self.state.services.push(Arc::new(service(&format!("{name}-np"), role, ports)));
        self
    }

    /// The last Service is meant to have `ports`, in the order of its entries.
    pub fn intending(mut self, ports: &[u16]) -> Self {
        let service = Arc::make_mut(self.state.services.last_mut().unwrap());
        let intended = |((_, target), port): ((u16, _), &u16)| {
            Intended::new(&target, Some(*port), target.container_port, false)
        };
        service.intent =
            Intent::new(service.routes().into_iter().zip(ports).map(intended).collect(), None);
        self
    }

    pub fn state(mut self) -> BidState {
        self.state.reservations.push(Arc::new(self.reservation));
        self.state
    }
}

/// The range is both ours and the cluster's. A foreign Service has the ports `foreign`.
pub fn world(range: &str, states: impl IntoIterator<Item = BidState>, foreign: &[u16]) -> World {
    let mut world = World::new(range.parse().unwrap());
    world.set_cluster_range(range.parse().unwrap());
    world.now = at(0);
    let foreign = service("foreign", Role::Foreign, foreign.iter().map(|port| (1, 1, *port)));
    let mut services = vec![Arc::new(foreign)];
    for state in states {
        services.extend(state.services.iter().cloned());
        world.update(state.reservations[0].lease, |empty| *empty = state);
    }
    for (service, version) in services.into_iter().zip(1..) {
        world.recount(Use::Service, &[], &service.node_ports(), false);
        world.services.watched(&version.to_string(), version, State::Present(service));
    }
    world
}
