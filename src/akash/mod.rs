//! Akash's own vocabulary, shared by the operator and the tenants' CLI. Nothing here does I/O.

pub mod id;
pub mod layout;
pub mod market;
pub mod passthrough;
pub mod token;
pub mod variables;
