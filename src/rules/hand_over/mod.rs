//! Taking ports out of their holds, for a lease's Service or for good.
//!
//! No call moves a port between Services, so on its way it is free. The [`machine`] decides each
//! write of that way, and the [`fence`] keeps others from choosing ports meanwhile. Both judge
//! by the [`pace`] of recent writes, against the [`deadlines`].

pub mod deadlines;
pub mod fence;
pub mod machine;
pub mod pace;
#[cfg(test)]
mod simulation;
