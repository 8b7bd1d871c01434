//! Akash's own vocabulary, shared by the operator and the tenants' CLI. Nothing here does I/O.

pub mod id;
pub mod layout;
#[cfg(feature = "tenant")]
pub mod market;
pub mod passthrough;
#[cfg(feature = "tenant")]
pub mod token;
pub mod variables;
