//! Leader election, on a Lease.
//!
//! Leadership has an expiry on this process's own clock, checked at the moment of
//! acting. It expires before any other replica may take the Lease, whatever their clocks say.

pub mod bulletin;
pub mod elector;

use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use self::bulletin::Bulletin;
use crate::{contract::reason::Reason, model::progress::Progress};

#[derive(Default)]
pub struct Leadership {
    /// The number of our term, and when it ends unless it is renewed.
    term: watch::Sender<Option<(u64, Instant)>>,
    /// Another replica that holds the Lease.
    other: watch::Sender<Option<(String, Bulletin)>>,
    /// When the Lease had last been renewed, by anyone, as our term began.
    attended: Mutex<Timestamp>,
    /// What we say when we lead.
    pub own: Mutex<Bulletin>,
    /// Rings when the Lease has an earlier version than it had, as after a restore of etcd.
    pub rewound: Notify,
}

impl Leadership {
    pub fn term(&self) -> Option<u64> {
        self.term.borrow().filter(|(_, until)| Instant::now() < *until).map(|(term, _)| term)
    }

    /// Its identity, and what it says of itself.
    pub fn other_leader(&self) -> Option<(String, Bulletin)> {
        self.other.borrow().clone()
    }

    pub fn is_led_by_0_2_0(&self) -> bool {
        self.other.borrow().as_ref().is_some_and(|(_, its)| !its.fills_ports)
    }

    pub async fn until_replaced(&self, identity: &str) {
        let is_replaced = |other: &Option<(String, Bulletin)>| {
            other.as_ref().is_none_or(|(now, _)| now != identity)
        };
        self.other.subscribe().wait_for(is_replaced).await.ok();
    }

    /// `None` says that the part is well again.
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
