//! The limits and phases of a promise. They are apart from the resource so that a tenant's build
//! can use them without kube.

use serde::{Deserialize, Serialize};

pub const MAX_COUNT: u16 = 256;
pub const MAX_TTL_SECONDS: u32 = 86_400;

/// Where a reservation is in its life.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[cfg_attr(feature = "operator", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub enum Phase {
    #[default]
    Pending,
    Reserved,
    Allocated,
    Released,
}

impl Phase {
    pub(crate) const ALL: [Self; 4] =
        [Self::Pending, Self::Reserved, Self::Allocated, Self::Released];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "Pending",
            Self::Reserved => "Reserved",
            Self::Allocated => "Allocated",
            Self::Released => "Released",
        }
    }

    /// Whether the status's ports are promised, and not merely remembered.
    pub fn promises(self) -> bool {
        matches!(self, Self::Reserved | Self::Allocated)
    }
}

/// Whether each port is one higher than the port before it.
pub fn is_consecutive(ports: &[u16]) -> bool {
    ports.windows(2).all(|two| two[0].checked_add(1) == Some(two[1]))
}
