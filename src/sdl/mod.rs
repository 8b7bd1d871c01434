//! Reads what a tenant is about to deploy, as far as it bears on ports: an SDL file, or the
//! manifest JSON made from one.
//!
//! Real files are messy, so whatever does not bear on ports is not looked at. Whatever does is
//! refused where Akash would refuse it, with its line. A tenant's `env` is never quoted.

mod decode;
mod exposes;
mod groups;
mod keys;
pub mod plan;
mod remark;
mod service;
pub mod template;
#[cfg(test)]
mod tests;
mod tree;
mod unfilled;
mod values_file;
mod variables;

pub use self::{decode::MAX_BYTES, remark::Remark};
use self::{plan::Plan, template::Values};

pub fn read(bytes: &[u8], values: &Values) -> Result<Plan, Remark> {
    let text = decode::text(bytes)?;
    let root = tree::parse(&text).map_err(|error| unfilled::explain(&text, error, true))?;
    let mut reader = groups::Reader { values, warnings: Vec::new() };
    let groups = reader.groups(&root).map_err(|error| unfilled::explain(&text, error, false))?;

    let (planned, mut warnings) = (plan::groups(&groups), reader.warnings);
    for (group, services) in planned.iter().zip(groups.values()) {
        warnings.extend(exposes::too_many(group, services));
        for (name, service) in services {
            warnings.extend(exposes::warnings(name, service));
            warnings.extend(variables::warnings(name, services, group));
        }
    }
    warnings.sort();
    warnings.dedup();
    Ok(Plan { groups: planned, warnings })
}
