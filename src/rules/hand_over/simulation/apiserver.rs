//! A model of the apiserver's table of ports. It takes and frees one port at a time, for whoever
//! is next. A create and a delete that are cut short leave the table right, and an update does not.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::clock::Clock;

pub struct Apiserver {
    clock: Rc<Clock>,
    pub trip: Duration,
    pub free: RefCell<BTreeSet<u16>>,
    pub services: RefCell<BTreeMap<String, Vec<u16>>>,
    busy_until: Cell<Instant>,
    rng: RefCell<Rng>,
}

/// A write that did nothing, and the port that was refused, if that was why.
pub type Refusal = Option<u16>;

impl Apiserver {
    pub fn new(clock: Rc<Clock>, trip: Duration, rng: Rng) -> Self {
        let (busy_until, (free, services)) = (Cell::new(clock.now()), Default::default());
        Self { clock, trip, free, services, busy_until, rng: RefCell::new(rng) }
    }

    async fn table(&self) {
        let now = self.clock.now();
        self.busy_until.set(self.busy_until.get().max(now) + 2 * self.trip);
        self.clock.sleep(self.busy_until.get() - now).await;
    }

    /// With no port given, it chooses one.
    async fn take(&self, port: Option<u16>) -> Result<u16, Refusal> {
        self.table().await;
        let mut free = self.free.borrow_mut();
        let chosen = port.or_else(|| self.rng.borrow_mut().choice(free.iter().copied()));
        chosen.filter(|port| free.remove(port)).ok_or(port)
    }

    async fn release(&self, ports: &[u16]) {
        for port in ports {
            self.table().await;
            self.free.borrow_mut().insert(*port);
        }
    }

    pub async fn create(
        &self,
        name: &str,
        ports: &[Option<u16>],
        is_cut: impl Fn() -> bool,
    ) -> Result<(), Refusal> {
        self.clock.sleep(self.trip).await;
        let mut taken = Vec::new();
        for port in ports {
            match self.take(*port).await {
                Ok(port) => taken.push(port),
                Err(refusal) => {
                    self.release(&taken).await;
                    return Err(refusal);
                }
            }
        }
        self.clock.sleep(self.trip).await;
        if is_cut() || self.services.borrow().contains_key(name) {
            self.release(&taken).await;
            return Err(None);
        }
        self.services.borrow_mut().insert(name.to_owned(), taken);
        Ok(())
    }

    pub async fn delete(&self, name: &str, is_cut: impl Fn() -> bool) -> Result<(), Refusal> {
        self.clock.sleep(2 * self.trip).await;
        if is_cut() {
            return Err(None);
        }
        let ports = self.services.borrow_mut().remove(name).ok_or(None)?;
        self.release(&ports).await;
        Ok(())
    }

    pub async fn update(
        &self,
        name: &str,
        change: impl Fn(&[u16]) -> Vec<u16>,
        is_cut: impl Fn() -> bool,
    ) -> Result<(), Refusal> {
        let old = self.services.borrow().get(name).cloned().ok_or(None)?;
        let new = change(&old);
        for port in new.iter().filter(|port| !old.contains(port)) {
            self.take(Some(*port)).await?;
        }
        self.release(&Vec::from_iter(old.into_iter().filter(|port| !new.contains(port)))).await;
        self.clock.sleep(self.trip).await;
        if is_cut() {
            return Err(None);
        }
        self.services.borrow_mut().insert(name.to_owned(), new);
        Ok(())
    }

    /// The ports of Services that are marked as free, or that a second Service has.
    pub fn exposed(&self) -> usize {
        let (mut seen, services) = (self.free.borrow().clone(), self.services.borrow());
        services.values().flatten().filter(|port| !seen.insert(**port)).count()
    }
}
