//! The range and the namespaces that an operator works with.

use crate::model::range::PortRange;

/// The operator's port range and namespaces.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase", from = "StoredScope")]
pub struct Scope {
    pub range: PortRange,
    /// The namespace that only the operator uses: for dry runs of ports, and for the history.
    #[serde(rename = "holdNamespace")]
    pub work_namespace: String,
    pub manifest_namespace: String,
}

/// A [`Scope`] as it is stored on the Lease. Releases up to 0.3.0 stored a range that has gaps in a
/// field of its own.
#[derive(serde::Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredScope {
    range: PortRange,
    range_with_gaps: Option<PortRange>,
    #[serde(rename = "holdNamespace")]
    work_namespace: String,
    manifest_namespace: String,
}

impl From<StoredScope> for Scope {
    fn from(stored: StoredScope) -> Self {
        let StoredScope { range, range_with_gaps, work_namespace, manifest_namespace } = stored;
        Self { range: range_with_gaps.unwrap_or(range), work_namespace, manifest_namespace }
    }
}

impl Default for Scope {
    fn default() -> Self {
        let work_namespace = "akash-port-holds".into();
        let manifest_namespace = "lease".into();
        Self { range: PortRange::default(), work_namespace, manifest_namespace }
    }
}
