//! Takes one lease's steps, until the plan says to rest.
//!
//! Any of these futures may be dropped at any point. A lease is marked unsure for as long as a
//! write is under way, so whoever comes next reads it afresh.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{Controller, locks::BidLock};
use crate::{
    akash::id::LeaseName,
    cluster::Error,
    contract::{
        reason::Reason,
        resource::{Phase, Spec, list},
    },
    model::{
        memory::{Memory, Promising},
        objects::Reservation,
        report::Report,
    },
    rules::reconcile::{
        plan::{Options, Step, next_step},
        situation::Situation,
    },
};

pub(super) enum Stop {
    /// When to look again, if nothing changes before.
    Rest(Option<Timestamp>),
    /// It has come to a step that is not for this caller to take.
    Unwanted,
}

/// How long a promise waits to hear which of its ports the apiserver would refuse.
const DRY_RUNS: Duration = Duration::from_secs(1);
/// After this many steps, a lease backs off: its writes may be having no effect.
const MAX_STEPS: usize = 100;
/// After this many conflicts in one reconcile, something else keeps writing: back off.
const MAX_CONFLICTS: usize = 4;

impl Controller {
    /// Goes as far as the first repair, or with `may_repair` as far as the second.
    #[tracing::instrument(skip_all, fields(lease = %name))]
    pub(super) async fn reconcile(&self, name: LeaseName, may_repair: bool) -> Result<Stop, Error> {
        let (began, may_repair) = (Instant::now(), AtomicBool::new(may_repair));
        let wanted =
            |step: &Step| !matches!(step, Step::Repair { .. }) || may_repair.swap(false, Relaxed);
        let stop = self.converge(&self.locks.lock(name).await, Options::default(), wanted).await;
        self.metrics.reconciles.observe(began.elapsed().as_secs_f64());
        stop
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
            let (step, picked) = self.decide(lock.name, options);
            let result = match step {
                Step::Rest(wake) => return Ok(Stop::Rest(wake)),
                Step::Refresh => {
                    options.fresh = true;
                    self.cluster.refresh(lock.name).await
                }
                step if !wanted(&step) => return Ok(Stop::Unwanted),
                Step::Adopt { bid, count } => {
                    let spec = Spec::new(bid, count);
                    self.write(lock, self.cluster.create_reservation(&spec, None)).await
                }
                Step::Report(reservation, report) => {
                    let by = Instant::now() + DRY_RUNS;
                    if !self.cluster.refused_among(&picked, by).await.is_empty() {
                        // Picking afresh keeps its ports consecutive.
                        self.memory(lock.name, |memory| memory.promising = None);
                        continue;
                    }
                    reports += 1;
                    self.report(lock, &reservation, *report).await
                }
                Step::Repair { part, last } => self.repair(lock, part, last).await,
                Step::Amend { service, slots } => self.amend(lock, &service, &slots).await,
                Step::Open(openings) => self.open(lock, openings).await,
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

    /// The next step, and the ports that it newly promises. Picking and claiming happen under one
    /// lock, so no two bids pick one port.
    fn decide(&self, name: LeaseName, options: Options) -> (Step, Vec<u16>) {
        self.cluster.edit(|world| {
            world.forget_old(name);
            // A deploy is waiting for the lock. The end of its admission brings the lease back here.
            if world.state(name).memory.admissions > 0 && !options.pick_more {
                return (Step::Rest(None), Vec::new());
            }
            let surplus = world.surplus(self.policy.retained).last().map(|(order, _)| *order);
            let at = Situation::of(&world, name, &self.policy, world.now);
            let step = next_step(&at, Options { surplus, ..options });
            let (mut picked, mut promising) = (Vec::new(), None);
            match &step {
                Step::Refresh => return (step, picked),
                Step::Report(old, new) if !old.status.promised().eq(new.status.promised()) => {
                    let (ports, claims) =
                        (Vec::from_iter(new.status.promised()), at.state.claims());
                    let is_its_own = |port: u16| {
                        claims.contains(&port) || at.state.has(port) || at.state.is_landing(port)
                    };
                    picked.extend(ports.iter().filter(|port| !is_its_own(**port)));
                    let replaces = old.version;
                    promising = (!picked.is_empty() || at.state.memory.promising.is_some())
                        .then_some(Promising { ports, replaces });
                }
                _ => {}
            }
            world.update(name, |state| state.memory.promising = promising);
            (step, picked)
        })
    }

    pub(super) async fn write<T>(
        &self,
        lock: &BidLock<'_>,
        write: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let mark =
            |unsure| self.memory(lock.name, |memory| std::mem::replace(&mut memory.unsure, unsure));
        if !self.is_acting() {
            return Err(Error::Deposed);
        }
        // Only a read ends the doubt that an earlier write has left.
        let was_unsure = mark(true);
        let reply = write.await?;
        mark(was_unsure);
        Ok(reply)
    }

    pub(super) fn memory<T>(&self, name: LeaseName, edit: impl FnOnce(&mut Memory) -> T) -> T {
        self.cluster.edit(|world| world.update(name, |state| edit(&mut state.memory)))
    }

    async fn report(
        &self,
        lock: &BidLock<'_>,
        old: &Reservation,
        report: Report,
    ) -> Result<(), Error> {
        self.memory(lock.name, |memory| {
            memory.unannounced = Some(Box::new((old.status.phase, report.clone())))
        });
        self.write(lock, self.cluster.write_status(old, &report.status)).await?;
        self.memory(lock.name, |memory| memory.unannounced = None);
        self.announce(old, old.status.phase, report);
        Ok(())
    }

    /// A status can land although its reply is lost. Its Events and metrics are owed all the same.
    fn announce_late(&self, lock: &BidLock<'_>) {
        let Some(owed) =
            self.memory(lock.name, |memory| memory.unannounced.take_if(|_| !memory.unsure))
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
        log_tenure(about, before, &report);
        for (service, notice) in &report.for_tenant {
            self.events.tell_tenant(about.lease, service, None, notice);
        }
        report.notices.into_iter().for_each(|notice| self.events.publish(about, notice));
    }
}

/// Each port is written out, so that a search for one finds the line.
fn log_tenure(about: &Reservation, before: Phase, Report { status, notices, .. }: &Report) {
    let is_news = notices.iter().any(|notice| notice.reason == Reason::Allocated);
    let what = match status.phase {
        _ if !status.manifest_seen || status.ports.is_empty() => return,
        Phase::Allocated if is_news => "a lease has its ports",
        Phase::Released if before.promises() => "a lease has given its ports up",
        _ => return,
    };
    let (bid, ports) = (&about.spec.bid, Vec::from_iter(status.ports.iter().map(|one| one.port)));
    tracing::info!(owner = bid.owner, dseq = bid.dseq.to_string(), ports = list(&ports), "{what}");
}
