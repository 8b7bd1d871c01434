//! Every decision, as functions of the world and the time. Nothing here does I/O or reads a clock.
//!
//! | Question | Where |
//! | --- | --- |
//! | What goes into this Service or pod? | [`admit`] |
//! | What is the next write for this bid? | [`reconcile`] |
//! | Which pod has to be made again? | [`evict`] |
//! | What follows from the chain's word on a bid? | [`bid_outcome`] |
//! | What is wrong in this cluster? | [`audit`] |
//!
//! The first three share [`assigned`], [`contest`] and [`passthrough`].

pub mod admit;
mod assigned;
pub mod audit;
pub mod bid_outcome;
mod contest;
pub mod evict;
pub mod passthrough;
pub mod reconcile;
