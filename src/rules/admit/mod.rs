//! What to write into a Service or a pod at admission: a [`request`] in, and a decision out.
//!
//! [`service`] takes a lease's own ports, has [`fill`] choose the others, and [`grant`] put them in their
//! places. [`pod`] gives the variables.

pub mod fill;
pub mod grant;
pub mod pod;
mod preempt;
pub mod request;
pub mod service;
