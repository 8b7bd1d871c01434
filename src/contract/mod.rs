//! What other programs rely on, and so must keep its form: the resource, its labels, the API's
//! answers and the reason strings.

pub mod intent;
pub mod metadata;
pub mod promise;
pub mod proposal;
pub mod reason;
pub mod release;
#[cfg(feature = "operator")]
pub mod resource;
pub mod told;
