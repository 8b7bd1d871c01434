//! Reads what a tenant is about to deploy, as far as it bears on ports: an SDL file, or the
//! manifest JSON made from one.
//!
//! Real files are messy, so whatever does not bear on ports is not looked at. Whatever does is
//! refused where Akash would refuse it, with its line. A tenant's `env` is never quoted.

mod decode;
mod groups;
pub mod plan;
pub mod template;
#[cfg(test)]
mod tests;
mod tree;

pub use self::decode::MAX_BYTES;
use self::{plan::Plan, template::Values};

/// An error or a warning.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Remark {
    pub line: Option<u64>,
    pub message: String,
}

impl Remark {
    fn whole(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }
}

pub fn read(bytes: &[u8], values: &Values) -> Result<Plan, Remark> {
    let root = tree::parse(&decode::text(bytes)?)?;
    let mut reader = groups::Reader { values, warnings: Vec::new() };
    let groups = reader.groups(&root)?;
    Ok(Plan::of(groups, reader.warnings))
}
