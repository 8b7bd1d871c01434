//! What is said about a file.

/// An error or a warning.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, thiserror::Error)]
#[error("{}{message}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
#[non_exhaustive]
pub struct Remark {
    /// From 1. `None` if it is about the whole file.
    pub line: Option<u64>,
    /// It may quote names from the file, so escape it for a terminal or a page.
    pub message: String,
}

impl Remark {
    pub(super) fn whole(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }
}
