//! Warnings about settings that will not do what they seem to say. A warning never stops a plan.

pub mod console;
pub mod exposes;
pub mod keys;
pub mod settings;
pub mod siblings;
pub mod variables;
