//! Made-up bids, and the names that follow from them.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};
use sha2::{Digest, Sha224};

use super::{MANIFESTS, NAMESPACES, RESERVATIONS};

/// A valid address that belongs to nobody.
pub fn address(seed: &str) -> String {
    let hrp = bech32::Hrp::parse_unchecked("akash");
    bech32::encode::<bech32::Bech32>(hrp, &Sha224::digest(seed)[..20]).unwrap()
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Bid {
    pub owner: String,
    pub dseq: u64,
    pub gseq: u32,
    pub oseq: u32,
    pub provider: String,
    /// Only the chain knows it.
    pub bseq: u32,
}

impl Bid {
    pub fn new(dseq: u64) -> Self {
        Self {
            owner: address("tenant"),
            dseq,
            gseq: 1,
            oseq: 1,
            provider: address("provider"),
            bseq: 0,
        }
    }

    /// One that no earlier run has left in the cluster.
    pub fn fresh() -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let now = jiff::Timestamp::now().as_millisecond().unsigned_abs();
        Self::new(now + MADE.fetch_add(1, Ordering::Relaxed))
    }

    pub fn id(&self) -> Value {
        let Self { owner, dseq, gseq, oseq, provider, .. } = self;
        json!({"owner": owner, "dseq": dseq.to_string(), "gseq": gseq, "oseq": oseq, "provider": provider})
    }

    pub fn order(&self) -> String {
        format!("{}/{}/{}/{}", self.owner, self.dseq, self.gseq, self.oseq)
    }

    pub fn namespace(&self) -> String {
        let digest = Sha224::digest(format!("{}/{}", self.order(), self.provider));
        data_encoding::BASE32HEX_NOPAD.encode(&digest).to_lowercase()
    }

    /// A PortReservation, named as the operator would name it.
    pub fn reservation(&self, count: usize) -> Value {
        json!({
            "apiVersion": "akash.network/v1alpha1",
            "kind": "PortReservation",
            "metadata": {"name": self.namespace()},
            "spec": {"bidID": self.id(), "count": count},
        })
    }

    pub fn reservation_path(&self) -> String {
        format!("{RESERVATIONS}/{}", self.namespace())
    }

    pub fn manifest_path(&self) -> String {
        format!("{MANIFESTS}/{}", self.namespace())
    }

    pub fn namespace_path(&self) -> String {
        format!("{NAMESPACES}/{}", self.namespace())
    }

    pub fn services_path(&self) -> String {
        format!("{}/services", self.namespace_path())
    }

    pub fn policies_path(&self) -> String {
        format!("/apis/networking.k8s.io/v1/namespaces/{}/networkpolicies", self.namespace())
    }

    /// The NodePort Service of one of the manifest's services.
    pub fn service_path(&self, service: &str) -> String {
        format!("{}/{service}-np", self.services_path())
    }
}
