//! Every decision, as functions of the world and the time. Nothing here does I/O or reads a clock.
//!
//! | Question | Where |
//! | --- | --- |
//! | What goes into this Service or pod? | [`admit`] |
//! | What is the next write for this bid, or which of its pods has to be made again? | [`reconcile`] |
//! | What follows from the chain's word on a bid? | [`bid_outcome`] |
//! | What is wrong in this cluster? | [`audit`] |
//!
//! The first two share [`assigned`], [`contest`], [`leased_ips`] and [`passthrough`].

pub mod admit;
mod assigned;
pub mod audit;
pub mod bid_outcome;
mod contest;
mod leased_ips;
pub mod passthrough;
mod placement;
pub mod reconcile;
