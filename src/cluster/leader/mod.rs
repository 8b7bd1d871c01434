//! Leader election, on a Lease.
//!
//! Leadership has an expiry on this process's own clock, checked at the moment of
//! acting. It expires before any other replica may take the Lease, whatever their clocks say.

pub mod elector;
mod lanes;
pub mod status;

use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use self::status::LeaderStatus;
use crate::{contract::reason::Reason, model::progress::Progress, world::ledger::choice::Lane};

#[derive(Default)]
pub struct Leadership {
    /// The number of our term, and when it ends unless it is renewed.
    term: watch::Sender<Option<(u64, Instant)>>,
    /// The identity and status of the leader, if that is another replica.
    other: watch::Sender<Option<(String, LeaderStatus)>>,
    /// The lane that this replica last had on the Lease.
    lane: Mutex<Lane>,
    /// The Lease's last renewal, by any replica, before our term began.
    attended: Mutex<Timestamp>,
    /// When the leader's work last made progress.
    last_progress: Mutex<Option<Instant>>,
    /// The status that this replica publishes on the Lease when it leads.
    pub own: Mutex<LeaderStatus>,
    /// Notified when the Lease's `resourceVersion` goes backwards, as after a restore of etcd.
    pub rewound: Notify,
}

impl Leadership {
    pub fn term(&self) -> Option<u64> {
        self.term.borrow().filter(|(_, until)| Instant::now() < *until).map(|(term, _)| term)
    }

    /// The identity and status of the leader, if that is another replica.
    pub fn other_leader(&self) -> Option<(String, LeaderStatus)> {
        self.other.borrow().clone()
    }

    /// A leader that does not call this for a while gives up its Lease.
    pub fn note_progress(&self) {
        *self.last_progress.lock() = Some(Instant::now());
    }

    /// Which port numbers this replica prefers to fill in.
    pub fn lane(&self) -> Lane {
        *self.lane.lock()
    }

    pub async fn until_replaced(&self, identity: &str) {
        let is_replaced = |other: &Option<(String, LeaderStatus)>| {
            other.as_ref().is_none_or(|(now, _)| now != identity)
        };
        self.other.subscribe().wait_for(is_replaced).await.ok();
    }

    /// Sets the problem of one `part` of the operator in the leader status. `None` clears the
    /// problem.
    pub fn report(&self, part: &str, problem: Option<(Reason, String)>) {
        let problems = &mut self.own.lock().problems;
        problems.remove(part);
        problems
            .extend(problem.map(|(reason, text)| (part.to_owned(), (reason.to_string(), text))));
    }

    pub fn last_attended(&self) -> Timestamp {
        *self.attended.lock()
    }

    /// The leader's progress along the chain, whoever leads.
    pub fn chain(&self) -> Option<Progress> {
        self.own.lock().chain.clone()
    }

    pub fn edit_chain<T>(&self, edit: impl FnOnce(&mut Progress) -> T) -> Option<T> {
        self.own.lock().chain.as_mut().map(edit)
    }

    pub async fn until_held(&self) -> u64 {
        let mut changes = self.term.subscribe();
        loop {
            if let Some(term) = self.term() {
                return term;
            }
            changes.changed().await.ok();
        }
    }

    pub async fn until_lost(&self, term: u64) {
        let mut changes = self.term.subscribe();
        while self.term() == Some(term) {
            let until = changes.borrow_and_update().map_or_else(Instant::now, |(_, until)| until);
            tokio::time::timeout_at(until.into(), changes.changed()).await.ok();
        }
    }
}
