//! HTTP: the server, the tenants' API, the admin's port, and reading what other servers say.

pub mod admin;
pub mod api;
mod auth;
pub mod client;
mod cors;
mod refusal;
pub mod server;
