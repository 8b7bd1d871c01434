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
    /// The error is a `${NAME}` with no value, so no other placeholder is to blame.
    #[serde(skip)]
    pub(super) names_a_missing_value: bool,
}

impl Remark {
    pub(super) fn new(line: Option<u64>, message: impl Into<String>) -> Self {
        Self { line, message: message.into(), names_a_missing_value: false }
    }

    pub(super) fn whole(message: impl Into<String>) -> Self {
        Self::new(None, message)
    }
}
