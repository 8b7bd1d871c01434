//! The leader's part in an admission: holding what is missing, and the hand-over.
//!
//! Nothing here fails. What cannot be done is left to the apiserver, and later to the controller.

use std::time::{Duration, Instant};

use super::{Controller, locks::Turn, retry::persist};
use crate::{
    cluster::Error,
    rules::{
        admit::{self, Grant, ServiceWrite, Subject, Terms, Variables},
        facts::Lease,
        fence::{Kind, Write},
        plan::{Options, Step},
    },
};

/// A hand-over that takes longer is called off: strangers do not wait for ever, so its ports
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
        let turn = self.locks.lock(subject.lease).await;
        let prepared = persist(|| async {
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
        let grant = self.grant(write, true);
        if grant.from_hold.is_empty() || write.subject.dry_run {
            return Ok(None);
        }
        let kind = if grant.leaves_a_choice() { Kind::Both } else { Kind::HandOver };
        let deadline = Instant::now() + HAND_OVER_DEADLINE;
        // A lagging watch may yet show an earlier Service of this name. That is older than the hold.
        let held_at =
            self.cluster.world().lease(turn.name).hold.as_ref().map_or(0, |hold| hold.version);
        let (replaces, term) = (write.replaces.max(held_at), self.cluster.claim.term());
        let free_ports = async {
            let pass = self.cluster.gate.pass(kind, Write { replaces, ..fenced(write) }).await;
            let service = &write.subject.service;
            match self.let_go(turn, service, replaces, &grant.from_hold).await {
                Err(error) if error.may_pass() => {}
                done => return done.map(|()| Some((pass, grant))),
            }
            // A write that failed may have freed the ports all the same. So strangers go on waiting
            // while the ports are held again, and then let go again.
            let again = persist(|| async {
                self.prepare(turn, false).await?;
                let grant = self.grant(write, true);
                if grant.from_hold.is_empty() || (grant.leaves_a_choice() && kind != Kind::Both) {
                    return Ok(None);
                }
                self.let_go(turn, service, replaces, &grant.from_hold).await.map(|()| Some(grant))
            });
            Ok(again.await?.map(|grant| (pass, grant)))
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
                tracing::warn!(lease = %turn.name, "a hand-over took too long, and was called off");
                Ok(None)
            }
        }
    }

    pub async fn admit_pod(&self, subject: &Subject) -> Variables {
        let known = self.variables_from_cache(subject);
        if known.complete {
            return known;
        }
        let turn = self.locks.lock(subject.lease).await;
        let prepared = persist(|| async {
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
