//! The cluster as the operator knows it: facts grouped by bid, and the ledger that follows
//! from them. It does no I/O, and reads no clock.
//!
//! Every change to a bid's state goes through [`World::remember`], which keeps the ledger and the
//! line in step by comparing it before and after.

pub mod admission;
#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod plan_tests;
pub mod store;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;

use self::store::{Change, Store};
use crate::{
    akash::id::{LeaseName, OrderId},
    contract::resource::Phase,
    rules::{
        contest::{Rivals, contest},
        facts::{
            BarePod, BidState, HostPod, Limits, Manifest, Memory, Namespace, Policy, Quota,
            Reservation, Role, Service, Term,
        },
        goal::{Contest, Situation},
        history::Tenure,
        ledger::{Ledger, Use},
        plan::release_order,
        pool::{PortState, pool},
        range::PortRange,
        redeploy::former_ports,
        time::{later, span},
        waiting::{Line, Share},
    },
};

pub struct World {
    pub reservations: Store<Reservation>,
    pub services: Store<Service>,
    pub manifests: Store<Manifest>,
    pub namespaces: Store<Namespace>,
    pub quotas: Store<Quota>,
    pub bare_pods: Store<BarePod>,
    pub host_pods: Store<HostPod>,
    /// For the history. `None` while nobody takes them.
    pub ended: Option<Vec<Tenure>>,
    states: HashMap<LeaseName, Box<BidState>>,
    nothing: BidState,
    /// How many reservations each provider has. The API's route names none.
    providers: BTreeMap<String, usize>,
    released: BTreeSet<((Timestamp, u64), LeaseName)>,
    ledger: Ledger,
    line: Line,
    /// Collected only while a controller takes it.
    work: Option<Work>,
    is_changed: bool,
    /// The time of the edit that is under way.
    pub now: Timestamp,
    pub term: Term,
}

/// What has changed since the controller last asked.
#[derive(Debug, Default)]
pub struct Work {
    pub changed: Vec<LeaseName>,
    /// The number of free ports has changed, or someone left the line.
    pub line_moved: bool,
}

