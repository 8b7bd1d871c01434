//! The cluster as the operator knows it: facts grouped by bid, and the ledger that follows
//! from them. It does no I/O, and reads no clock.
//!
//! Every change to a bid's state goes through [`World::remember`], which keeps the ledger and the
//! line in step by comparing it before and after.

pub mod store;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use jiff::{SignedDuration, Timestamp};

use self::store::{Change, Store, key};
use crate::{
    akash::id::{LeaseName, OrderId},
    contract::resource::Phase,
    rules::{
        facts::{
            BarePod, BidState, Limits, Manifest, Namespace, Policy, Refusal, Reservation, Role,
            Service, Term,
        },
        goal::Situation,
        ledger::{Ledger, Use},
        plan::release_order,
        pool::{PortState, pool},
        range::PortRange,
        redeploy::former_ports,
        time::later,
        waiting::{Line, Share},
    },
};

/// How long a refused port is not picked, unless a Service turns up that explains the refusal.
const QUARANTINE: SignedDuration = SignedDuration::from_secs(2);
/// How long a refusal is remembered.
const REFUSAL_MEMORY: SignedDuration = SignedDuration::from_secs(10);

pub struct World {
    pub reservations: Store<Reservation>,
    pub services: Store<Service>,
    pub manifests: Store<Manifest>,
    pub namespaces: Store<Namespace>,
    pub bare_pods: Store<BarePod>,
    states: HashMap<LeaseName, Box<BidState>>,
    nothing: BidState,
    /// How many reservations each provider has. The API's route names none.
    providers: BTreeMap<String, usize>,
    released: BTreeSet<((Timestamp, u64), LeaseName)>,
    ledger: Ledger,
    line: Line,
    quarantine: HashMap<u16, Timestamp>,
    /// By Service: how many ports the apiserver is about to choose for it, and until when.
    set_aside: HashMap<String, (usize, Timestamp)>,
    /// Collected only while a controller takes it.
    work: Option<Work>,
    is_changed: bool,
    /// The time of the edit that is under way.
    pub now: Timestamp,
    pub term: Term,
    /// The cluster's own range of NodePorts, if it is known.
    pub cluster_range: Option<PortRange>,
    /// How many NodePorts all Services have.
    node_ports: usize,
}

/// What has changed since the controller last asked.
#[derive(Debug, Default)]
pub struct Work {
    pub changed: Vec<LeaseName>,
    /// Ports came free, or someone left the line.
    pub line_moved: bool,
}

impl World {
    pub fn new(range: PortRange) -> Self {
        Self {
            reservations: Store::default(),
            services: Store::default(),
            manifests: Store::default(),
            namespaces: Store::default(),
            bare_pods: Store::default(),
            states: HashMap::new(),
            nothing: BidState::default(),
            providers: BTreeMap::new(),
            released: BTreeSet::new(),
            ledger: Ledger::new(range),
            line: Line::default(),
            quarantine: HashMap::new(),
            set_aside: HashMap::new(),
            work: None,
            is_changed: false,
            now: Timestamp::UNIX_EPOCH,
            term: Term::default(),
            cluster_range: None,
            node_ports: 0,
        }
    }

    pub fn state(&self, name: LeaseName) -> &BidState {
        self.states.get(&name).map_or(&self.nothing, |state| state)
    }

    pub fn states(&self) -> impl Iterator<Item = (LeaseName, &BidState)> {
        self.states.iter().map(|(name, state)| (*name, &**state))
    }

    pub fn services(&self) -> impl Iterator<Item = &Arc<Service>> {
        self.services.values()
    }

    pub fn has_reservation_named(&self, name: LeaseName) -> bool {
        self.reservations.get(name.as_str()).is_some()
    }

    pub fn in_phase(&self, phase: Phase) -> impl Iterator<Item = &Arc<Reservation>> {
        self.reservations.values().filter(move |reservation| reservation.status.phase == phase)
    }

    pub fn pool(&self) -> BTreeMap<u16, PortState> {
        pool(self.ledger.range(), self.states().map(|(_, state)| state), self.services())
    }

    /// How many ports the apiserver has left to choose from.
    pub fn room(&self) -> usize {
        self.cluster_range
            .as_ref()
            .map_or(self.ledger.free(), |all| all.size().saturating_sub(self.node_ports))
    }

    /// Those of `ports` that no bid holds or claims.
    pub fn unclaimed(&self, ports: impl IntoIterator<Item = u16>) -> Vec<u16> {
        let claimed = self.states().flat_map(|(_, state)| [state.held(), state.claims()].concat());
        let claimed: BTreeSet<_> = claimed.collect();
        ports.into_iter().filter(|port| !claimed.contains(port)).collect()
    }

    /// Keeps `count` free ports from being picked, until the Service has been written.
    pub fn set_aside(&mut self, service: String, count: usize, until: Timestamp) {
        self.set_aside.insert(service, (count, until));
        self.count_set_aside();
    }

