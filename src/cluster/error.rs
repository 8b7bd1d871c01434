//! One call to the apiserver: its deadline, and how it can fail.

use std::time::Duration;

use backon::{BackoffBuilder, ConstantBuilder};

/// Without a timeout, kube's client would wait for ever.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", .0.message)]
    Refused(Box<kube::core::Status>),
    #[error("the apiserver did not answer in time")]
    Timeout,
    #[error("cannot reach the apiserver: {0}")]
    Transport(String),
    #[error("this replica no longer leads")]
    Deposed,
    #[error("a fresh read has changed the facts")]
    Outdated,
    #[error("its status does not stay as it is written; see that the CRD is of this version")]
    StatusReverts,
    #[error("it does not come to rest")]
    Restless,
}

impl Error {
    /// The write was decided on facts that had changed.
    pub fn is_stale(&self) -> bool {
        matches!(self, Self::Outdated) || matches!(self.code(), Some(404 | 409))
    }

    pub fn is_unanswered(&self) -> bool {
        matches!(self, Self::Transport(_) | Self::Timeout)
    }

    /// The same call could succeed in a moment, or after a fresh read.
    pub fn may_pass(&self) -> bool {
        self.is_unanswered() || self.is_stale() || matches!(self.code(), Some(429 | 500..))
    }

    /// Whether the apiserver gave `reason` as a cause of its refusal.
    pub fn has_cause(&self, reason: &str) -> bool {
        let Self::Refused(status) = self else { return false };
        let mut causes = status.details.iter().flat_map(|details| &details.causes);
        causes.any(|cause| cause.reason == reason)
    }

    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Refused(status) => Some(status.code),
            _ => None,
        }
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused(status),
            // The parser's message is dropped, because it could quote secrets from a tenant's
            // Manifest.
            kube::Error::SerdeError(_) => Self::Transport("its reply is not valid".into()),
            other => Self::Transport(anyhow::Error::from(other).root_cause().to_string()),
        }
    }
}

/// Makes one call to the apiserver, with a deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    call_within(CALL_TIMEOUT, request).await
}

pub(super) async fn call_within<T>(
    limit: Duration,
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, Error> {
    Ok(tokio::time::timeout(limit, request).await.map_err(|_| Error::Timeout)??)
}

/// Retries a step of start-up after a 409, 429 or 5xx. An apiserver that is busy or has just been
/// given the CRD refuses calls for a moment, and another replica that is starting can cause a
/// conflict.
pub async fn with_retries(mut step: impl AsyncFnMut() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let passes = |error: &anyhow::Error| {
        matches!(error.downcast_ref().and_then(Error::code), Some(409 | 429 | 500..))
    };
    // A loop, because a step may borrow mutably, which `Retryable` does not allow.
    let pauses = ConstantBuilder::new().with_delay(Duration::from_millis(200)).with_max_times(50);
    for pause in pauses.build() {
        match step().await {
            Err(error) if passes(&error) => tokio::time::sleep(pause).await,
            result => return result,
        }
    }
    step().await
}

/// The index of the entry whose NodePort the apiserver refused, as taken or as outside its range.
pub fn refused_entry(error: &Error) -> Option<usize> {
    let Error::Refused(status) = error else { return None };
    status.details.as_ref()?.causes.iter().find_map(|cause| {
        cause.field.strip_prefix("spec.ports[")?.strip_suffix("].nodePort")?.parse().ok()
    })
}
