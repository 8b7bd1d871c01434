//! End-to-end tests. Each starts a real control plane of its own, and ends with the checker.
//! They are one binary, so that they link once.

#[path = "../testbed/mod.rs"]
mod testbed;

mod api;
mod leases;
mod recovery;
mod reservations;
mod resource;
mod startup;
