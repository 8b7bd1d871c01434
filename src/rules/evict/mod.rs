//! Which pods to evict, so that they are made again with the right variables.

pub mod bare;
pub mod outdated;
