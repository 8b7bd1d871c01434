//! What other programs rely on, and so must keep its form: the resource, the API's answer and the
//! reason strings.

pub mod proposal;
pub mod reason;
pub mod resource;
