//! The cluster as the operator knows it: facts grouped by bid, and the [`ledger`] and the [`queue`] that
//! follow from them. It does no I/O, and reads no clock.
//!
//! Every change to a bid's state goes through [`World::update`], which keeps the ledger and the
//! queue in step by comparing it before and after.

mod index;
pub mod ledger;
pub mod queue;
pub mod store;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use jiff::{SignedDuration, Timestamp};

use self::{
    ledger::{Ledger, Use, Writer},
    queue::{Queue, Share},
    store::Store,
};
use crate::{
    akash::id::{LeaseName, OrderId},
    contract::{reason::Reason, resource::Phase},
    model::{
        history::Tenure,
        memory::{Memory, Opened},
        objects::{Manifest, Namespace, Quota, Reservation, Service},
        pods::{BarePod, HostPod},
        policy::{Limits, Term},
        range::PortRange,
        state::BidState,
        time::{later, span},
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
    queue: Queue,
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
    /// The number of free ports has changed, or someone left the queue.
    pub queue_moved: bool,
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
            queue: Queue::default(),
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

    /// Whether the bid may take ports now, or why it must wait.
    pub fn turn(&self, name: LeaseName, limits: Limits) -> Result<(), Reason> {
        self.queue.turn(name, self.state(name), self.ledger.free(), limits)
    }

    /// The reservations that were released within `time` before `now`, the latest first.
    pub fn released_within(
        &self,
        time: SignedDuration,
        now: Timestamp,
    ) -> impl Iterator<Item = &Reservation> {
        let recent =
            self.released.iter().rev().take_while(move |((when, _), _)| now < later(*when, time));
        recent.filter_map(|(_, name)| self.state(*name).reservation()).map(|old| &**old)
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
    pub fn next_in_queue(&self, limits: Limits) -> impl Iterator<Item = LeaseName> {
        self.queue
            .turns(self.ledger.free(), limits)
            .filter(|(_, turn)| turn.is_ok())
            .map(|(name, _)| name)
    }

    pub fn capacity(&self, limits: Option<Limits>) -> usize {
        self.queue.capacity(self.ledger.free(), limits)
    }

    /// The Released reservations beyond the newest `retained`, the oldest first.
    pub fn surplus(&self, retained: usize) -> impl Iterator<Item = &((Timestamp, u64), LeaseName)> {
        self.released.iter().take(self.released.len().saturating_sub(retained))
    }

    /// Starts or stops collecting work. At the start, every lease is work.
    pub fn collect_work(&mut self, collect: bool) {
        let changed = self.states.keys().copied().collect();
        self.work = collect.then_some(Work { changed, queue_moved: true });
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

    /// Changes a bid, and has the controller look at it.
    pub fn update_and_wake(&mut self, name: LeaseName, change: impl FnOnce(&mut BidState)) {
        self.update(name, change);
        self.note(|work| work.changed.push(name));
    }

    /// Changes a bid on behalf of whoever is working on it.
    pub fn update<T>(&mut self, name: LeaseName, change: impl FnOnce(&mut BidState) -> T) -> T {
        let state = self.states.entry(name).or_default();
        let (old_claims, old_share) = (state.claims(), Share::of(state));
        let result = change(state);
        state.forget_landed();
        let (claims, share) = (state.claims(), Share::of(state));
        if **state == self.nothing {
            self.states.remove(&name);
        }
        if claims != old_claims {
            self.recount(Use::Promise, &old_claims, &claims, old_share.is_waiting());
            self.wake_rivals(Some(name), &claims);
        }
        if share != old_share && self.queue.replace(&old_share, &share) {
            self.note(|work| work.queue_moved = true);
        }
        result
    }

    /// Fewer free ports move the queue too: a bid that no longer fits lets a smaller one go first.
    /// Only one that takes `its_turn` leaves the others' turns as they were.
    pub fn recount(&mut self, by: Use, old: &[u16], new: &[u16], its_turn: bool) {
        let before = self.ledger.free();
        self.ledger.take(new, by);
        self.ledger.give_back(old, by, self.now);
        if self.ledger.free() > before || (self.ledger.free() < before && !its_turn) {
            self.note(|work| work.queue_moved = true);
        }
    }

    /// Notes that a write is on its way to take the ports, and may land for `time`.
    pub fn mark(&mut self, ports: &[u16], writer: Writer, time: SignedDuration) {
        self.ledger.mark(ports, writer, self.now, later(self.now, time));
    }

    pub fn soften_marks(&mut self, writer: Writer) {
        self.ledger.soften(writer, self.now);
    }

    /// Notes that the apiserver will not give the ports out for `time`, whatever the Services say.
    pub fn refuse(&mut self, ports: &[u16], time: Duration) {
        self.ledger.refuse(ports, self.now, later(self.now, span(time)));
    }

    /// Drops what is remembered of a lease, once it has stopped mattering.
    pub fn forget_old(&mut self, name: LeaseName) {
        let now = self.now;
        self.update(name, |state| {
            let reserved = !state.reservations.is_empty();
            state.memory.landings.retain(|landing| now < landing.until);
            state.memory.moved.retain(|moved| reserved && now < moved.until);
            if state.namespace.is_none() {
                state.memory.opened = Opened::default();
            }
        });
    }

    /// At the start and the end of a term. Admissions go on under any leader.
    pub fn forget_leading(&mut self) {
        for name in Vec::from_iter(self.states.keys().copied()) {
            self.update(name, |state| {
                let Memory { landings, admissions, gave_way_at, .. } =
                    std::mem::take(&mut state.memory);
                state.memory = Memory { landings, admissions, gave_way_at, ..Memory::default() };
            });
        }
    }
}
