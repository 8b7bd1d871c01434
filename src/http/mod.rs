//! The two plain HTTP ports: the tenants' API, and the admin's.

pub mod admin;
pub mod api;
