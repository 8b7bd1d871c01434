//! Waiting at the [`Fence`], whose tickets the Services' watch ends.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout_at};

use crate::rules::hand_over::{
    deadlines,
    fence::{Fence, Kind, Passage, Ticket},
};

#[derive(Default)]
pub struct SharedFence {
    fence: Mutex<Fence>,
    changed: Notify,
}

/// A place at the fence, until it is dropped.
pub struct TicketGuard<'a> {
    fence: &'a SharedFence,
    id: u64,
}

impl SharedFence {
    /// Returns when the ticket is through, or has waited for as long as it can.
    pub async fn queue(&self, ticket: Ticket) -> (TicketGuard<'_>, Passage) {
        let guard =
            TicketGuard { fence: self, id: self.fence.lock().enter(ticket, Instant::now()) };
        loop {
            let changed = self.changed.notified();
            let passage = self.fence.lock().passage(guard.id, Instant::now());
            let Passage::Blocked(until) = passage else { return (guard, passage) };
            timeout_at(until.into(), changed).await.ok();
        }
    }

    /// The write is on its way. Its ticket lasts until the watch shows it, or it is overdue.
    pub fn admit(&self, ticket: Ticket) {
        self.fence.lock().admit(ticket, Instant::now());
    }

    pub fn under_way(&self) -> Vec<(Kind, Duration)> {
        self.fence.lock().under_way(Instant::now())
    }

    /// Returns when no long write of anyone else's is under way, which ours would make longer.
    pub async fn until_calm(&self) {
        let is_long = |&(kind, takes): &_| kind != Kind::Repair && takes > deadlines::LONG_WRITE;
        loop {
            let changed = self.changed.notified();
            if !self.under_way().iter().any(is_long) {
                return;
            }
            tokio::time::timeout(deadlines::STRANGER, changed).await.ok();
        }
    }

    pub(super) fn seen(&self, namespace: &str, name: &str, version: u64) {
        if self.fence.lock().seen(namespace, name, version) {
            self.changed.notify_waiters();
        }
    }
}

impl Drop for TicketGuard<'_> {
    fn drop(&mut self) {
        self.fence.fence.lock().leave(self.id);
        self.fence.changed.notify_waiters();
    }
}
