//! The leader's part in an admission: holding what is missing, and the hand-over.
//!
//! Nothing here fails. What cannot be done is left to the apiserver, and later to the controller.

use std::time::{Duration, Instant};

use super::{Controller, locks::Turn, retry::persist};
use crate::{
    cluster::{Error, gate::Pass},
    rules::{
        admit::{self, Grant, ServiceWrite, Subject, Terms, Variables},
        facts::Lease,
        fence::{Kind, Write},
        plan::{Options, Step},
    },
};

/// A hand-over that takes longer is given up: strangers do not wait for ever, so its ports
/// would no longer be known to be free.
const HAND_OVER_DEADLINE: Duration = Duration::from_secs(4);

impl Controller {
    /// Returns when a write that may take any free port can go on.
    pub async fn admit_stranger(&self, write: Write) {
        self.cluster.gate.pass(Kind::Stranger, write).await.admit();
    }

    pub async fn admit_service(&self, write: &ServiceWrite) -> Grant {
        let subject = &write.subject;
        let is_known = |lease: &Lease| subject.is_known(lease) && write.is_current(lease);
        let (began, turn) = (Instant::now(), self.locks.lock(subject.lease).await);
        let prepared = persist(began, || async {
            let fresh = self.catch_up(&turn, is_known).await?;
            if subject.dry_run || !is_known(self.cluster.world().lease(turn.name)) {
                return Ok(());
            }
            // An earlier try at this write has failed. Holding its ports again proves them free.
            if write.ports.iter().any(|port| port.node_port.is_none()) {
                self.call_off(&turn, &subject.service);
            }
            self.prepare(&turn, fresh).await
        });
        // The ports that are held go over, even without those that cannot be.
        if let Err(error) = prepared.await {
            tracing::warn!(lease = %turn.name, %error, "cannot hold all of a Service's ports");
        }
        match self.hand_over(&turn, write).await {
            Ok(Some(grant)) => return grant,
            Ok(None) => {}
            Err(error) => tracing::warn!(lease = %turn.name, %error, "cannot hand ports over"),
        }
        drop(turn);
        let grant = self.grant_from_cache(write);
        if grant.leaves_a_choice() && !subject.dry_run {
            self.admit_stranger(fenced(write)).await;
        }
        grant
    }

    /// All that can be granted without a write: the ports that the Service already has.
    pub fn grant_from_cache(&self, write: &ServiceWrite) -> Grant {
        self.grant(write, false)
    }

    fn grant(&self, write: &ServiceWrite, hand_over: bool) -> Grant {
        let terms = Terms { pairing: self.policy.pairing, hand_over };
        admit::grant(write, self.cluster.world().lease(write.subject.lease), terms)
    }

    /// `None` if no port can or need leave the hold.
    async fn hand_over(
        &self,
        turn: &Turn<'_>,
        write: &ServiceWrite,
    ) -> Result<Option<Grant>, Error> {
        if write.subject.dry_run {
            return Ok(None);
        }
        let (began, term) = (Instant::now(), self.cluster.claim.term());
        let deadline = began + HAND_OVER_DEADLINE;
        let free_ports = async {
            loop {
                let grant = self.grant(write, true);
                if grant.from_hold.is_empty() {
                    return Ok(None);
                }
                if let Some(freed) = self.free_ports(turn, write, grant, began).await? {
                    return Ok(Some(freed));
                }
            }
        };
        match tokio::time::timeout_at(deadline.into(), free_ports).await {
            // The process may have been paused, and a new term knows nothing of this transit.
            Ok(Ok(Some((pass, grant))))
                if Instant::now() < deadline && self.cluster.claim.term() == term =>
            {
                pass.admit();
                Ok(Some(grant))
            }
            Ok(Ok(None)) => Ok(None),
            Ok(Err(error)) => Err(error),
            _ => {
                tracing::warn!(lease = %turn.name, "a hand-over took too long, and was given up");
                Ok(None)
            }
        }
    }

