//! The cluster as the operator knows it: facts grouped by bid, and the [`ledger`] and the [`queue`] that
//! follow from them. It does no I/O, and reads no clock.
//!
//! Every change to a bid's state goes through [`World::update`], which keeps the ledger and the
//! queue in step by comparing the state before and after the change.

mod index;
pub mod ledger;
pub mod queue;
pub mod store;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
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
        history::UsageRecord,
        memory::Memory,
        objects::{Manifest, Namespace, NetworkPolicy, Quota, Reservation, Service},
        pods::{HostPod, LeasePod, Node},
        policy::{Limits, Term},
        range::PortRange,
        state::BidState,
        time::later,
    },
};

pub struct World {
    pub reservations: Store<Reservation>,
    pub services: Store<Service>,
    pub manifests: Store<Manifest>,
    pub namespaces: Store<Namespace>,
    pub quotas: Store<Quota>,
    pub policies: Store<NetworkPolicy>,
    pub nodes: Store<Node>,
    pub lease_pods: Store<LeasePod>,
    pub host_pods: Store<HostPod>,
    /// The chain sync's reservations that somebody deleted while they had ports and no Manifest.
    /// Each is remembered until its replacement has ports, or until it would have expired.
    pub deleted: HashMap<LeaseName, Arc<Reservation>>,
    /// The usage records that have ended, and wait to be written to the history. `None` while this
    /// replica writes no history.
    pub ended: Option<Vec<UsageRecord>>,
    states: HashMap<LeaseName, Box<BidState>>,
    nothing: BidState,
    /// How many reservations each provider has. The API's route names no provider, so a lookup
    /// tries each of these.
    providers: BTreeMap<String, usize>,
    released: BTreeSet<((Timestamp, u64), LeaseName)>,
    ledger: Ledger,
    queue: Queue,
    /// `None` while no controller is running to take the work.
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
    /// The number of free ports has changed, or a reservation has left the queue.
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
            policies: Store::default(),
            nodes: Store::default(),
            lease_pods: Store::default(),
            host_pods: Store::default(),
            deleted: HashMap::new(),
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

    /// The state of the bid that has a reservation for this order. If several providers' bids do,
    /// one with promised ports is preferred.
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

    /// The bid's promised ports that its own Services do not have yet, and that are at risk:
    /// another Service or promise has them too, or they are outside the cluster's range.
    pub fn doubtful(&self, name: LeaseName) -> impl Iterator<Item = u16> {
        let state = self.state(name);
        let ledger = &self.ledger;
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

    /// Queues a reconcile of every other bid that is promised one of the ports that `name` has
    /// taken.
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

    /// Starts or stops collecting work. Starting queues every bid for a reconcile.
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

    /// Changes a bid's state, and queues the bid for a reconcile.
    pub fn update_and_wake(&mut self, name: LeaseName, change: impl FnOnce(&mut BidState)) {
        self.update(name, change);
        self.note(|work| work.changed.push(name));
    }

    /// Changes a bid's state without queuing its reconcile, for a caller that is already working on
    /// the bid.
    pub fn update<T>(&mut self, name: LeaseName, change: impl FnOnce(&mut BidState) -> T) -> T {
        let state = self.states.entry(name).or_default();
        let old_claims = state.claims();
        let old_share = Share::of(state);
        let result = change(state);
        state.forget_finished_writes();
        let claims = state.claims();
        let share = Share::of(state);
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

    /// Replaces the use of the `old` ports by the `new` ones in the ledger. A drop in free ports
    /// wakes the queue too, because a bid that no longer fits lets a smaller one go first. The
    /// exception is a waiting bid that takes `its_turn`, which changes no other bid's turn.
    pub fn recount(&mut self, by: Use, old: &[u16], new: &[u16], its_turn: bool) {
        let before = self.ledger.free();
        self.ledger.take(new, by);
        self.ledger.give_back(old, by, self.now);
        if self.ledger.free() > before || (self.ledger.free() < before && !its_turn) {
            self.note(|work| work.queue_moved = true);
        }
    }

    /// Notes that a write which takes `ports` is in flight for at most `time`. `preempted` has the
    /// ports that it takes from open bids.
    pub fn note_in_flight(
        &mut self,
        writer: Writer,
        ports: &[u16],
        preempted: &[u16],
        time: SignedDuration,
    ) {
        self.ledger.note_in_flight(writer, ports, preempted, self.now, later(self.now, time));
    }

    /// Notes which ports a dry run has accepted and refused, of those that no Service has.
    pub fn note_dry_run(&mut self, accepted: &[u16], refused: &[u16]) {
        let is_any_freed = self.ledger.accept(accepted, self.now);
        self.ledger.refuse(refused, self.now);
        if is_any_freed {
            self.note(|work| work.queue_moved = true);
        }
    }

    /// See [`Ledger::forget_refusals`].
    pub fn forget_refusals(&mut self, ports: &[u16]) {
        if self.ledger.forget_refusals(ports) {
            self.note(|work| work.queue_moved = true);
        }
    }

    /// Notes that the apiserver has just refused the port to a real write. Unlike a dry run's
    /// refusal, this resets the time of an earlier refusal.
    pub fn note_refusal(&mut self, port: u16) {
        self.ledger.forget_refusals(&[port]);
        self.ledger.refuse(&[port], self.now);
    }

    /// Drops the lease's in-flight writes and recent repairs once they have timed out.
    pub fn forget_old(&mut self, name: LeaseName) {
        let now = self.now;
        self.update(name, |state| {
            let reserved = !state.reservations.is_empty();
            state.memory.in_flight.retain(|write| now < write.until);
            state.memory.moved.retain(|moved| reserved && now < moved.until);
        });
    }

    /// Drops what only a leader remembers, at the start and the end of a term. In-flight writes and
    /// admissions are kept, because they go on whichever replica leads.
    pub fn forget_leading(&mut self) {
        for name in Vec::from_iter(self.states.keys().copied()) {
            self.update(name, |state| {
                let Memory { in_flight, admissions, .. } = std::mem::take(&mut state.memory);
                state.memory = Memory { in_flight, admissions, ..Memory::default() };
            });
        }
    }
}
