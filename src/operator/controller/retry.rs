//! Trying again on the spot, for work that cannot go back into the queue: a deploy waits for it, or
//! a promised port is free until it is done.

use std::time::{Duration, Instant};

use crate::cluster::Error;

/// An admission has 8 s, and may spend this twice: to hold its ports, and to hand them over.
const PATIENCE: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Repeats `attempt` for as long as it fails in a way that may pass, until [`PATIENCE`] after the
/// work `began`. An attempt is not cut short: a slow apiserver would then get nothing done.
pub async fn persist<T, F>(began: Instant, attempt: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    let mut pause = FIRST_PAUSE;
    loop {
        match attempt().await {
            Err(error) if error.may_pass() && began.elapsed() < PATIENCE => {
                tracing::debug!(%error, "trying again");
            }
            result => return result,
        }
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
