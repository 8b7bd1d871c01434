//! What only tests use.

pub mod arbitrary;
mod layers;
pub mod scenes;
