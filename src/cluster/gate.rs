//! Waiting at the [`Fence`], whose tickets the Services' watch ends.

use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::rules::fence::{Fence, Kind, Passage, Write};

#[derive(Default)]
pub struct Gate {
    fence: Mutex<Fence>,
    changed: Notify,
}

/// Keeps the other kind out until it is dropped or admitted.
pub struct Pass<'a> {
    gate: &'a Gate,
    id: u64,
}

impl Gate {
    pub async fn pass(&self, kind: Kind, write: Write) -> Pass<'_> {
        let pass = Pass { gate: self, id: self.fence.lock().enter(kind, write) };
        loop {
            let changed = self.changed.notified();
            let passage = self.fence.lock().passage(pass.id, kind, Instant::now());
            match passage {
                Passage::Open => return pass,
                Passage::Blocked(None) => changed.await,
                Passage::Blocked(Some(until)) => {
                    drop(tokio::time::timeout_at(until.into(), changed).await)
                }
            }
        }
    }

    /// Waits for a write that someone else may have admitted a moment ago.
    pub fn expect(&self, kind: Kind, write: Write) {
        let id = self.fence.lock().enter(kind, write);
        Pass { gate: self, id }.admit();
    }

    pub(super) fn seen(&self, namespace: &str, name: &str, version: u64) {
        if self.fence.lock().seen(namespace, name, version) {
            self.changed.notify_waiters();
        }
    }
}

impl Pass<'_> {
    /// The write is on its way. The ticket now lasts until the watch shows it, or it is overdue.
    pub fn admit(self) {
        self.gate.fence.lock().admit(self.id, Instant::now());
        self.gate.changed.notify_waiters();
        std::mem::forget(self);
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.gate.fence.lock().leave(self.id);
        self.gate.changed.notify_waiters();
    }
}
