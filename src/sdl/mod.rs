//! Reads what a tenant is about to deploy, as far as it bears on ports: an SDL file, or the
//! manifest JSON made from one.
//!
//! Real files are messy, so whatever does not bear on ports is not looked at. Whatever does is
//! refused where Akash would refuse it, with its line. A tenant's `env` is never quoted.

mod decode;
mod groups;
mod plan;
mod remark;
mod service;
pub(crate) mod template;
#[cfg(test)]
#[cfg(feature = "operator")]
mod tests;
mod tree;
mod unfilled;
mod values_file;
mod warnings;

#[cfg(feature = "tenant")]
pub(crate) use self::decode::MAX_BYTES;
pub use self::{
    plan::{Group, Plan},
    remark::Remark,
};
use self::{
    template::Values,
    warnings::{console, exposes, settings, siblings, variables},
};
pub use crate::akash::layout::{Entry, Pair, Protocol, Target};

/// Plans an SDL file or a manifest's JSON, of up to 1 MiB. `values` are those of its `${NAME}`.
pub fn plan(
    file: &[u8],
    values: impl IntoIterator<Item = (String, String)>,
) -> Result<Plan, Remark> {
    read(file, &Values(values.into_iter().collect()))
}

pub(crate) fn read(bytes: &[u8], values: &Values) -> Result<Plan, Remark> {
    let text = decode::text(bytes)?;
    let root = tree::parse(&text).map_err(|error| unfilled::explain(&text, error, true))?;
    let mut reader = groups::Reader { values, warnings: Vec::new() };
    let groups = reader.groups(&root).map_err(|error| unfilled::explain(&text, error, false))?;

    let planned = plan::groups(&groups);
    let mut warnings = reader.warnings;
    for (group, services) in planned.iter().zip(groups.values()) {
        warnings.extend(exposes::too_many(group, services));
        warnings.extend(siblings::warnings(services));
        for (name, service) in services {
            warnings.extend(exposes::warnings(name, service));
            warnings.extend(variables::warnings(name, services, group));
            warnings.extend(settings::warnings(name, service, group));
        }
    }
    warnings.sort();
    warnings.dedup();
    Ok(Plan { groups: planned, warnings, console: console::notes(&root) })
}
