//! Plain values: what is known, with no decision in it.
//!
//! A [`state::BidState`] gathers the [`objects`] and [`pods`] of one bid, and the replica's [`memory`] of it.

pub mod deadlines;
pub mod history;
pub mod memory;
pub mod objects;
pub mod pods;
pub mod policy;
pub mod progress;
pub mod range;
pub mod report;
pub mod slots;
pub mod state;
pub mod time;
