//! Takes one step for one bid: a write, and the Events and metrics that tell of it.
//!
//! Any of these futures may be dropped at any point. A bid is marked unsure for as long as a write
//! is under way, so whoever comes next reads it afresh.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use scopeguard::ScopeGuard;

use super::{Controller, locks::BidLock};
use crate::{
    akash::id::LeaseName,
    cluster::{
        Cluster,
        error::{Error, refused_entry},
        pods, policies, probe,
    },
    contract::{
        reason::Reason,
        resource::{Phase, Spec, list},
    },
    model::{
        deadlines,
        memory::{Memory, Move, Moved, Opened, Opening},
        objects::{Reservation, Service},
        report::{Notice, Report},
        slots::Slot,
        time::later,
    },
    rules::reconcile::{amend, plan::Step, repair::Repair, situation::Situation},
};

/// How long a promise waits to hear which of its ports the apiserver would refuse.
const DRY_RUNS: Duration = Duration::from_secs(1);

/// One bid, for as long as nobody else may write what belongs to it.
pub struct LockedBid<'a> {
    pub controller: &'a Controller,
    pub name: LeaseName,
    cluster: &'a Cluster,
    _lock: BidLock<'a>,
}

impl<'a> LockedBid<'a> {
    pub(super) fn new(controller: &'a Controller, lock: BidLock<'a>) -> Self {
        Self { controller, name: lock.name, cluster: &controller.cluster, _lock: lock }
    }

    /// Says whether a status must be decided again: one of the ports that were just `picked` may be
    /// taken, or we have stalled. They are then all given up, so that the next are consecutive.
    pub async fn gives_up(&self, picked: &[u16]) -> bool {
        // So they are if this is cut short, or the next step would promise them unasked.
        let unasked = scopeguard::guard((), |()| {
            if !picked.is_empty() {
                self.memory(|memory| memory.promising = None);
            }
        });
        let may_be_taken = self.may_be_taken(picked).await;
        if self.controller.pulse.waits_out_a_stall().await {
            self.memory(|memory| memory.unsure = true);
            return true;
        }
        if !may_be_taken {
            ScopeGuard::into_inner(unasked);
        }
        may_be_taken
    }

    /// With no answer the ledger is believed, but not of a port that some write was given: what slows
    /// a dry run also slows that write.
    async fn may_be_taken(&self, ports: &[u16]) -> bool {
        let answers = probe::ask_about(self.cluster, ports, Instant::now() + DRY_RUNS).await;
        let has_marked = self.cluster.edit(|world| {
            let is_marked = |port: &u16| world.ledger().is_marked(*port, world.now);
            let marked = Vec::from_iter(answers.unanswered.iter().copied().filter(is_marked));
            world.refuse(&marked, deadlines::REFUSED_IN_DRY_RUN);
            !marked.is_empty()
        });
        has_marked || !answers.refused.is_empty()
    }

    pub async fn take(&self, step: Step) -> Result<(), Error> {
        let cluster = self.cluster;
        match step {
            Step::Refresh => cluster.refresh(self.name).await,
            Step::Adopt { bid, count } => {
                self.write(cluster.create_reservation(&Spec::new(bid, count), None)).await
            }
            Step::Report(reservation, report) => self.report(&reservation, *report).await,
            Step::Repair { part, last } => self.repair(part, last).await,
            Step::Amend { service, slots } => self.amend(&service, &slots).await,
            Step::WritePolicies(openings) => self.write_policies(openings).await,
            Step::Remove(old) => self.write(cluster.remove_reservation(&old)).await,
            Step::Rest(_) => Ok(()),
        }
    }

    fn memory<T>(&self, edit: impl FnOnce(&mut Memory) -> T) -> T {
        self.controller.memory(self.name, edit)
    }

    async fn write<T>(&self, write: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mark = |unsure| self.memory(|memory| std::mem::replace(&mut memory.unsure, unsure));
        if !self.controller.is_acting() {
            return Err(Error::Deposed);
        }
        // Only a read ends the doubt that an earlier write has left.
        let was_unsure = mark(true);
        let reply = write.await?;
        mark(was_unsure);
        Ok(reply)
    }

    async fn report(&self, old: &Reservation, report: Report) -> Result<(), Error> {
        self.memory(|memory| {
            memory.unannounced = Some(Box::new((old.status.phase, report.clone())))
        });
        self.write(self.cluster.write_status(old, &report.status)).await?;
        self.memory(|memory| memory.unannounced = None);
        self.announce(old, old.status.phase, report);
        Ok(())
    }

    /// A status can land although its reply is lost. Its Events and metrics are owed all the same.
    pub fn announce_late(&self) {
        let Some(owed) = self.memory(|memory| memory.unannounced.take_if(|_| !memory.unsure))
        else {
            return;
        };
        let (before, report) = *owed;
        let written = self
            .cluster
            .world()
            .state(self.name)
            .reservations
            .iter()
            .find(|r| r.status == report.status)
            .cloned();
        if let Some(reservation) = written {
            self.announce(&reservation, before, report);
        }
    }

