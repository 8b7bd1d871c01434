//! Gathers from the world all that the next step of one bid may depend on.

use jiff::Timestamp;

use super::redeploy::former_ports;
use crate::{
    akash::id::LeaseName,
    contract::{reason::Reason, resource::Phase},
    model::{
        policy::{Policy, Term},
        state::BidState,
    },
    rules::contest::{Contest, contested},
    world::{World, ledger::Ledger},
};

/// All that a decision about one bid may depend on.
#[derive(Clone)]
pub struct Situation<'a> {
    pub state: &'a BidState,
    pub ledger: &'a Ledger,
    /// Whether a Pending reservation may take ports now.
    pub turn: Result<(), Reason>,
    /// For a bid that has no ports yet: see [`super::redeploy`].
    pub former: Option<Vec<u16>>,
    pub contested: Vec<(u16, Contest)>,
    pub policy: &'a Policy,
    pub term: Term,
    pub now: Timestamp,
}

impl<'a> Situation<'a> {
    pub fn of(world: &'a World, name: LeaseName, policy: &'a Policy, now: Timestamp) -> Self {
        let (state, ledger, turn) =
            (world.state(name), world.ledger(), world.turn(name, policy.limits));
        let new_bid =
            state.reservation().filter(|bid| turn.is_ok() && bid.status.phase == Phase::Pending);
        let released = world.released_within(policy.retention, now);
        let former = new_bid.and_then(|bid| former_ports(bid, released, ledger, now));
        let contested = contested(world, name, policy, now);
        Self { state, ledger, turn, former, contested, policy, term: world.term, now }
    }

    pub fn has_lost(&self, port: u16) -> bool {
        self.contested.contains(&(port, Contest::Lost))
    }
}
