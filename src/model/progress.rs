//! How far the chain has been followed, and when that counts as stuck.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::akash::market::Height;

/// The chain sync's progress. The leader writes it to the Lease with each renewal, so that the next
/// leader can resume from there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Progress {
    pub provider: String,
    /// Every block up to this one has been processed.
    pub height: Option<Height>,
    /// The time of the block at `height`, or the start time if there is no such block yet.
    pub time: Timestamp,
    pub problem: Option<String>,
    /// The first and the last block of the latest run of blocks that were never read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skipped: Option<[Height; 2]>,
}

impl Progress {
    /// A greater lag means that the Akash node or the chain sync is stuck.
    pub const MAX_LAG: SignedDuration = SignedDuration::from_mins(1);

    pub fn lag(&self, now: Timestamp) -> SignedDuration {
        now.duration_since(self.time).max(SignedDuration::ZERO)
    }
}
