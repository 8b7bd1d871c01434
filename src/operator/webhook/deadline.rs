//! How long one admission may take.

use std::time::Instant;

use backon::{ConstantBuilder, Retryable};
use tokio::time::timeout_at;

use crate::{cluster::error::Error, model::deadlines};

#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    /// No call to the apiserver may go on past this time.
    pub decide_by: Instant,
    /// When the apiserver, or the follower that asks, goes on without our answer.
    pub caller_leaves: Instant,
}

/// The time halfway from now to `by`, which leaves the other half to the steps that follow.
pub fn halfway_to(by: Instant) -> Instant {
    let now = Instant::now();
    now + by.saturating_duration_since(now) / 2
}

/// Retries after any transient failure, until the deadline `by`.
pub async fn insist<F>(by: Instant, attempt: impl FnMut() -> F) -> Result<(), Error>
where
    F: Future<Output = Result<(), Error>>,
{
    let pauses = ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times();
    let attempts = attempt.retry(pauses).when(Error::may_pass);
    timeout_at(by.into(), attempts).await.unwrap_or(Err(Error::Timeout))
}
