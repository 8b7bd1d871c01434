//! Takes ports from a hold to a Service: for the provider's write, or for a repair of our own.
//!
//! The ports are free on the way, so all of it happens while the fence keeps strangers waiting.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use tokio::time::timeout_at;

use super::{Controller, locks::Turn, retry::persist};
use crate::{
    cluster::Error,
    contract::reason::Reason,
    rules::{
        facts::{Lease, Transit},
        fence::{Kind, Write},
        goal::Repair,
        lifecycle::later,
        status::Notice,
    },
};

const REPAIR_PAUSE: SignedDuration = SignedDuration::from_secs(10);
/// Strangers do not wait for ever. By the first, a repair has moved its ports; by the second, it has
/// held them again.
const REPAIR_DEADLINES: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(6)];

impl Controller {
    /// Takes `ports` out of the hold, for a write that will give `service` a version after `replaces`.
    /// When this succeeds they are free, and stay ours in the ledger until that write is settled.
    pub(super) async fn let_go(
        &self,
        turn: &Turn<'_>,
        service: &str,
        replaces: u64,
        ports: &[u16],
    ) -> Result<(), Error> {
        let until = later(Timestamp::now(), self.policy.transit_window);
        let transit =
            Transit { service: service.to_owned(), ports: ports.to_vec(), replaces, until };
        let (record, mut rest) = self.cluster.edit(|world| {
            let (record, held) =
                (world.lease(turn.name).record().to_vec(), world.lease(turn.name).held());
            // A port that left the hold during the wait at the fence may be a stranger's by now.
            if !ports.iter().all(|port| held.contains(port)) {
                return Err(Error::HoldChanged);
            }
            world.change(turn.name, |lease| lease.memory.transits.push(transit));
            Ok((record, held))
        })?;
        rest.retain(|port| !ports.contains(port));
        self.write_hold(turn, &record, &rest).await.inspect_err(|_| self.call_off(turn, service))
    }

    /// As [`Self::let_go`], for the provider's write, which a port that is not free would fail.
    pub(super) async fn let_go_surely(
        &self,
        turn: &Turn<'_>,
        service: &str,
        replaces: u64,
        ports: &[u16],
    ) -> Result<(), Error> {
        self.let_go(turn, service, replaces, ports).await?;
        // A delete frees its ports after it is stored, which leaves no doubt.
        let Some(hold) = self.cluster.world().lease(turn.name).hold.clone() else { return Ok(()) };
        let tried = async {
            let Some(port) = self.cluster.not_free(&hold, ports).await? else { return Ok(()) };
            tracing::warn!(lease = %turn.name, port, "a port has left its hold, and is not free");
            Err(Error::HoldChanged)
        };
        self.write(turn, tried).await.inspect_err(|_| self.call_off(turn, service))
    }

    /// Ends the transits to `service`, so that their ports are held again.
    pub(super) fn call_off(&self, turn: &Turn<'_>, service: &str) {
        self.memory(turn, |memory| memory.transits.retain(|transit| transit.service != service));
    }

    pub(super) async fn repair(
        &self,
        turn: &Turn<'_>,
        Repair { service, changes }: &Repair,
    ) -> Result<(), Error> {
        let before = self.cluster.world().lease(turn.name).clone();
        let [moved_by, held_by] = REPAIR_DEADLINES.map(|limit| (Instant::now() + limit).into());
        let pass = self.cluster.gate.pass(Kind::HandOver, Write::default());
        let _pass = timeout_at(moved_by, pass).await.map_err(|_| Error::Timeout)?;
        // The provider may have begun an update during that wait.
        if self.cluster.world().lease(turn.name).manifest != before.manifest {
            return Ok(());
        }
        let from_hold: Vec<_> =
            changes.iter().map(|(_, to)| *to).filter(|to| !service.has(*to)).collect();
        let moved = async {
            if !from_hold.is_empty() {
                self.let_go(turn, service.service(), service.version, &from_hold).await?;
            }
            self.write(turn, self.cluster.renumber(service, changes)).await
        };
        if let Err(error) = timeout_at(moved_by, moved).await.unwrap_or(Err(Error::Timeout)) {
            // This write was our own, so holding the ports again can fail no deploy.
            self.call_off(turn, service.service());
            if !from_hold.is_empty() {
                let held = persist(Instant::now(), || self.hold_again(turn, &before));
                timeout_at(held_by, held).await.ok();
            }
            let pause = (!error.is_stale()).then(|| later(Timestamp::now(), REPAIR_PAUSE));
            self.memory(turn, |memory| (memory.unsure, memory.repair_after) = (true, pause));
            return Err(error);
        }

        self.metrics.repairs.inc();
        let moves: Vec<_> = changes.iter().map(|(from, to)| format!("{from} to {to}")).collect();
        let message = format!("Moved {} from port {}.", service.name, moves.join(", "));
        let notice = Notice { reason: Reason::PortRepaired, message, warning: false };
        if let Some(reservation) = self.cluster.world().lease(turn.name).reservation() {
            self.events.publish(reservation, notice);
        }
        Ok(())
    }

    /// Puts back what was in the hold `before` a write that may or may not have landed.
    async fn hold_again(&self, turn: &Turn<'_>, before: &Lease) -> Result<(), Error> {
        self.cluster.refresh(turn.name).await?;
        let (now, mut ports) = (self.cluster.world().lease(turn.name).clone(), before.held());
        ports.retain(|port| now.user_of(*port).is_none());
        if ports == now.held() {
            Ok(())
        } else {
            self.write_hold(turn, before.record(), &ports).await
        }
    }
}
