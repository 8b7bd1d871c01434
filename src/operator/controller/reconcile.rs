//! Takes one lease's steps, until the plan says to rest.
//!
//! Any of these futures may be dropped at any point. A lease is marked unsure for as long as a
//! write is under way, so whoever comes next reads it afresh.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use jiff::Timestamp;
use tokio::sync::SemaphorePermit;

use super::{Controller, locks::BidLock};
use crate::{
    akash::id::LeaseName,
    cluster::{Error, write::refused_port},
    contract::resource::{Phase, Spec},
    rules::{
        facts::{Memory, Reservation, Service},
        holds,
        plan::{Options, Step, next_step},
        report::Report,
        status,
    },
};

/// When to look again, if nothing changes before.
pub type Outcome = Result<Option<Timestamp>, Error>;

pub(super) enum Stop {
    Rest(Option<Timestamp>),
    Unwanted,
}

/// After this many steps, a lease backs off: its writes may be having no effect.
const MAX_STEPS: usize = 100;
/// After this many conflicts in one reconcile, something else keeps writing: back off.
const MAX_CONFLICTS: usize = 4;

impl Controller {
    #[tracing::instrument(skip_all, fields(lease = %name))]
    pub(super) async fn reconcile(&self, name: LeaseName) -> Outcome {
        let began = std::time::Instant::now();
        let is_no_repair = |step: &Step| !matches!(step, Step::Repair { .. });
        let first =
            self.converge(&self.locks.lock(name).await, Options::default(), is_no_repair).await;
        let outcome = match first {
            Ok(Stop::Rest(wake)) => Ok(wake),
            Ok(Stop::Unwanted) => self.repair_next(name).await,
            Err(error) => Err(error),
        };
        self.metrics.reconciles.observe(began.elapsed().as_secs_f64());
        outcome
    }

    /// One repair runs at a time, for one hold. The lease is not locked while it waits.
    async fn repair_next(&self, name: LeaseName) -> Outcome {
        let _only_one = self.repairing.lock().await;
        self.cluster.fence.until_calm().await;
        let (lock, repaired) = (self.locks.lock(name).await, AtomicBool::new(false));
        let once =
            |step: &Step| !matches!(step, Step::Repair { .. }) || !repaired.swap(true, Relaxed);
        Ok(match self.converge(&lock, Options::default(), once).await? {
            Stop::Rest(wake) => wake,
            Stop::Unwanted => Some(Timestamp::now()),
        })
    }

    /// Takes steps until it may rest, or comes to one that is not `wanted`.
    pub(super) async fn converge(
        &self,
        lock: &BidLock<'_>,
        mut options: Options,
        wanted: impl Fn(&Step) -> bool,
    ) -> Result<Stop, Error> {
        let (mut conflicts, mut reports) = (0, 0);
        for _ in 0..MAX_STEPS {
            self.announce_late(lock);
            let result = match self.decide(lock.name, options) {
                Step::Rest(wake) => return Ok(Stop::Rest(wake)),
                Step::Refresh => {
                    options.fresh = true;
                    self.cluster.refresh(lock.name).await
                }
                step if !wanted(&step) => return Ok(Stop::Unwanted),
                Step::Adopt { bid, count } => {
                    let spec = Spec { bid, count, ttl_seconds: None, outcome: None };
                    self.write(lock, self.cluster.create_reservation(&spec, None)).await
                }
                Step::Hold { new, record, claim } => self.hold(lock, &new, &record, &claim).await,
                Step::Unhold { hold, staying, .. } if staying.is_empty() => {
                    self.unhold(lock, &hold).await
                }
                Step::Unhold { hold, record, staying } => {
                    self.release_part(lock, &hold, &record, staying).await
                }
                Step::Mark { hold, record } => {
                    self.write(lock, self.cluster.mark_hold(&hold, &record)).await
                }
                Step::Report(reservation, report) => {
                    reports += 1;
                    self.report(lock, &reservation, *report).await
                }
                Step::Repair { part, slots, last } => self.repair(lock, part, slots, last).await,
                Step::Amend { service, slots } => self.amend(lock, &service, &slots).await,
                Step::Open(openings) => self.open(lock, openings).await,
                Step::RepairFailed => {
                    Err(Error::Stuck("a repair of its Service was refused; the log says why"))
                }
                Step::Remove(old) => self.write(lock, self.cluster.remove_reservation(&old)).await,
            };
            match result {
                Err(error) if error.is_stale() && conflicts < MAX_CONFLICTS => conflicts += 1,
                result => result?,
            }
        }
        Err(Error::Stuck(if reports > MAX_STEPS / 2 {
            "its status does not stay as it is written; see that the CRD is of this version"
        } else {
            "it does not come to rest"
        }))
    }

