//! What the Lease says besides the time: who leads, and what that replica says of itself.

use std::{collections::BTreeMap, net::SocketAddr};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use crate::{cluster::scope::Scope, contract::marks::BULLETIN, model::progress::Progress};

/// What the leader says of itself on its Lease, to followers and to `akash-ports`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Bulletin {
    pub scope: Scope,
    /// Where it takes forwarded admissions. `None` if it runs without webhooks.
    pub webhook: Option<SocketAddr>,
    /// `None` if it does not follow the chain.
    pub chain: Option<Progress>,
    /// False for a leader of 0.2.0, which leaves that to the apiserver.
    pub fills_ports: bool,
    /// What it cannot mend by itself, for `akash-ports check`: by part, a reason and a message.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub problems: BTreeMap<String, (String, String)>,
}

impl Bulletin {
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(BULLETIN)?).ok()
    }
}

pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}
