//! Every decision, as pure functions of plain values. Nothing here does I/O or reads a clock.
//!
//! [`facts::BidState`] is all that is known about one bid. From it [`lifecycle`] tells the stage,
//! [`goal`] the ports that it should have, [`status`] what to say of them, and [`plan`] the next
//! write. [`admit`] and [`fill`] do the same for an admission.
//! [`check`] checks the outcome without using any of those.

pub mod admit;
pub mod amend;
pub mod assign;
pub mod check;
pub mod consequence;
pub mod contest;
pub mod deadlines;
pub mod difference;
pub mod eviction;
pub mod facts;
pub mod fill;
#[cfg(test)]
pub mod fixtures;
pub mod goal;
pub mod history;
pub mod ledger;
pub mod lifecycle;
pub mod outdated;
pub mod passthrough;
pub mod plan;
pub mod pool;
pub mod preempt;
pub mod progress;
#[cfg(test)]
mod properties;
pub mod range;
pub mod redeploy;
pub mod remedy;
pub mod repair;
pub mod report;
pub mod status;
pub mod tenant;
pub mod time;
pub mod troubles;
pub mod waiting;
