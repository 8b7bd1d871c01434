//! Who holds the Lease, and the status that the leader publishes in the Lease's annotation.

use std::{collections::BTreeMap, net::SocketAddr};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use crate::{cluster::scope::Scope, contract::metadata::LEADER_STATUS, model::progress::Progress};

/// The key in [`LeaderStatus::problems`] for why the chain's bids cannot be written to the cluster.
pub const WRITING_BIDS: &str = "reservations";

/// The status that the leader publishes on its Lease, for followers and for `akash-ports`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LeaderStatus {
    pub scope: Scope,
    /// Where the leader takes forwarded admissions. `None` if it runs without webhooks.
    pub webhook: Option<SocketAddr>,
    /// The leader's progress along the chain. `None` if it does not follow the chain.
    pub chain: Option<Progress>,
    /// Always true. Without it, a follower of 0.3.0 that decides alone in a rolling upgrade would
    /// withhold a lease's promised ports.
    pub fills_ports: bool,
    /// Problems that the leader cannot fix by itself, for `akash-ports check`. The key names a part
    /// of the operator, and the value is a reason and a message.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub problems: BTreeMap<String, (String, String)>,
}

impl LeaderStatus {
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(LEADER_STATUS)?).ok()
    }
}

pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}
