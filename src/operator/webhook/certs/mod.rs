//! What lets the apiserver and the other replicas trust the webhook: its certificate, its secret path,
//! and the configuration that names both.

mod bundle;
mod keys;
pub mod registration;
pub mod tls;
pub mod upkeep;