    /// Takes a ticket at the fence, and then the granted ports out of the hold. `None` if the grant
    /// has meanwhile become one that needs another kind of ticket, or none.
    async fn free_ports(
        &self,
        turn: &Turn<'_>,
        write: &ServiceWrite,
        grant: Grant,
        began: Instant,
    ) -> Result<Option<(Pass<'_>, Grant)>, Error> {
        let kind = if grant.leaves_a_choice() { Kind::Both } else { Kind::HandOver };
        // A lagging watch may yet show an earlier Service of this name. That is older than the hold.
        let held_at =
            self.cluster.world().lease(turn.name).hold.as_ref().map_or(0, |hold| hold.version);
        let (service, replaces) = (&write.subject.service, write.replaces.max(held_at));
        let pass = self.cluster.gate.pass(kind, Write { replaces, ..fenced(write) }).await;
        match self.let_go_surely(turn, service, replaces, &grant.from_hold).await {
            Err(error) if error.may_pass() => {}
            done => return done.map(|()| Some((pass, grant))),
        }
        // A write that failed may have freed the ports all the same. So strangers go on waiting
        // while the ports are held again, and then let go again.
        let again = persist(began, || async {
            let prepared = self.prepare(turn, false).await;
            let now = self.grant(write, true);
            match prepared {
                Err(error) if error.may_pass() && now.from_hold != grant.from_hold => Err(error),
                _ if now.from_hold.is_empty() || (now.leaves_a_choice() && kind != Kind::Both) => {
                    Ok(None)
                }
                _ => self
                    .let_go_surely(turn, service, replaces, &now.from_hold)
                    .await
                    .map(|()| Some(now)),
            }
        });
        Ok(again.await?.map(|grant| (pass, grant)))
    }

    pub async fn admit_pod(&self, subject: &Subject) -> Variables {
        let known = self.variables_from_cache(subject);
        if known.complete {
            return known;
        }
        let (began, turn) = (Instant::now(), self.locks.lock(subject.lease).await);
        let prepared = persist(began, || async {
            let fresh = self.catch_up(&turn, |lease| subject.is_known(lease)).await?;
            if subject.dry_run { Ok(()) } else { self.prepare(&turn, fresh).await }
        });
        if let Err(error) = prepared.await {
            tracing::warn!(lease = %turn.name, %error, "cannot find a pod's ports");
        }
        self.variables_from_cache(subject)
    }

    pub fn variables_from_cache(&self, subject: &Subject) -> Variables {
        admit::variables(subject, self.cluster.world().lease(subject.lease), self.policy.pairing)
    }

    /// Reads the lease afresh if the watches are behind the request, and says whether it did.
    async fn catch_up(
        &self,
        turn: &Turn<'_>,
        is_known: impl Fn(&Lease) -> bool,
    ) -> Result<bool, Error> {
        let behind = !is_known(self.cluster.world().lease(turn.name));
        if behind {
            self.cluster.refresh(turn.name).await?;
        }
        Ok(behind)
    }

    /// Gives every entry a held port. A status that only says where known ports go can wait.
    async fn prepare(&self, turn: &Turn<'_>, fresh: bool) -> Result<(), Error> {
        let is_urgent = |step: &Step| match step {
            Step::Report(old, new) => !old.status.promised().eq(new.status.promised()),
            Step::Repair(_) | Step::RepairFailed | Step::Remove(_) => false,
            _ => true,
        };
        // Whatever is left undone here, or cut short, is the controller's to finish.
        self.cluster.edit(|world| world.change(turn.name, |_| ()));
        let options = Options { fresh, pick_more: true, ..Options::default() };
        self.converge(turn, options, is_urgent).await.map(drop)
    }
}

fn fenced(write: &ServiceWrite) -> Write {
    Write::to(write.subject.lease, &write.subject.service, write.replaces)
}
