//! The controller's own writes in a lease's namespace.

use jiff::Timestamp;

use super::{Controller, locks::BidLock};
use crate::{
    cluster::{Error, write::refused_entry},
    contract::reason::Reason,
    model::{
        deadlines,
        memory::{Move, Moved, Opened, Opening},
        objects::Service,
        report::Notice,
        slots::Slot,
        time::later,
    },
    rules::reconcile::{amend, repair::Repair, situation::Situation},
};

impl Controller {
    /// `last` if these moves leave the Service as it should be.
    pub(super) async fn repair(
        &self,
        lock: &BidLock<'_>,
        Repair { service, moves }: Repair,
        last: bool,
    ) -> Result<(), Error> {
        let (mut version, mut made, mut result) = (service.version, Vec::new(), Ok(()));
        for changes in &moves {
            match self.move_port(lock, service.service(), version, changes).await {
                Ok(Some(new)) => version = new,
                ended => {
                    result = ended.map(drop);
                    break;
                }
            }
            made.push(changes);
        }
        self.metrics.repairs.inc_by((last && made.len() == moves.len()).into());
        let changes = made.iter().flat_map(|changes| &changes.0);
        let changes: Vec<_> = changes.map(|(from, to)| format!("{from} to {to}")).collect();
        let reservation = self.cluster.world().state(lock.name).reservation().cloned();
        if let Some(reservation) = reservation.filter(|_| !changes.is_empty()) {
            let message = format!("Moved {} from port {}.", service.name, changes.join(", "));
            self.events.publish(&reservation, Notice::new(Reason::PortRepaired, message, false));
        }
        result
    }

    /// The Service's new version. `None` if the move has to wait.
    async fn move_port(
        &self,
        lock: &BidLock<'_>,
        service: &str,
        version: u64,
        changes: &Move,
    ) -> Result<Option<u64>, Error> {
        // A clean stop waits for the permit, so that it cuts no update short.
        let _permit = self.begin_write().ok_or(Error::Deposed)?;
        let live = {
            let world = self.cluster.world();
            let state = world.state(lock.name);
            let is_calm = state.memory.admissions == 0 && !state.expects_a_write(service);
            state.service(service).filter(|live| live.version == version && is_calm).cloned()
        };
        let Some(live) = live else { return Ok(None) };
        match (self.write(lock, self.cluster.renumber(&live, changes)).await, changes.takes()) {
            (Ok(new), _) => {
                self.note_write(lock, changes.clone(), (version, new));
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
    fn note_write(&self, lock: &BidLock<'_>, changes: Move, versions: (u64, u64)) {
        let until = later(Timestamp::now(), self.policy.landing_window);
        self.memory(lock.name, |memory| memory.moved.push(Moved { changes, versions, until }));
    }

    pub(super) async fn amend(
        &self,
        lock: &BidLock<'_>,
        service: &Service,
        slots: &[Slot],
    ) -> Result<(), Error> {
        let now = Timestamp::now();
        let must_ask = amend::must_ask_pods(
            &Situation::of(&self.cluster.world(), lock.name, &self.policy, now),
            service,
        );
        let pods = if must_ask {
            self.cluster.pods_of(lock.name, service.service(), Some(service)).await?
        } else {
            Vec::new()
        };
        let amendment = amend::amendment(
            &Situation::of(&self.cluster.world(), lock.name, &self.policy, now),
            slots,
            service,
            &pods,
        );
        if service.intent.passthrough.is_some() {
            self.memory(lock.name, |memory| memory.opened = Opened(None));
        }
        let version = self.write(lock, self.cluster.amend(service, &amendment)).await?;
        self.note_write(lock, Move(Vec::new()), (service.version, version));

        let pairs = amendment
            .pairs
            .iter()
            .map(|one| format!("{} on port {}", one.pair.protocol, one.node_port));
        let targets = amendment.targets.iter().filter_map(|(index, port)| {
            Some(format!("the target port {port} for {}", service.ports.get(*index)?.protocol))
        });
        let given: Vec<_> = pairs.chain(targets).collect();
        let reservation = self.cluster.world().state(lock.name).reservation().cloned();
        if let Some(reservation) = reservation.as_ref().filter(|_| !given.is_empty()) {
            let message = format!("Gave {} {}.", service.name, given.join(", "));
            self.events.publish(reservation, Notice::new(Reason::PortRepaired, message, false));
            self.metrics.repairs.inc();
        }
        Ok(())
    }

    pub(super) async fn open(
        &self,
        lock: &BidLock<'_>,
        openings: Vec<Opening>,
    ) -> Result<(), Error> {
        self.memory(lock.name, |memory| memory.opened = Opened(None));
        self.write(lock, self.cluster.open(lock.name, &openings)).await?;
        self.memory(lock.name, |memory| memory.opened = Opened(Some(openings)));
        Ok(())
    }
}
