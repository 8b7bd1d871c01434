//! Carries out the plans of [`crate::rules`], several bids at a time.

mod admission;
mod due;
mod evictions;
mod hand_over;
mod locks;
mod pods;
mod reconcile;
mod repair;
mod room;
mod workers;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::locks::Locks;
use crate::{
    akash::id::LeaseName,
    cluster::{Cluster, events::Events},
    operator::metrics::Metrics,
    rules::{
        admit,
        facts::{Memory, Policy, Term, Transit},
        hand_over::{
            deadlines,
            fence::{Kind, Ticket, Write},
            pace,
        },
        holds,
        time::later,
    },
};

const WORKERS: usize = 16;
const MAX_ADMISSIONS: u32 = 10_000;

/// A lease whose last reconcile failed.
#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub lease: String,
    pub attempts: u32,
    pub error: String,
}

pub struct Controller {
    cluster: Arc<Cluster>,
    policy: Policy,
    pub events: Events,
    metrics: Arc<Metrics>,
    locks: Locks,
    failures: Mutex<HashMap<LeaseName, Failure>>,
    /// The term of leadership that it last took over for.
    term: Mutex<Option<u64>>,
    /// Each admission holds a permit. It is closed for good when the process drains.
    admissions: Arc<Semaphore>,
    /// The apiserver takes and frees one port at a time, so more writes at once only make each
    /// slower, and deploys too. A write of a hold takes a permit for each port.
    port_writes: Semaphore,
    repairing: tokio::sync::Mutex<()>,
}

impl Controller {
    pub fn new(
        cluster: Arc<Cluster>,
        policy: Policy,
        events: Events,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (locks, failures, term, repairing) = Default::default();
        let admissions = Arc::new(Semaphore::new(MAX_ADMISSIONS as usize));
        let port_writes = Semaphore::new(holds::MOST_PORTS);
        Self {
            cluster,
            policy,
            events,
            metrics,
            locks,
            failures,
            term,
            admissions,
            port_writes,
            repairing,
        }
    }

    /// Whether it may write at this very moment.
    pub fn is_acting(&self) -> bool {
        self.cluster.leadership.term().is_some_and(|term| Some(term) == *self.term.lock())
    }

    /// `None` unless it leads and is not about to stop.
    pub fn begin_admission(&self) -> Option<OwnedSemaphorePermit> {
        self.admissions.clone().try_acquire_owned().ok().filter(|_| self.is_acting())
    }

    /// Takes no more admissions, and returns when the writes of earlier ones have landed.
    pub async fn finish_admissions(&self) {
        let all = self.admissions.acquire_many(MAX_ADMISSIONS).await;
        self.admissions.close();
        let until = Instant::now() + deadlines::ADMISSION;
        let last = Ticket::new(Kind::Stranger, Write::default(), Duration::ZERO, until);
        drop((all, self.cluster.fence.queue(last).await));
    }

    fn is_draining(&self) -> bool {
        self.admissions.available_permits() == 0 || self.admissions.is_closed()
    }

    /// For a write that only has to land.
    fn ticket(&self, kind: Kind, write: Write, waits_until: Instant) -> Ticket {
        let takes = self.cluster.leadership.trip() * pace::create(write.ports.max(1));
        Ticket::new(kind, write, takes, waits_until)
    }

    pub fn stand_down(&self) {
        self.cluster.edit(|world| world.collect_work(false));
        self.failures.lock().clear();
        self.events.set_busy(false);
    }

    pub fn failures(&self) -> Vec<Failure> {
        let mut failures: Vec<_> = self.failures.lock().values().cloned().collect();
        failures.sort_by(|a, b| a.lease.cmp(&b.lease));
        failures
    }

    /// Takes over from whoever ran before, who may have admitted writes that are yet to land. The
    /// world must be complete: what is not in it counts as free.
    pub fn take_over(&self, term: u64) {
        let began = Timestamp::now();
        let (until, attended) =
            (later(began, self.policy.transit_window), self.cluster.leadership.last_attended());
        let after_absence = later(attended, self.policy.repair_window) < began;
        let expect =
            |kind, write| self.cluster.fence.admit(self.ticket(kind, write, Instant::now()));
        expect(Kind::Stranger, Write::default());
        self.cluster.edit(|world| {
            let names: Vec<_> = world.states().map(|(name, _)| name).collect();
            for name in names {
                world.remember(name, |state| {
                    state.memory = Memory::default();
                    state.memory.transits = admit::inherited_transits(state, until);
                });
                for Transit { service, replaces, slots, .. } in &world.state(name).memory.transits {
                    expect(Kind::HandOver, Write::to(name, service, *replaces, slots.len()));
                }
            }
            world.term = Term { began, after_absence, ..world.term };
            world.collect_work(true);
        });
        *self.term.lock() = Some(term);
    }
}
