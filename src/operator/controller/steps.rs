//! Takes one step of a bid's plan, and publishes the step's Events and metrics.
//!
//! Any of these futures may be dropped at any point. A bid's `unsure` flag is set while a write is
//! in flight, so after a cancelled write the next reconcile or admission reads the bid afresh.

use std::time::Instant;

use jiff::Timestamp;
use scopeguard::ScopeGuard;

use super::{Controller, locks::BidLock, pods};
use crate::{
    akash::id::LeaseName,
    cluster::{
        Cluster,
        error::{Error, refused_entry},
        pods::told_ports,
        policies, probe,
    },
    contract::{
        reason::Reason,
        resource::{Phase, Spec, list},
    },
    model::{
        deadlines,
        memory::{Memory, Move, Moved},
        objects::{Reservation, Service},
        report::{Notice, Report},
        slots::Slot,
        time::later,
    },
    rules::reconcile::{amend, plan::Step, repair::Repair, situation::Situation},
};

/// A bid whose lock is held, so that nothing else in this process writes its objects.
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

    /// Dry-runs the ports that were just `picked`. If any port may be in use, releases all the
    /// picked ports, so that the next pick can be consecutive. Returns true in that case, and the
    /// caller must plan the status again.
    pub async fn gives_up(&self, picked: &[u16]) -> bool {
        if picked.is_empty() {
            return false;
        }
        // If this is cancelled, release the picked ports, or they would be promised without a dry run.
        let release = scopeguard::guard((), |()| self.memory(|memory| memory.promising = None));
        let may_be_taken = self.may_be_taken(picked).await;
        if !may_be_taken {
            ScopeGuard::into_inner(release);
        }
        may_be_taken
    }

    async fn may_be_taken(&self, ports: &[u16]) -> bool {
        // A dry run's answer is valid only for as long as a follower waits for the leader. If this
        // process is paused for longer, a follower may have decided an admission alone and filled
        // in one of the ports.
        let lifetime = deadlines::shares(deadlines::SECOND_CALL).forwarding;
        let expiry = Instant::now() + lifetime;
        let answers = probe::ask_about(self.cluster, ports, lifetime / 2, expiry).await;
        // If the dry run has no answer, trust the ledger, but treat a port that is in flight as
        // refused, because whatever delays the dry run also delays the write that was given the
        // port.
        let has_one_in_flight = self.cluster.edit(|world| {
            let is_in_flight = |port: &u16| world.ledger().is_in_flight(*port, world.now);
            let in_flight = Vec::from_iter(answers.unanswered.into_iter().filter(is_in_flight));
            world.note_dry_run(&[], &in_flight);
            !in_flight.is_empty()
        });
        has_one_in_flight || !answers.refused.is_empty() || expiry < Instant::now()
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
            Step::WritePolicies(openings) => {
                self.write(policies::write(cluster, self.name, &openings)).await
            }
            Step::Inspect(pod) => pods::inspect(self, &pod).await,
            Step::Evict(wrong) => pods::evict(self, &wrong).await,
            Step::Explain(wrong, obstacle) => {
                pods::explain(self, &wrong, obstacle);
                Ok(())
            }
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
        // After the write, put `unsure` back to its earlier value and not to false, because only a
        // fresh read shows whether an earlier failed write was stored.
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

    /// Publishes the Events and metrics of a status that was written although the reply to the
    /// write was lost.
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
        log_usage(about, before, &report);
        for (service, notice) in &report.for_tenant {
            self.controller.events.tell_tenant(about.lease, service, None, notice);
        }
        report.notices.into_iter().for_each(|notice| self.controller.events.publish(about, notice));
    }

    /// Moves a Service's ports, one write for each move. `last` is true if these moves complete the
    /// Service's repair.
    async fn repair(&self, Repair { service, moves }: Repair, last: bool) -> Result<(), Error> {
        let mut version = service.version;
        let mut made = Vec::new();
        let mut result = Ok(());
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

    /// Makes one move, and returns the Service's new version. `None` if the move has to wait.
    async fn move_port(
        &self,
        service: &str,
        version: u64,
        changes: &Move,
    ) -> Result<Option<u64>, Error> {
        // A clean stop waits for this permit, so that the stop does not cancel the update.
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
                self.cluster.edit(|world| world.note_refusal(port));
                Ok(None)
            }
            (Err(error), _) => Err(error),
        }
    }

    /// Remembers our write of a Service, so that the webhook can rebase a provider's update whose
    /// `resourceVersion` our write has made stale.
    fn note_write(&self, changes: Move, versions: (u64, u64)) {
        let until = later(Timestamp::now(), self.controller.policy.in_flight_timeout);
        self.memory(|memory| memory.moved.push(Moved { changes, versions, until }));
    }

    async fn amend(&self, service: &Service, slots: &[Slot]) -> Result<(), Error> {
        let now = Timestamp::now();
        let policy = &self.controller.policy;
        let pod = amend::pod_to_ask(
            &Situation::of(&self.cluster.world(), self.name, policy, now),
            service,
        );
        let told = match pod {
            Some(pod) => told_ports(self.cluster, &pod).await?,
            None => Vec::new(),
        };
        let amendment = amend::amendment(
            &Situation::of(&self.cluster.world(), self.name, policy, now),
            slots,
            service,
            &told,
        );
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
}

/// Logs when a lease gets or gives up its ports. The ports are listed singly, not as ranges, so
/// that a search of the log for a port finds the line.
fn log_usage(about: &Reservation, before: Phase, Report { status, notices, .. }: &Report) {
    let is_news = notices.iter().any(|notice| notice.reason == Reason::Allocated);
    let what = match status.phase {
        _ if !status.manifest_seen || status.ports.is_empty() => return,
        Phase::Allocated if is_news => "a lease has its ports",
        Phase::Released if before.promises() => "a lease has given its ports up",
        _ => return,
    };
    let bid = &about.spec.bid;
    let ports = Vec::from_iter(status.ports.iter().map(|one| one.port));
    tracing::info!(owner = bid.owner, dseq = bid.dseq.to_string(), ports = list(&ports), "{what}");
}