    /// Picking and claiming happen under one lock, so no two leases pick one port.
    fn decide(&self, name: LeaseName, options: Options) -> Step {
        self.cluster.edit(|world| {
            let now = Timestamp::now();
            world.forget_old(name, now);
            // A deploy is waiting for the lock. The end of its admission brings the lease back here.
            if world.state(name).memory.admissions > 0 && !options.pick_more {
                return Step::Rest(None);
            }
            let surplus = world.surplus(self.policy.retained).last().map(|(order, _)| *order);
            let step = next_step(
                &world.situation(name, &self.policy, now),
                Options { surplus, ..options },
            );
            if let Step::Hold { claim, .. } = &step {
                world.remember(name, |state| state.memory.claim.clone_from(claim));
            }
            step
        })
    }

    pub(super) async fn write<T>(
        &self,
        lock: &BidLock<'_>,
        write: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let mark =
            |unsure| self.memory(lock, |memory| std::mem::replace(&mut memory.unsure, unsure));
        if !self.is_acting() {
            return Err(Error::Deposed);
        }
        // Only a read ends the doubt that an earlier write has left.
        let was_unsure = mark(true);
        let reply = write.await?;
        mark(was_unsure);
        Ok(reply)
    }

    /// Lets a write of `ports` ports give way to deploys, unless it is all that a deployed lease
    /// still needs, of `needed` ports in all.
    async fn give_way(
        &self,
        lock: &BidLock<'_>,
        ports: usize,
        needed: usize,
    ) -> Option<SemaphorePermit<'_>> {
        if needed <= holds::MOST_PORTS && self.cluster.world().state(lock.name).is_deployed() {
            return None;
        }
        let permits = u32::try_from(ports.min(holds::MOST_PORTS)).ok()?;
        let permit = self.port_writes.acquire_many(permits).await.ok();
        self.cluster.fence.until_calm().await;
        permit
    }

    async fn unhold(&self, lock: &BidLock<'_>, hold: &Service) -> Result<(), Error> {
        let _permit = self.give_way(lock, hold.ports.len(), hold.ports.len()).await;
        self.write(lock, self.cluster.delete_hold(hold)).await
    }

    /// Returns the port that the apiserver refused, if one was.
    pub(super) async fn create_hold(
        &self,
        lock: &BidLock<'_>,
        new: &holds::New,
        record: &[u16],
    ) -> Result<Option<u16>, Error> {
        let create = async {
            let Err(error) = self.cluster.create_hold(lock.name, new, record).await else {
                return Ok(None);
            };
            let port = refused_port(&error, &new.ports).ok_or(error)?;
            self.cluster.edit(|world| world.refused(lock.name, port, Timestamp::now()));
            Ok(Some(port))
        };
        self.write(lock, create).await
    }

    async fn hold(
        &self,
        lock: &BidLock<'_>,
        new: &holds::New,
        record: &[u16],
        claim: &[u16],
    ) -> Result<(), Error> {
        let held = self.cluster.world().state(lock.name).held().len();
        let _permit = self.give_way(lock, new.ports.len(), claim.len().saturating_sub(held)).await;
        let error = match self.create_hold(lock, new, record).await {
            Ok(None) => return Ok(()),
            // A hold of our own that no watch has shown yet may have the port.
            Ok(Some(_)) => return self.cluster.refresh(lock.name).await,
            Err(error) => error,
        };
        let now = Timestamp::now();
        let unheld = self.cluster.edit(|world| {
            // A lease that backs off must not sit on ports that it does not have.
            world.forget_old(lock.name, now);
            world.state(lock.name).reservation().cloned()
        });
        if let Some(reservation) = unheld.filter(|_| error.code().is_some_and(|code| code != 409))
            && let Some(report) = status::hold_failed(&reservation, &error.to_string(), now)
            && self.cluster.write_status(&reservation, &report.status).await.is_ok()
        {
            self.announce(&reservation, reservation.status.phase, report);
        }
        Err(error)
    }

    pub(super) fn memory<T>(&self, lock: &BidLock<'_>, edit: impl FnOnce(&mut Memory) -> T) -> T {
        self.cluster.edit(|world| world.remember(lock.name, |state| edit(&mut state.memory)))
    }

    pub(super) async fn report(
        &self,
        lock: &BidLock<'_>,
        old: &Reservation,
        report: Report,
    ) -> Result<(), Error> {
        self.memory(lock, |memory| {
            memory.unannounced = Some(Box::new((old.status.phase, report.clone())))
        });
        self.write(lock, self.cluster.write_status(old, &report.status)).await?;
        self.memory(lock, |memory| memory.unannounced = None);
        self.announce(old, old.status.phase, report);
        Ok(())
    }

    /// A status can land although its reply is lost. Its Events and metrics are owed all the same.
    fn announce_late(&self, lock: &BidLock<'_>) {
        let Some(owed) = self.memory(lock, |memory| memory.unannounced.take_if(|_| !memory.unsure))
        else {
            return;
        };
        let (before, report) = *owed;
        let written = self
            .cluster
            .world()
            .state(lock.name)
            .reservations
            .iter()
            .find(|r| r.status == report.status)
            .cloned();
        if let Some(reservation) = written {
            self.announce(&reservation, before, report);
        }
    }

    fn announce(&self, about: &Reservation, before: Phase, report: Report) {
        self.metrics.reported(before, &report);
        report.notices.into_iter().for_each(|notice| self.events.publish(about, notice));
    }
}
