//! The controller's own writes to leases' Services, and the hand-overs that it makes of its own accord.

use jiff::{SignedDuration, Timestamp};

use super::{Controller, hand_over::Ending, locks::BidLock};
use crate::{
    cluster::Error,
    contract::reason::Reason,
    rules::{
        amend,
        assign::{self, Slot},
        facts::{Memory, Move, Opening, Service},
        hand_over::{
            fence::Write,
            machine::{End, Plan, Purpose},
        },
        repair::Repair,
        report::Notice,
        time::later,
    },
};

/// After a repair that was refused. Each try frees promised ports for a moment.
const PAUSE: SignedDuration = SignedDuration::from_secs(10);

impl Controller {
    pub(super) async fn repair(
        &self,
        lock: &BidLock<'_>,
        Repair { service, moves }: Repair,
        keep: Vec<Slot>,
        last: bool,
    ) -> Result<(), Error> {
        // A clean stop waits for the permit, so that it cuts no update short.
        let _permit = self.begin_admission().ok_or(Error::Deposed)?;
        let (ports, record) =
            (Vec::from_iter(moves.iter().filter_map(Move::takes)), assign::ports(&keep));
        let write = Write::to(lock.name, service.service(), service.version, ports.len());
        let plan = Plan { purpose: Purpose::Repair(moves), write, ports, keep };
        let Ending { end, moved, error } = self.hand_over(lock, plan, &record, || false).await;

        let changes = moved.iter().flat_map(|changes| &changes.0);
        let changes: Vec<_> = changes.map(|(from, to)| format!("{from} to {to}")).collect();
        let reservation = self.cluster.world().state(lock.name).reservation().cloned();
        if let Some(reservation) = reservation.filter(|_| !changes.is_empty()) {
            let message = format!("Moved {} from port {}.", service.name, changes.join(", "));
            self.events.publish(&reservation, Notice::new(Reason::PortRepaired, message, false));
        }
        self.metrics.repairs.inc_by((last && end == End::Done).into());

        let Some(error) = error.filter(|_| end == End::Failed) else { return Ok(()) };
        let pause = (!error.may_pass()).then(|| later(Timestamp::now(), PAUSE));
        self.memory(lock, |memory| memory.repair_after = pause);
        Err(error)
    }

    pub(super) async fn amend(
        &self,
        lock: &BidLock<'_>,
        service: &Service,
        slots: &[Slot],
    ) -> Result<(), Error> {
        let now = Timestamp::now();
        let must_ask = amend::must_ask_pods(
            &self.cluster.world().situation(lock.name, &self.policy, now),
            service,
        );
        let pods = if must_ask { self.cluster.pods_of(service).await? } else { Vec::new() };
        let amendment = amend::amendment(
            &self.cluster.world().situation(lock.name, &self.policy, now),
            slots,
            service,
            &pods,
        );
        if service.intent.passthrough.is_some() {
            self.memory(lock, Memory::doubt_openings);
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
        self.memory(lock, Memory::doubt_openings);
        self.write(lock, self.cluster.open(lock.name, &openings)).await?;
        self.memory(lock, |memory| memory.opened = openings);
        Ok(())
    }

    /// Frees the ports of `hold` that are not `staying`.
    pub(super) async fn release_part(
        &self,
        lock: &BidLock<'_>,
        hold: &Service,
        record: &[u16],
        staying: Vec<Slot>,
    ) -> Result<(), Error> {
        let _permit = self.begin_admission().ok_or(Error::Deposed)?;
        let mut ports = hold.node_ports();
        ports.retain(|port| staying.iter().all(|slot| slot.port != *port));
        let write = Write { namespace: lock.name.to_string(), ..Write::default() };
        let plan = Plan { purpose: Purpose::Release, write, ports, keep: staying };
        match self.hand_over(lock, plan, record, || false).await {
            Ending { end: End::Done, .. } => Ok(()),
            Ending { error, .. } => {
                Err(error.unwrap_or(Error::Stuck("other writes keep it waiting")))
            }
        }
    }
}
