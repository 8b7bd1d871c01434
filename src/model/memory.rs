//! What only this replica knows of a bid: the writes that are in flight, or have just completed.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::{
    pods::{Inspection, Obstacle},
    report::Report,
    slots::Slot,
};
use crate::contract::resource::Phase;

/// A write to a lease's Service that the webhook has admitted, and the watch has not shown yet.
#[derive(Clone, Debug, PartialEq)]
pub struct InFlightWrite {
    pub service: String,
    /// The ports that the write was given for entries that had no promised port.
    pub slots: Vec<Slot>,
    /// The write counts as stored once the Service has a later resourceVersion than this.
    pub replaces: u64,
    pub until: Timestamp,
}

/// One write of a repair, as `(from, to)` for each NodePort that it changes. However many NodePorts
/// change, the Service gains at most one port and loses at most one.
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

/// A recent write of the operator's to a Service: the ports that it moved, if any, and the
/// Service's resourceVersions before and after the write.
#[derive(Clone, Debug, PartialEq)]
pub struct Moved {
    pub changes: Move,
    pub versions: (u64, u64),
    pub until: Timestamp,
}

/// The evictions of one service's pods, remembered until a replacement pod has the right variables.
#[derive(Clone, Debug, PartialEq)]
pub struct EvictionRound {
    /// The UIDs of the service's pods when the round began. Any other pod is a replacement.
    pub pods: BTreeSet<String>,
    /// How many rounds there have been in a row, including this one.
    pub number: u32,
    pub began: Timestamp,
}

/// What the leader has learnt and done about a lease's pods.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodMemory {
    /// By the pod's UID.
    pub inspections: BTreeMap<String, Inspection>,
    /// By service.
    pub rounds: BTreeMap<String, EvictionRound>,
    /// Why the last eviction could not be made, and when that was.
    pub failure: Option<(Obstacle, Timestamp)>,
    /// By service, the reason that the tenant was last given for why a pod is not evicted.
    pub explained: BTreeMap<String, Obstacle>,
}

/// The ports of a status write that is in flight, or that the apiserver may still store.
#[derive(Clone, Debug, PartialEq)]
pub struct Promising {
    pub ports: Vec<u16>,
    /// The resourceVersion that the write replaces. Once the reservation has any other version, the
    /// write can no longer succeed.
    pub replaces: u64,
}

/// What only this replica knows of a bid. None of it is needed after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    pub promising: Option<Promising>,
    pub in_flight: Vec<InFlightWrite>,
    pub moved: Vec<Moved>,
    /// How many of the provider's writes to the lease's Services wait for our answer.
    pub admissions: u32,
    /// `None` for most leases, because their pods have the right variables.
    pub pods: Option<Box<PodMemory>>,
    /// A status whose write has not been confirmed, so its Events are still unsent, and the phase
    /// before that write.
    pub unannounced: Option<Box<(Phase, Report)>>,
    /// A write failed or was cancelled, so the cache may be behind the cluster.
    pub unsure: bool,
}