    fn count_set_aside(&mut self) {
        let count = self.set_aside.values().map(|(count, _)| count).sum();
        if std::mem::replace(&mut self.ledger.set_aside, count) != count {
            self.note(|work| work.line_moved = true);
        }
    }

    pub fn limits_holds(&self) -> bool {
        self.line.most_holds.is_some()
    }

    pub fn limit_holds(&mut self, most: usize) {
        self.line.most_holds = Some(most);
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The lease that a reservation for this order belongs to, one with ports first.
    pub fn order(&self, order: &OrderId) -> Option<&BidState> {
        let found = self.providers.keys().filter_map(|provider| {
            let state = self.states.get(&order.lease_name(provider))?;
            let status = &state.reservation()?.status;
            Some(((!status.phase.promises(), status.phase), &**state))
        });
        found.min_by_key(|(rank, _)| *rank).map(|(_, state)| state)
    }

    /// The objects that could not be understood, as `Kind name`.
    pub fn unreadable(&self) -> Vec<String> {
        let manifests = self.manifests.values().filter(|manifest| manifest.content.is_none());
        let mut objects: Vec<_> = manifests.map(|m| format!("Manifest {}", m.lease)).collect();
        objects.extend(self.reservations.unreadable().map(|key| format!("PortReservation {key}")));
        objects.extend(self.services.unreadable().map(|key| format!("Service {key}")));
        objects.sort();
        objects
    }

    pub fn situation<'a>(
        &'a self,
        name: LeaseName,
        policy: &'a Policy,
        now: Timestamp,
    ) -> Situation<'a> {
        let state = self.state(name);
        let turn = self.line.turn(name, state, self.ledger.free(), policy.limits);
        let is_new = |bid: &&Arc<Reservation>| {
            turn.is_ok() && bid.status.phase == Phase::Pending && state.holds.is_empty()
        };
        let recent = self
            .released
            .iter()
            .rev()
            .take_while(|((when, _), _)| now < later(*when, policy.retention));
        let released =
            recent.filter_map(|(_, name)| self.state(*name).reservation()).map(|old| &**old);
        let former = state
            .reservation()
            .filter(is_new)
            .and_then(|bid| former_ports(bid, released, &self.ledger));
        Situation { state, ledger: &self.ledger, turn, former, policy, term: self.term, now }
    }

    /// The Pending reservations that could have their ports now.
    pub fn next_in_line(&self, limits: Limits) -> impl Iterator<Item = LeaseName> {
        self.line
            .turns(self.ledger.free(), limits)
            .filter(|(_, turn)| turn.is_ok())
            .map(|(name, _)| name)
    }

    pub fn capacity(&self, limits: Option<Limits>) -> usize {
        self.line.capacity(self.ledger.free(), limits)
    }

    /// The Released reservations beyond the newest `retained`, the oldest first.
    pub fn surplus(&self, retained: usize) -> impl Iterator<Item = &((Timestamp, u64), LeaseName)> {
        self.released.iter().take(self.released.len().saturating_sub(retained))
    }

    /// Starts or stops collecting work. At the start, every lease is work.
    pub fn collect_work(&mut self, collect: bool) {
        let changed = self.states.keys().copied().collect();
        self.work = collect.then_some(Work { changed, line_moved: true });
    }

    pub fn take_work(&mut self) -> Work {
        self.work.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.is_changed)
    }

    fn note(&mut self, note: impl FnOnce(&mut Work)) {
        self.is_changed = true;
        if let Some(work) = &mut self.work {
            note(work);
        }
    }

    /// Changes a lease, and has the controller look at it.
    pub fn change(&mut self, name: LeaseName, change: impl FnOnce(&mut BidState)) {
        self.remember(name, change);
        self.note(|work| work.changed.push(name));
    }

    /// Changes a lease on behalf of whoever is working on it.
    pub fn remember<T>(&mut self, name: LeaseName, change: impl FnOnce(&mut BidState) -> T) -> T {
        let state = self.states.entry(name).or_default();
        let (old_claims, old_share) = (state.claims(), Share::of(state));
        let result = change(state);
        state.settle_transits();
        let (claims, share) = (state.claims(), Share::of(state));
        if **state == self.nothing {
            self.states.remove(&name);
        }
        if claims != old_claims {
            self.ledger.take(&claims, Use::Claim);
            self.give_back(&old_claims, Use::Claim);
        }
        if share != old_share && self.line.replace(&old_share, &share) {
            self.note(|work| work.line_moved = true);
        }
        result
    }

    fn give_back(&mut self, ports: &[u16], by: Use) {
        let free = self.ledger.free();
        self.ledger.give_back(ports, by, self.now);
        if self.ledger.free() > free {
            self.note(|work| work.line_moved = true);
        }
    }

    /// Notes that the apiserver would not put `port` into the lease's hold.
    pub fn refused(&mut self, name: LeaseName, port: u16, now: Timestamp) {
        self.remember(name, |state| {
            match state.memory.refusals.iter_mut().find(|refusal| refusal.port == port) {
                Some(refusal) => refusal.last = now,
                None => state.memory.refusals.push(Refusal { port, first: now, last: now }),
            }
        });
        self.quarantine(port, later(now, QUARANTINE));
    }

    /// Keeps a port that the apiserver refuses from counting as free, unless a Service explains it.
    pub fn quarantine(&mut self, port: u16, until: Timestamp) {
        if let Some(end) = self.quarantine.get_mut(&port) {
            *end = until.max(*end);
        } else if !self.ledger.in_service(port) {
            self.quarantine.insert(port, until);
            self.ledger.take(&[port], Use::Claim);
            self.is_changed = true;
        }
    }

    /// Ends the quarantines and the setting aside that are over, and says when the next one is.
    pub fn end_quarantines(&mut self, now: Timestamp) -> Option<Timestamp> {
        let over = self.quarantine.extract_if(|_, until| *until <= now).map(|(port, _)| port);
        let over: Vec<_> = over.collect();
        self.give_back(&over, Use::Claim);
        self.set_aside.retain(|_, (_, until)| now < *until);
        self.count_set_aside();
        self.quarantine
            .values()
            .chain(self.set_aside.values().map(|(_, until)| until))
            .min()
            .copied()
    }

    /// Drops what the leader remembers of a lease, once it has stopped mattering.
    pub fn forget_old(&mut self, name: LeaseName, now: Timestamp) {
        self.remember(name, |state| {
            let (held, reserved) = (state.held(), !state.reservations.is_empty());
            state.memory.claim = Vec::new();
            state.memory.repair_after.take_if(|after| *after <= now || !reserved);
            state.memory.transits.retain(|transit| now < transit.until);
            state.memory.opened.retain(|_| state.namespace.is_some());
            state.memory.moved.retain(|moved| reserved && now < moved.until);
            state.memory.refusals.retain(|refusal| {
                reserved
                    && !held.contains(&refusal.port)
                    && now < later(refusal.last, REFUSAL_MEMORY)
            });
        });
    }

    pub fn index_reservation(&mut self, (old, new): Change<Reservation>) {
        if let Some(new) = &new {
            *self.providers.entry(new.spec.bid.provider.clone()).or_default() += 1;
            if let Some(order) = release_order(new) {
                self.released.insert((order, new.lease));
                let ports: Vec<_> = new.status.ports.iter().map(|port| port.port).collect();
                self.ledger.remember(&ports, order.0);
            }
            // The new one goes in first, so that its ports are never free in between.
            self.change(new.lease, |state| {
                state.reservations.retain(|other| other.name != new.name);
                state.reservations.reserve_exact(1);
                state.reservations.push(new.clone());
            });
        }
        let Some(old) = old else { return };
        self.providers.entry(old.spec.bid.provider.clone()).and_modify(|count| *count -= 1);
        self.providers.retain(|_, count| *count > 0);
        if let Some(order) = release_order(&old)
            && new.as_ref().is_none_or(|new| release_order(new) != Some(order))
        {
            self.released.remove(&(order, old.lease));
        }
        if new.is_none_or(|new| new.lease != old.lease) {
            self.change(old.lease, |state| state.reservations.retain(|r| r.name != old.name));
        }
    }

    pub fn index_service(&mut self, (old, new): Change<Service>) {
        let ports =
            |service: &Option<Arc<Service>>| service.iter().flat_map(|s| s.node_ports()).collect();
        let (old_ports, new_ports): (Vec<_>, Vec<_>) = (ports(&old), ports(&new));
        let by = |service: &Option<Arc<Service>>| match service.as_deref() {
            Some(Service { role: Role::Lease { .. }, .. }) => Use::Lease,
            _ => Use::Service,
        };
        self.ledger.take(&new_ports, by(&new));
        self.give_back(&old_ports, by(&old));
        self.node_ports = (self.node_ports + new_ports.len()).saturating_sub(old_ports.len());
        let explained = new_ports.into_iter().filter(|port| self.quarantine.remove(port).is_some());
        self.ledger.give_back(&explained.collect::<Vec<_>>(), Use::Claim, self.now);

        if let Some(new) = new.as_ref().filter(|_| !self.set_aside.is_empty()) {
            self.set_aside.remove(&key(&new.namespace, &new.name));
            self.count_set_aside();
        }

        // Both have one namespace and name, so they cannot belong to two leases.
        let Some(name) = old.iter().chain(&new).find_map(|service| service.lease()) else { return };
        self.change(name, |state| {
            if let Some(old) = old {
                state.holds.retain(|hold| hold.name != old.name || old.number().is_none());
                state.services.retain(|service| service.name != old.name || old.number().is_some());
            }
            match new.as_ref().map(|new| &new.role) {
                Some(Role::Hold { .. }) => {
                    state.holds.reserve_exact(1);
                    state.holds.extend(new);
                    state.holds.sort_by_key(|hold| hold.version);
                }
                Some(Role::Lease { .. }) => {
                    state.services.reserve_exact(1);
                    state.services.extend(new);
                    state.services.sort_by(|a, b| a.service().cmp(b.service()));
                }
                _ => {}
            }
        });
    }
}