    fn announce(&self, about: &Reservation, before: Phase, report: Report) {
        self.controller.metrics.reported(before, &report);
        log_tenure(about, before, &report);
        for (service, notice) in &report.for_tenant {
            self.controller.events.tell_tenant(about.lease, service, None, notice);
        }
        report.notices.into_iter().for_each(|notice| self.controller.events.publish(about, notice));
    }

    /// `last` if these moves leave the Service as it should be.
    async fn repair(&self, Repair { service, moves }: Repair, last: bool) -> Result<(), Error> {
        let (mut version, mut made, mut result) = (service.version, Vec::new(), Ok(()));
        for changes in &moves {
            match self.move_port(service.service(), version, changes).await {
                Ok(Some(new)) => version = new,
                ended => {
                    result = ended.map(drop);
                    break;
                }
            }
            made.push(changes);
        }
        self.controller.metrics.repairs.inc_by((last && made.len() == moves.len()).into());
        let changes = made.iter().flat_map(|changes| &changes.0);
        let changes: Vec<_> = changes.map(|(from, to)| format!("{from} to {to}")).collect();
        let reservation = self.cluster.world().state(self.name).reservation().cloned();
        if let Some(reservation) = reservation.filter(|_| !changes.is_empty()) {
            let message = format!("Moved {} from port {}.", service.name, changes.join(", "));
            self.controller
                .events
                .publish(&reservation, Notice::new(Reason::PortRepaired, message, false));
        }
        result
    }

    /// The Service's new version. `None` if the move has to wait.
    async fn move_port(
        &self,
        service: &str,
        version: u64,
        changes: &Move,
    ) -> Result<Option<u64>, Error> {
        // A clean stop waits for the permit, so that it cuts no update short.
        let _permit = self.controller.begin_write().ok_or(Error::Deposed)?;
        let live = {
            let world = self.cluster.world();
            let state = world.state(self.name);
            let is_calm = state.memory.admissions == 0 && !state.expects_a_write(service);
            state.service(service).filter(|live| live.version == version && is_calm).cloned()
        };
        let Some(live) = live else { return Ok(None) };
        match (self.write(self.cluster.renumber(&live, changes)).await, changes.takes()) {
            (Ok(new), _) => {
                self.note_write(changes.clone(), (version, new));
                Ok(Some(new))
            }
            (Err(error), Some(port)) if refused_entry(&error).is_some() => {
                tracing::warn!(port, "the apiserver refuses a promised port; trying again later");
                self.cluster.edit(|world| world.refuse(&[port], deadlines::REFUSED_IN_REPAIR));
                Ok(None)
            }
            (Err(error), _) => Err(error),
        }
    }

    /// So that a write of the provider's which ours has outdated can be brought up to date.
    fn note_write(&self, changes: Move, versions: (u64, u64)) {
        let until = later(Timestamp::now(), self.controller.policy.landing_window);
        self.memory(|memory| memory.moved.push(Moved { changes, versions, until }));
    }

    async fn amend(&self, service: &Service, slots: &[Slot]) -> Result<(), Error> {
        let now = Timestamp::now();
        let must_ask = amend::must_ask_pods(
            &Situation::of(&self.cluster.world(), self.name, &self.controller.policy, now),
            service,
        );
        let pods = if must_ask {
            pods::of_service(self.cluster, self.name, service.service(), Some(service)).await?
        } else {
            Vec::new()
        };
        let amendment = amend::amendment(
            &Situation::of(&self.cluster.world(), self.name, &self.controller.policy, now),
            slots,
            service,
            &pods,
        );
        if service.intent.passthrough.is_some() {
            self.memory(|memory| memory.opened = Opened(None));
        }
        let version = self.write(self.cluster.amend(service, &amendment)).await?;
        self.note_write(Move(Vec::new()), (service.version, version));

        let pairs = amendment
            .pairs
            .iter()
            .map(|one| format!("{} on port {}", one.pair.protocol, one.node_port));
        let targets = amendment.targets.iter().filter_map(|(index, port)| {
            Some(format!("the target port {port} for {}", service.ports.get(*index)?.protocol))
        });
        let given: Vec<_> = pairs.chain(targets).collect();
        let reservation = self.cluster.world().state(self.name).reservation().cloned();
        if let Some(reservation) = reservation.as_ref().filter(|_| !given.is_empty()) {
            let message = format!("Gave {} {}.", service.name, given.join(", "));
            self.controller
                .events
                .publish(reservation, Notice::new(Reason::PortRepaired, message, false));
            self.controller.metrics.repairs.inc();
        }
        Ok(())
    }

    async fn write_policies(&self, openings: Vec<Opening>) -> Result<(), Error> {
        self.memory(|memory| memory.opened = Opened(None));
        self.write(policies::write(self.cluster, self.name, &openings)).await?;
        self.memory(|memory| memory.opened = Opened(Some(openings)));
        Ok(())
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
