//! The range and the namespaces that an operator works with.

use crate::model::range::PortRange;

/// Where things are.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(into = "StoredScope", from = "StoredScope")]
pub struct Scope {
    pub range: PortRange,
    /// Ours alone: for questions about ports, and for the history.
    pub work_namespace: String,
    pub manifest_namespace: String,
}

/// As on the Lease. `akash-ports` of 0.1.0 must be able to read `range`, so that has no gaps.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredScope {
    range: PortRange,
    #[serde(skip_serializing_if = "Option::is_none")]
    range_with_gaps: Option<PortRange>,
    #[serde(rename = "holdNamespace")]
    work_namespace: String,
    manifest_namespace: String,
}

impl From<Scope> for StoredScope {
    fn from(Scope { range, work_namespace, manifest_namespace }: Scope) -> Self {
        let whole = range.without_gaps();
        let range_with_gaps = Some(range).filter(|range| *range != whole);
        Self { range: whole, range_with_gaps, work_namespace, manifest_namespace }
    }
}

impl From<StoredScope> for Scope {
    fn from(stored: StoredScope) -> Self {
        let StoredScope { range, range_with_gaps, work_namespace, manifest_namespace } = stored;
        Self { range: range_with_gaps.unwrap_or(range), work_namespace, manifest_namespace }
    }
}

impl Default for Scope {
    fn default() -> Self {
        let (work_namespace, manifest_namespace) = ("akash-port-holds".into(), "lease".into());
        Self { range: PortRange::default(), work_namespace, manifest_namespace }
    }
}
