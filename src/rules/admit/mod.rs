//! What to write into a Service or a pod at admission: a [`request`] in, and a decision out.
//!
//! For a Service, [`proposal`] works out an answer without changing anything: it takes a lease's
//! own ports, [`fill`] chooses any others, and [`grant`] puts them into the Service's entries.
//! [`service`] says what must be verified with the apiserver before that answer is committed.
//! [`pod`] gives a pod's variables.

pub mod fill;
pub mod grant;
pub mod pod;
mod preempt;
pub mod proposal;
pub mod request;
pub mod service;
