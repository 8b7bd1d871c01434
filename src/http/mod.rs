//! Plain HTTP: the tenants' API, the admin's port, and reading what other servers say.

pub mod admin;
pub mod api;
pub mod client;
mod refusal;
