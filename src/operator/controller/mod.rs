//! Carries out the plans of [`crate::rules::reconcile`].
//!
//! During a [`term`], the [`workers`] take the bids that are due. For each, [`converge`] asks for the
//! next step, and [`steps`] takes it. The [`Controller`] is what they share with the webhook.

pub mod converge;
mod due;
mod locks;
mod pods;
pub mod steps;
pub mod term;
pub mod workers;

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::{locks::Locks, steps::LockedBid};
use super::metrics::Metrics;
use crate::{
    akash::id::LeaseName,
    cluster::{Cluster, events::Events},
    model::{memory::Memory, policy::Policy},
};

const WORKERS: usize = 16;
const MAX_WRITES: u32 = 10_000;

/// A bid whose last reconcile failed.
#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub lease: String,
    pub attempts: u32,
    pub error: String,
    /// The apiserver did not answer. Another replica may still reach it, so a leader with such a
    /// failure reports no progress.
    #[serde(skip)]
    is_unanswered: bool,
}

pub struct Controller {
    pub cluster: Arc<Cluster>,
    pub policy: Policy,
    pub events: Events,
    pub metrics: Arc<Metrics>,
    locks: Locks,
    failures: Mutex<HashMap<LeaseName, Failure>>,
    /// The last term of leadership for which the controller has finished taking over.
    term: Mutex<Option<u64>>,
    /// Each write that a clean stop must wait for holds a permit. The semaphore is closed when the
    /// process drains.
    writes: Arc<Semaphore>,
}

impl Controller {
    pub fn new(
        cluster: Arc<Cluster>,
        policy: Policy,
        events: Events,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (locks, failures, term) = Default::default();
        let writes = Arc::new(Semaphore::new(MAX_WRITES as usize));
        Self { cluster, policy, events, metrics, locks, failures, term, writes }
    }

    /// Waits for the right to write what belongs to one bid.
    pub async fn lock(&self, name: LeaseName) -> LockedBid<'_> {
        LockedBid::new(self, self.locks.lock(name).await)
    }

    pub fn memory<T>(&self, name: LeaseName, edit: impl FnOnce(&mut Memory) -> T) -> T {
        self.cluster.edit(|world| world.update(name, |state| edit(&mut state.memory)))
    }

    /// Whether this replica may write right now: it leads, and has finished taking over.
    pub fn is_acting(&self) -> bool {
        self.cluster.leadership.term().is_some_and(|term| Some(term) == *self.term.lock())
    }

    /// A permit for a write that a clean stop must wait for. `None` unless this replica leads and
    /// is not about to stop.
    pub fn begin_write(&self) -> Option<OwnedSemaphorePermit> {
        self.writes.clone().try_acquire_owned().ok().filter(|_| self.is_acting())
    }

    /// Makes [`Self::begin_write`] refuse new writes, and returns when the writes in flight have
    /// ended.
    pub async fn finish_writes(&self) {
        let _all = self.writes.acquire_many(MAX_WRITES).await;
        self.writes.close();
        self.cluster.until_port_writes_end().await;
    }

    pub fn failures(&self) -> Vec<Failure> {
        let mut failures: Vec<_> = self.failures.lock().values().cloned().collect();
        failures.sort_by(|a, b| a.lease.cmp(&b.lease));
        failures
    }
}
