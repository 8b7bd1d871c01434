//! What to write next for one bid.
//!
//! From a [`situation`], [`lifecycle`] works out the stage, [`goal`] the ports that the bid should
//! have, [`status`] the reservation's status, [`pods`] which pods have wrong variables, and
//! [`plan`] the next step. Start with [`plan::next_step`].

pub mod amend;
mod breaks;
mod difference;
pub mod goal;
mod lifecycle;
pub mod plan;
pub mod pods;
#[cfg(test)]
mod properties;
mod redeploy;
pub mod repair;
pub mod situation;
pub mod status;
mod tenant;
