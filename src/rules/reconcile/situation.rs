//! Gathers from the world all that the next step of one bid may depend on.

use jiff::Timestamp;

use super::redeploy::former_ports;
use crate::{
    akash::id::LeaseName,
    contract::{reason::Reason, resource::Phase},
    model::{
        pods::Node,
        policy::{Policy, Term},
        state::BidState,
    },
    rules::contest::{Contest, contested, gives_way},
    world::{World, ledger::Ledger, store::Store},
};

/// All that a decision about one bid may depend on.
#[derive(Clone)]
pub struct Situation<'a> {
    pub state: &'a BidState,
    /// What the bid was promised by a reservation that somebody has deleted.
    pub promised_before: Vec<u16>,
    pub ledger: &'a Ledger,
    pub nodes: &'a Store<Node>,
    /// Whether a Pending reservation may take ports now.
    pub turn: Result<(), Reason>,
    /// For a bid that has no ports yet, the ports of the lease that it probably replaces. See
    /// [`super::redeploy`].
    pub former: Option<Vec<u16>>,
    pub contested: Vec<(u16, Contest)>,
    pub policy: &'a Policy,
    pub term: Term,
    pub now: Timestamp,
}

impl<'a> Situation<'a> {
    pub fn of(world: &'a World, name: LeaseName, policy: &'a Policy, now: Timestamp) -> Self {
        let state = world.state(name);
        let ledger = world.ledger();
        let turn = world.turn(name, policy.limits);
        let new_bid =
            state.reservation().filter(|bid| turn.is_ok() && bid.status.phase == Phase::Pending);
        let released = world.released_within(policy.retention, now);
        let former = new_bid.and_then(|bid| former_ports(bid, released, ledger, now));
        let contested = contested(world, name, policy, now);
        let nodes = &world.nodes;
        let promised_before =
            world.deleted.get(&name).iter().flat_map(|old| old.status.promised()).collect();
        Self {
            state,
            promised_before,
            ledger,
            nodes,
            turn,
            former,
            contested,
            policy,
            term: world.term,
            now,
        }
    }

    pub fn has_lost(&self, port: u16) -> bool {
        self.contested.iter().any(|(other, how)| *other == port && *how != Contest::Awaited)
    }

    /// Whether this open bid must give up its ports: a lease's in-flight write is taking one of
    /// them, or a lease's Service has taken one and the bid `is_short` of a replacement. The second
    /// case covers a write that another replica admitted.
    pub fn is_preempted(&self, is_short: bool) -> bool {
        let is_taken = self.contested.iter().any(|(_, how)| *how == Contest::LostToALease);
        gives_way(self.state, self.ledger, self.now)
            || (self.state.is_open() && is_taken && is_short)
    }
}