impl World {
    pub fn new(range: PortRange) -> Self {
        Self {
            reservations: Store::default(),
            services: Store::default(),
            manifests: Store::default(),
            namespaces: Store::default(),
            quotas: Store::default(),
            bare_pods: Store::default(),
            host_pods: Store::default(),
            ended: None,
            states: HashMap::new(),
            nothing: BidState::default(),
            providers: BTreeMap::new(),
            released: BTreeSet::new(),
            ledger: Ledger::new(range),
            line: Line::default(),
            work: None,
            is_changed: false,
            now: Timestamp::UNIX_EPOCH,
            term: Term::default(),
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
        pool(&self.ledger, self.states().map(|(_, state)| state), self.services())
    }

    pub fn set_cluster_range(&mut self, range: PortRange) {
        if self.ledger.cluster_range() != Some(&range) {
            self.ledger.set_cluster_range(range);
            self.collect_work(self.work.is_some());
            self.is_changed = true;
        }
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
        let is_new = |bid: &&Arc<Reservation>| turn.is_ok() && bid.status.phase == Phase::Pending;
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
            .and_then(|bid| former_ports(bid, released, &self.ledger, now));
        let (contested, term) = (self.contested(name, policy, now), self.term);
        Situation { state, ledger: &self.ledger, turn, former, contested, policy, term, now }
    }

    /// The bid's promised ports that are not in its own Services, and not safe either.
    pub fn doubtful(&self, name: LeaseName) -> impl Iterator<Item = u16> {
        let (state, ledger) = (self.state(name), &self.ledger);
        let promised = state.reservation().into_iter().flat_map(|found| found.status.promised());
        promised.filter(|&port| {
            let has_rival = ledger.uses(port, Use::Service) + ledger.uses(port, Use::Promise) > 1;
            (has_rival || !ledger.exists(port)) && !state.has(port)
        })
    }

    pub fn user_of(&self, port: u16) -> Option<&Arc<Service>> {
        let has_it =
            |found: &&Arc<Service>| found.has(port) || found.health_check_port == Some(port);
        self.services().find(has_it)
    }

    fn contested(&self, name: LeaseName, policy: &Policy, now: Timestamp) -> Vec<(u16, Contest)> {
        let judge = |port| {
            if !self.ledger.exists(port) {
                return Some((port, Contest::Lost));
            }
            let user = self.user_of(port).map(|service| {
                (&**service, service.lease().map_or(&self.nothing, |lease| self.state(lease)))
            });
            let others =
                self.states().filter(|(other, state)| *other != name && state.promises(port));
            let rivals = Rivals { user, promised: others.map(|(_, state)| state).collect() };
            Some((port, contest(port, self.state(name), &rivals, policy, now)?))
        };
        self.doubtful(name).filter_map(judge).collect()
    }

    /// Has the controller look at the other bids that are promised one of the ports that `name` took.
    fn wake_rivals(&mut self, name: Option<LeaseName>, taken: &[u16]) {
        let own = name.map(|name| self.state(name).claims()).unwrap_or_default();
        let is_shared = |port: &&u16| {
            self.ledger.uses(**port, Use::Promise) > u16::from(own.binary_search(port).is_ok())
        };
        let shared: Vec<_> = taken.iter().filter(is_shared).collect();
        if !shared.is_empty() {
            let is_rival = |(other, state): &(LeaseName, &BidState)| {
                Some(*other) != name && shared.iter().any(|port| state.promises(**port))
            };
            let rivals: Vec<_> = self.states().filter(is_rival).map(|(other, _)| other).collect();
            self.note(|work| work.changed.extend(rivals));
        }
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
        state.settle();
        let (claims, share) = (state.claims(), Share::of(state));
        if **state == self.nothing {
            self.states.remove(&name);
        }
        if claims != old_claims {
            self.recount(Use::Promise, &old_claims, &claims, old_share.is_waiting());
            self.wake_rivals(Some(name), &claims);
        }
        if share != old_share && self.line.replace(&old_share, &share) {
            self.note(|work| work.line_moved = true);
        }
        result
    }

    /// Fewer free ports move the line too: a bid that no longer fits lets a smaller one go first.
    /// Only one that takes `its_turn` leaves the others' turns as they were.
    fn recount(&mut self, by: Use, old: &[u16], new: &[u16], its_turn: bool) {
        let before = self.ledger.free();
        self.ledger.take(new, by);
        self.ledger.give_back(old, by, self.now);
        if self.ledger.free() > before || (self.ledger.free() < before && !its_turn) {
            self.note(|work| work.line_moved = true);
        }
    }

    /// Notes that the apiserver will not give the ports out for `time`, whatever the Services say.
    pub fn refuse(&mut self, ports: &[u16], time: Duration) {
        self.ledger.refuse(ports, self.now, later(self.now, span(time)));
    }

    /// Drops what is remembered of a lease, once it has stopped mattering.
    pub fn forget_old(&mut self, name: LeaseName) {
        let now = self.now;
        self.remember(name, |state| {
            let reserved = !state.reservations.is_empty();
            state.memory.landings.retain(|landing| now < landing.until);
            state.memory.moved.retain(|moved| reserved && now < moved.until);
            if state.namespace.is_none() {
                (state.memory.opened, state.memory.doubts_openings) = Default::default();
            }
        });
    }

    /// At the start and the end of a term. Admissions go on under any leader.
    pub fn forget_leading(&mut self) {
        for name in Vec::from_iter(self.states.keys().copied()) {
            self.remember(name, |state| {
                let Memory { landings, admissions, gave_way_at, .. } =
                    std::mem::take(&mut state.memory);
                state.memory = Memory { landings, admissions, gave_way_at, ..Memory::default() };
            });
        }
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

    pub fn index_host_pod(&mut self, (old, new): Change<HostPod>) {
        let [old, new] = [&old, &new].map(|pod| pod.as_ref().map_or(&[][..], |pod| &pod.ports));
        if old != new {
            self.ledger.recount_on_hosts(old, new, self.now);
            self.note(|work| work.line_moved = true);
        }
    }

    fn index_leased_ip(&mut self, old: Option<&Arc<Service>>, new: Option<&Arc<Service>>) {
        for (service, is_there) in [(old, false), (new, true)] {
            if let Some(service) = service
                && let Role::LeasedIp { lease, .. } = service.role
            {
                self.remember(lease, |state| {
                    state.leased_ips.retain(|other| other.name != service.name);
                    state.leased_ips.extend(is_there.then(|| service.clone()));
                    state.leased_ips.sort_by(|a, b| a.name.cmp(&b.name));
                });
            }
        }
    }

    pub fn index_service(&mut self, (old, new): Change<Service>) {
        let ports =
            |service: &Option<Arc<Service>>| service.iter().flat_map(|s| s.node_ports()).collect();
        let (old_ports, new_ports): (Vec<_>, Vec<_>) = (ports(&old), ports(&new));
        let name = old.iter().chain(&new).find_map(|service| service.lease());
        self.recount(Use::Service, &old_ports, &new_ports, false);
        self.wake_rivals(name, &new_ports);
        self.is_changed = true;
        self.index_leased_ip(old.as_ref(), new.as_ref());

        // Both have one namespace and name, so they cannot belong to two leases.
        let Some(name) = name else { return };
        let tenure = |old: &Arc<Service>| Tenure::of(old, self.state(name), new.as_deref());
        let ended =
            old.as_ref().and_then(tenure).map(|one| Tenure { until: Some(self.now), ..one });
        self.ended.iter_mut().for_each(|all| all.extend(ended.clone()));
        self.change(name, |state| {
            if let Some(old) = old {
                let is_other =
                    |one: &Arc<Service>| one.name != old.name || one.namespace != old.namespace;
                state.holds.retain(is_other);
                state.services.retain(is_other);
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
