//! What the webhook is asked about. Replicas forward these requests to each other, so the previous
//! release must be able to read their JSON during a rolling upgrade.

use serde::{Deserialize, Serialize};

use crate::{
    akash::id::LeaseName,
    contract::intent::Intent,
    model::{memory::Moved, objects::ServicePort, state::BidState},
};

/// A create or an update of any Service, as far as NodePorts go.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub namespace: String,
    pub name: String,
    /// `name` is only a `generateName` prefix, which the apiserver completes.
    pub generated: bool,
    /// The resourceVersion that the write is meant to replace; 0 for a create.
    pub replaces: u64,
    /// How many NodePorts the webhook has to fill in.
    #[serde(rename = "ports")]
    pub gaps: usize,
    /// The NodePorts that the write asks for by number, and that the Service does not have yet.
    pub named: Vec<u16>,
    /// The Service is in a lease's namespace, and the apiserver may accept the write.
    pub is_leases: bool,
    pub dry_run: bool,
}

/// A write of a Service.
#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    /// A write of one of the provider's NodePort Services.
    Lease(&'a ServiceWrite),
    Other(&'a Write),
}

impl<'a> Request<'a> {
    pub fn write(self) -> &'a Write {
        match self {
            Self::Lease(write) => &write.plain,
            Self::Other(write) => write,
        }
    }
}

/// The Service or pod that is being admitted for one of a lease's services.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    pub lease: LeaseName,
    pub service: String,
    /// The version of the Manifest that the object was made from.
    pub manifest_version: u64,
    pub dry_run: bool,
}

impl Subject {
    /// Whether the cache is as new as the object. The cache must show the namespace as live,
    /// because otherwise the write would not have reached the webhook.
    pub fn is_known(&self, state: &BidState) -> bool {
        let manifest = state.manifest.as_ref();
        state.has_live_namespace() && manifest.is_some_and(|m| m.version >= self.manifest_version)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceWrite {
    pub subject: Subject,
    pub ports: Vec<ServicePort>,
    /// The resourceVersion that the write is meant to replace; 0 for a create.
    pub replaces: u64,
    /// The intent in the written Service's annotation. A create has one only if it comes from a
    /// backup.
    pub intent: Intent,
    /// The same write as that of an ordinary Service, for use when the lease is not known.
    pub plain: Write,
}

impl ServiceWrite {
    /// The write as it would be if the provider had read the Service after our own writes to it.
    /// `None` if anything else has changed the Service: if the cache is fresh, the apiserver is
    /// then sure to refuse the write.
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
