//! What the webhook is asked about. Replicas send these to each other, so they keep their form.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::{
    akash::id::LeaseName,
    contract::intent::Intent,
    model::{memory::Moved, objects::ServicePort, state::BidState},
    world::ledger::{Kind, Writer},
};

/// A create or an update of any Service, as far as NodePorts go. Replicas of 0.2.0 read and send
/// the fields up to `gaps`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Write {
    pub namespace: String,
    pub name: String,
    /// The name is only the start of one that the apiserver generates.
    pub generated: bool,
    /// The version that it is meant to replace; 0 for a create.
    pub replaces: u64,
    /// How many numbers to fill in.
    #[serde(rename = "ports")]
    pub gaps: usize,
    /// Those that it asks for by number, and that the Service does not have yet.
    pub named: Vec<u16>,
    /// It is a lease's, and may land.
    pub is_leases: bool,
    pub dry_run: bool,
}

impl Write {
    pub fn writer(&self, kind: Kind) -> Writer {
        let mut hasher = DefaultHasher::new();
        (&self.namespace, &self.name).hash(&mut hasher);
        Writer { id: hasher.finish(), kind }
    }
}

/// An object of one of a lease's services, on its way into the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    pub lease: LeaseName,
    pub service: String,
    /// The version of the Manifest that it was made from.
    pub manifest_version: u64,
    pub dry_run: bool,
}

impl Subject {
    /// Whether the facts are as new as the object. Its namespace must be live, or it would not
    /// have come this far.
    pub fn is_known(&self, state: &BidState) -> bool {
        let manifest = state.manifest.as_ref();
        state.has_live_namespace() && manifest.is_some_and(|m| m.version >= self.manifest_version)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceWrite {
    pub subject: Subject,
    pub ports: Vec<ServicePort>,
    /// The version that it is meant to replace; 0 for a create.
    pub replaces: u64,
    /// That in its annotation. A create has one only if it comes from a backup.
    pub intent: Intent,
    /// The same write as anyone's, for when its lease is not known. Replicas of 0.2.0 do not say.
    #[serde(default)]
    pub plain: Write,
}

impl ServiceWrite {
    /// The write as it would be if the provider had read the Service after our writes to it.
    /// `None` if anything else has changed it: on fresh facts, the write is then sure to be refused.
    pub fn up_to_date(&self, state: &BidState) -> Option<Self> {
        let mut write = self.clone();
        for Moved { changes, versions: (before, after), .. } in &state.memory.moved {
            if *before == write.replaces {
                let ports = write.ports.iter_mut().filter_map(|port| port.node_port.as_mut());
                ports.for_each(|port| *port = changes.applied_to(*port));
                write.replaces = *after;
            }
        }
        let current = state.service(&self.subject.service).map_or(0, |live| live.version);
        (current == write.replaces).then_some(write)
    }
}
