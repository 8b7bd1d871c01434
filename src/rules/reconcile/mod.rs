//! What to write next for one bid.
//!
//! From a [`situation`], [`lifecycle`] tells the stage, [`goal`] the ports that the bid should have,
//! [`status`] what to say of them, and [`plan`] the next step. Start with [`plan::next_step`].

pub mod amend;
mod breaks;
mod difference;
pub mod goal;
mod lifecycle;
pub mod plan;
#[cfg(test)]
mod properties;
mod redeploy;
pub mod repair;
pub mod situation;
pub mod status;
mod tenant;
