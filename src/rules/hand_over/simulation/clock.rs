//! Runs tasks in simulated time, in an order that depends on nothing but what they do.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::{Duration, Instant},
};

use futures::{channel::oneshot, executor::LocalPool};

pub struct Clock {
    now: Cell<Instant>,
    sleepers: RefCell<BTreeMap<(Instant, u64), oneshot::Sender<()>>>,
    sleeps: Cell<u64>,
}

impl Clock {
    pub fn new() -> Self {
        Self { now: Cell::new(Instant::now()), sleepers: RefCell::default(), sleeps: Cell::new(0) }
    }

    pub fn now(&self) -> Instant {
        self.now.get()
    }

    pub async fn sleep(&self, time: Duration) {
        let (wake, woken) = oneshot::channel();
        let order = self.sleeps.replace(self.sleeps.get() + 1);
        self.sleepers.borrow_mut().insert((self.now() + time, order), wake);
        woken.await.unwrap();
    }

    /// Returns when every task has ended.
    pub fn run(&self, pool: &mut LocalPool) {
        loop {
            pool.run_until_stalled();
            let Some(((when, _), wake)) = self.sleepers.borrow_mut().pop_first() else { return };
            self.now.set(when);
            wake.send(()).ok();
        }
    }
}
