//! Carries out the plans of [`crate::rules::reconcile`].
//!
//! During a [`term`], the [`workers`] take the bids that are due. For each, [`converge`] asks for the
//! next step, and [`steps`] takes it. The [`Controller`] is what they share with the webhook.

pub mod converge;
mod due;
mod locks;
mod pulse;
pub mod steps;
pub mod term;
pub mod workers;

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::{locks::Locks, pulse::Pulse, steps::LockedBid};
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
}

pub struct Controller {
    pub cluster: Arc<Cluster>,
    pub policy: Policy,
    pub events: Events,
    pub metrics: Arc<Metrics>,
    pub pulse: Pulse,
    locks: Locks,
    failures: Mutex<HashMap<LeaseName, Failure>>,
    /// The term of leadership that it last took over for.
    term: Mutex<Option<u64>>,
    /// Each write that a clean stop must wait for has a permit. It is closed when the process drains.
    writes: Arc<Semaphore>,
}

impl Controller {
    pub fn new(
        cluster: Arc<Cluster>,
        policy: Policy,
        events: Events,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (pulse, locks, failures, term) = Default::default();
        let writes = Arc::new(Semaphore::new(MAX_WRITES as usize));
        Self { cluster, policy, events, metrics, pulse, locks, failures, term, writes }
    }

    /// Waits for the right to write what belongs to one bid.
    pub async fn lock(&self, name: LeaseName) -> LockedBid<'_> {
        LockedBid::new(self, self.locks.lock(name).await)
    }

    pub fn memory<T>(&self, name: LeaseName, edit: impl FnOnce(&mut Memory) -> T) -> T {
        self.cluster.edit(|world| world.update(name, |state| edit(&mut state.memory)))
    }

    /// Whether it may write at this very moment.
    pub fn is_acting(&self) -> bool {
        self.cluster.leadership.term().is_some_and(|term| Some(term) == *self.term.lock())
    }

    /// `None` unless it leads and is not about to stop.
    pub fn begin_write(&self) -> Option<OwnedSemaphorePermit> {
        self.writes.clone().try_acquire_owned().ok().filter(|_| self.is_acting())
    }

    /// Begins no more of those writes, and returns when the earlier ones have ended.
    pub async fn finish_writes(&self) {
        let _all = self.writes.acquire_many(MAX_WRITES).await;
        self.writes.close();
    }

    pub fn failures(&self) -> Vec<Failure> {
        let mut failures: Vec<_> = self.failures.lock().values().cloned().collect();
        failures.sort_by(|a, b| a.lease.cmp(&b.lease));
        failures
    }
}
