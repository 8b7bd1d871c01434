//! Trying again on the spot, for work that cannot go back into the queue: a deploy waits for it, or
//! a promised port is free until it is done.

use std::time::{Duration, Instant};

use crate::cluster::Error;

/// An admission may spend this twice, and has 8 s.
const PATIENCE: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Repeats `attempt` for as long as it fails in a way that may pass, up to [`PATIENCE`].
pub async fn persist<T, F>(attempt: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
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
