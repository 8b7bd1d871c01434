//! Takes one lease's steps, until the plan says to rest.
//!
//! Any of these futures may be dropped at any point. A lease is marked unsure for as long as a
//! write is under way, so whoever comes next reads it afresh.

use jiff::Timestamp;

use super::{Controller, locks::Turn};
use crate::{
    akash::id::LeaseName,
    cluster::{Error, write::refused_port},
    contract::resource::{Phase, Spec},
    rules::{
        facts::{Memory, Reservation},
        plan::{Options, Step, next_step},
        status::{self, Report},
    },
};

/// When to look again, if nothing changes before.
pub type Outcome = Result<Option<Timestamp>, Error>;

/// After this many steps, a lease backs off: its writes may be having no effect.
const MAX_STEPS: usize = 32;
/// After this many conflicts in one reconcile, something else keeps writing: back off.
const MAX_CONFLICTS: usize = 4;

impl Controller {
    pub(super) async fn reconcile(&self, name: LeaseName) -> Outcome {
        let turn = self.locks.lock(name).await;
        let began = std::time::Instant::now();
        let outcome = self.converge(&turn, Options::default(), |_| true).await;
        self.metrics.reconciles.observe(began.elapsed().as_secs_f64());
        outcome
    }

    /// Takes steps until it may rest, or comes to one that is not `wanted`.
    pub(super) async fn converge(
        &self,
        turn: &Turn<'_>,
        mut options: Options,
        wanted: impl Fn(&Step) -> bool,
    ) -> Outcome {
        let mut conflicts = 0;
        for _ in 0..MAX_STEPS {
            self.announce_late(turn);
            let result = match self.decide(turn.name, options) {
                Step::Rest(wake) => return Ok(wake),
                // An admission cannot come back later.
                Step::Retry(at) if options.pick_more => {
                    tokio::time::sleep(super::time_until(at)).await;
                    Ok(())
                }
                Step::Retry(at) => return Ok(Some(at)),
                Step::Refresh => {
                    options.fresh = true;
                    self.cluster.refresh(turn.name).await
                }
                step if !wanted(&step) => return Ok(None),
                Step::Adopt { bid, count } => {
                    let spec = Spec { bid, count, ttl_seconds: None, outcome: None };
                    self.write(turn, self.cluster.create_reservation(&spec, false)).await
                }
                Step::Hold { record, ports } => self.hold(turn, &record, &ports).await,
                Step::Report(reservation, report) => self.report(turn, &reservation, *report).await,
                Step::Repair(repair) => self.repair(turn, &repair).await,
                Step::RepairFailed => {
                    Err(Error::Stuck("a repair of its Service was refused; the log says why"))
                }
                Step::Remove(old) => self.write(turn, self.cluster.remove_reservation(&old)).await,
            };
            match result {
                Err(error) if error.is_stale() && conflicts < MAX_CONFLICTS => conflicts += 1,
                result => result?,
            }
        }
        Err(Error::Stuck("it does not come to rest; see that the CRD is of this version"))
    }

    /// Picking and claiming happen under one lock, so no two leases pick one port.
    fn decide(&self, name: LeaseName, options: Options) -> Step {
        self.cluster.edit(|world| {
            let now = Timestamp::now();
            world.forget_old(name, now);
            let surplus = world.surplus(self.policy.retained).last().map(|(order, _)| *order);
            let step = next_step(
                &world.situation(name, &self.policy, now),
                Options { surplus, ..options },
            );
            if let Step::Hold { ports, .. } = &step {
                world.remember(name, |lease| lease.memory.claim.clone_from(ports));
            }
            step
        })
    }

    pub(super) async fn write(
        &self,
        turn: &Turn<'_>,
        write: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let mark =
            |unsure| self.memory(turn, |memory| std::mem::replace(&mut memory.unsure, unsure));
        if !self.is_acting() {
            return Err(Error::Deposed);
        }
        // Only a read ends the doubt that an earlier write has left.
        let was_unsure = mark(true);
        write.await?;
        mark(was_unsure);
        Ok(())
    }

    pub(super) async fn write_hold(
        &self,
        turn: &Turn<'_>,
        record: &[u16],
        ports: &[u16],
    ) -> Result<(), Error> {
        let old = self.cluster.world().lease(turn.name).hold.clone();
        self.write(turn, self.cluster.write_hold(turn.name, old.as_deref(), record, ports)).await
    }

    async fn hold(&self, turn: &Turn<'_>, record: &[u16], ports: &[u16]) -> Result<(), Error> {
        let Err(error) = self.write_hold(turn, record, ports).await else { return Ok(()) };
        let now = Timestamp::now();
        if let Some(port) = refused_port(&error, ports) {
            self.cluster.edit(|world| world.refused(turn.name, port, now));
            return Ok(());
        }
        let unheld = self.cluster.edit(|world| {
            // A lease that backs off must not sit on ports that it does not have.
            world.forget_old(turn.name, now);
            let lease = world.lease(turn.name);
            lease.reservation().filter(|_| !ports.iter().all(|port| lease.has(*port))).cloned()
        });
        if let Some(reservation) = unheld.filter(|_| error.code().is_some_and(|code| code != 409))
            && let Some(report) = status::hold_failed(&reservation, &error.to_string(), now)
            && self.cluster.write_status(&reservation, &report.status).await.is_ok()
        {
            self.announce(&reservation, reservation.status.phase, report);
        }
        Err(error)
    }

    pub(super) fn memory<T>(&self, turn: &Turn<'_>, edit: impl FnOnce(&mut Memory) -> T) -> T {
        self.cluster.edit(|world| world.remember(turn.name, |lease| edit(&mut lease.memory)))
    }

    async fn report(
        &self,
        turn: &Turn<'_>,
        old: &Reservation,
        report: Report,
    ) -> Result<(), Error> {
        self.memory(turn, |memory| {
            memory.unannounced = Some(Box::new((old.status.phase, report.clone())))
        });
        self.write(turn, self.cluster.write_status(old, &report.status)).await?;
        self.memory(turn, |memory| memory.unannounced = None);
        self.announce(old, old.status.phase, report);
        Ok(())
    }

    /// A status can land although its reply is lost. Its Events and metrics are owed all the same.
    fn announce_late(&self, turn: &Turn<'_>) {
        let Some(owed) = self.memory(turn, |memory| memory.unannounced.take_if(|_| !memory.unsure))
        else {
            return;
        };
        let (before, report) = *owed;
        let written = self
            .cluster
            .world()
            .lease(turn.name)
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
