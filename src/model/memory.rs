//! What only this replica knows of a bid: the writes that are under way, or were a moment ago.

use jiff::Timestamp;

use super::{pods::NodeTrouble, report::Report, slots::Slot};
use crate::{akash::layout::Protocol, contract::resource::Phase};

/// A write to a lease's Service that was admitted, and has not been seen to land.
#[derive(Clone, Debug, PartialEq)]
pub struct LandingWrite {
    pub service: String,
    /// The ports that it was given for entries that had no promise.
    pub slots: Vec<Slot>,
    /// The write has landed when the Service has a later version than this.
    pub replaces: u64,
    pub until: Timestamp,
}

/// One write of a repair: each NodePort that it changes, and what to. However many those are, the
/// Service gains at most one port and loses at most one.
#[derive(Clone, Debug, PartialEq)]
pub struct Move(pub Vec<(u16, u16)>);

impl Move {
    pub fn applied_to(&self, port: u16) -> u16 {
        self.0.iter().find(|(from, _)| *from == port).map_or(port, |(_, to)| *to)
    }

    /// The port that the Service gains.
    pub fn takes(&self) -> Option<u16> {
        self.0.iter().map(|(_, to)| *to).find(|to| self.0.iter().all(|(from, _)| from != to))
    }
}

/// A write of ours a moment ago: the ports that it moved, if any, and the Service's versions before and after it.
#[derive(Clone, Debug, PartialEq)]
pub struct Moved {
    pub changes: Move,
    pub versions: (u64, u64),
    pub until: Timestamp,
}

/// The ports that a NetworkPolicy of ours opens to one service's pods.
#[derive(Clone, Debug, PartialEq)]
pub struct Opening {
    pub service: String,
    pub ports: Vec<(u16, Protocol)>,
}

/// What a lease's NetworkPolicies of ours were last seen to open. `None` if they are to be looked at.
#[derive(Clone, Debug, PartialEq)]
pub struct Opened(pub Option<Vec<Opening>>);

impl Default for Opened {
    /// A new leader lists the leases that have any.
    fn default() -> Self {
        Self(Some(Vec::new()))
    }
}

/// The ports of a status that is being written, or whose write may yet land.
#[derive(Clone, Debug, PartialEq)]
pub struct Promising {
    pub ports: Vec<u16>,
    /// The write cannot land once the reservation has another version than this.
    pub replaces: u64,
}

/// What only this replica knows. None of it is needed after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    pub promising: Option<Promising>,
    /// The version of the reservation whose ports a lease was given.
    pub gave_way_at: Option<u64>,
    pub landings: Vec<LandingWrite>,
    pub moved: Vec<Moved>,
    /// How many of the provider's writes to the lease's Services wait for our answer.
    pub admissions: u32,
    pub opened: Opened,
    /// Why a pod that has the wrong variables is left running.
    pub eviction_waits: Option<NodeTrouble>,
    /// A status whose write was not seen to land, and the phase before it.
    pub unannounced: Option<Box<(Phase, Report)>>,
    /// A write failed or was cut short, so the cache may be behind the cluster.
    pub unsure: bool,
}
