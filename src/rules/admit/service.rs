//! The next step of a Service's admission: a question for the apiserver, or the answer.
//!
//! Each call proposes afresh, from the world and from what the apiserver has said so far. Nothing
//! changes until the caller commits the last proposal, so a proposal that is refuted leaves no trace.

use super::{
    fill::Denial,
    proposal::{Proposal, Proposer},
    request::Request,
};
use crate::{
    model::policy::Policy,
    world::{
        World,
        ledger::{Use, choice::Lane},
    },
};

/// The outcome of a read from the apiserver that bypasses the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Read {
    #[default]
    NotTried,
    Failed,
    Done,
}

/// What the apiserver has said during one admission.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    /// The ports that a dry run has accepted.
    pub accepted: Vec<u16>,
    pub refused: Vec<u16>,
    /// A dry run has timed out. In a burst, dry runs queue for seconds, so this admission sends no
    /// more dry runs.
    pub is_too_slow: bool,
    /// The read of the Services that already use a port which the write asks for by number.
    pub users_of_named_ports: Read,
    /// The list of all reservations. The leader needs no such list, because it has written the
    /// promises itself.
    pub all_reservations: Read,
    pub all_services: Read,
    /// The admission has waited for the watch as long as it may.
    pub has_waited: bool,
}

impl Evidence {
    fn unasked(&self, ports: &[u16]) -> Vec<u16> {
        let is_asked = |port: &u16| self.accepted.contains(port) || self.refused.contains(port);
        ports.iter().copied().filter(|port| !self.is_too_slow && !is_asked(port)).collect()
    }
}

#[derive(Debug, PartialEq)]
pub enum Step {
    /// Ask which of these ports the apiserver would refuse.
    DryRun(Vec<u16>),
    ReadUsersOf(Vec<u16>),
    ListReservations,
    ListServices,
    /// Wait until the world changes.
    AwaitWatch,
    Deny(Denial),
    Commit(Box<Proposal>),
}

/// One admission of a Service.
pub struct Admission<'a> {
    pub request: Request<'a>,
    pub policy: &'a Policy,
    pub lane: Lane,
    /// The seed is new in every admission. Otherwise, when the apiserver retries a patch, the
    /// webhook would fill in the same port again, and the apiserver would refuse that port.
    pub seed: u64,
}

impl Admission<'_> {
    pub fn next_step(&self, world: &World, evidence: &Evidence) -> Step {
        if let Some(step) = self.guard_live_ports(world, evidence) {
            return step;
        }
        let proposal = match self.propose(world, evidence) {
            Ok(proposal) => proposal,
            // The watch may not have shown a delete yet.
            Err(Denial::Full { .. }) if evidence.all_services == Read::NotTried => {
                return Step::ListServices;
            }
            Err(denial) => return Step::Deny(denial),
        };
        // Only the watch tells a write in flight from one whose Service has come and gone. A lease's
        // write does not wait, because waiting would give the last port to a neighbour.
        let has_gaps = self.request.write().gaps > 0;
        if has_gaps && !evidence.has_waited && proposal.is_a_neighbours_race(world) {
            return Step::AwaitWatch;
        }
        // The watch may not have shown the leader's latest promises yet, and a dry run cannot
        // detect a promise.
        let is_near_promises = |port| world.ledger().is_near_promises(port);
        if evidence.all_reservations == Read::NotTried && proposal.filled().any(is_near_promises) {
            return Step::ListReservations;
        }
        match evidence.unasked(&proposal.ports) {
            unasked if unasked.is_empty() => Step::Commit(Box::new(proposal)),
            unasked => Step::DryRun(unasked),
        }
    }

    /// Once a dry run has timed out, a port that might be in use is proposed only if no other port
    /// is left.
    fn propose(&self, world: &World, evidence: &Evidence) -> Result<Proposal, Denial> {
        let proposer = |is_checked| Proposer {
            world,
            policy: self.policy,
            refused: &evidence.refused,
            is_checked,
            lane: self.lane,
            seed: self.seed,
            may_miss_promises: evidence.all_reservations == Read::Failed,
        };
        match proposer(!evidence.is_too_slow).propose(self.request) {
            Err(Denial::Full { .. }) if evidence.is_too_slow => {
                proposer(true).propose(self.request)
            }
            proposal => proposal,
        }
    }

    /// After an interrupted update, the apiserver can consider a live port free, and give it to a
    /// second Service that asks for it by number. Returns the next step to prevent that, or `None`
    /// if the admission can go on.
    fn guard_live_ports(&self, world: &World, evidence: &Evidence) -> Option<Step> {
        let is_live = |port: &u16| world.ledger().uses(*port, Use::Service) > 0;
        let live = Vec::from_iter(self.request.write().named.iter().copied().filter(is_live));
        let port = *live.first()?;
        if live.iter().any(|port| evidence.refused.contains(port)) {
            return None;
        }
        let unasked = evidence.unasked(&live);
        match evidence.users_of_named_ports {
            _ if !unasked.is_empty() => Some(Step::DryRun(unasked)),
            Read::NotTried => Some(Step::ReadUsersOf(live)),
            Read::Done => Some(Step::Deny(Denial::Live { port })),
            // Allow the write, because most likely the other Service was deleted and the watch has
            // not shown the deletion yet.
            Read::Failed => None,
        }
    }
}

#[cfg(test)]
mod tests;
