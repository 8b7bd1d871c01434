//! A lock for each bid. A lock takes no memory while it is not held.

use std::collections::HashSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::akash::id::LeaseName;

#[derive(Default)]
pub struct Locks {
    held: Mutex<HashSet<LeaseName>>,
    released: Notify,
}

/// The right to write what belongs to one bid.
pub struct BidLock<'a> {
    locks: &'a Locks,
    pub name: LeaseName,
}

impl Locks {
    pub async fn lock(&self, name: LeaseName) -> BidLock<'_> {
        loop {
            let released = self.released.notified();
            if self.held.lock().insert(name) {
                return BidLock { locks: self, name };
            }
            released.await;
        }
    }
}

impl Drop for BidLock<'_> {
    fn drop(&mut self) {
        self.locks.held.lock().remove(&self.name);
        self.locks.released.notify_waiters();
    }
}
