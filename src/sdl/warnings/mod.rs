//! What will not do what it seems to say. None of it stops a plan.

pub mod console;
pub mod exposes;
pub mod keys;
pub mod settings;
pub mod siblings;
pub mod variables;
