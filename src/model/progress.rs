//! How far the chain has been followed, and when that counts as stuck.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::akash::market::Height;

/// It goes onto the Lease with each renewal, for the next leader.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Progress {
    pub provider: String,
    /// All up to this block has been acted on.
    pub height: Option<Height>,
    /// The time of that block, or else of the start.
    pub time: Timestamp,
    pub problem: Option<String>,
    /// The first and the last block of the latest gap, which were never read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skipped: Option<[Height; 2]>,
}

impl Progress {
    /// Past this, the node or the chain sync is stuck.
    pub const MAX_LAG: SignedDuration = SignedDuration::from_mins(1);

    pub fn lag(&self, now: Timestamp) -> SignedDuration {
        now.duration_since(self.time).max(SignedDuration::ZERO)
    }
}
