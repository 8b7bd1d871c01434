//! Reading from and writing to Kubernetes. Only the webhook's Secret and configuration are kept
//! elsewhere, beside the webhook.
//!
//! [`watch`] and [`read`] turn objects into the facts of [`crate::rules`] and keep them in the
//! [`World`]. Each write in [`write`] puts its result there too, so the next decision
//! already knows of it.

pub mod check;
mod connect;
pub mod election;
pub mod events;
pub mod history;
mod host_pods;
mod installation;
pub mod object;
pub mod pods;
mod policies;
pub mod preflight;
mod probe;
mod read;
pub mod views;
pub mod watch;
pub mod write;

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ConstantBuilder};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

pub use self::{connect::connect, installation::installations};
use crate::{model::range::PortRange, world::World};

/// The name under which the operator writes, and by which it labels what it makes.
pub const MANAGER: &str = "akash-port-operator";

/// kube's client would wait for ever.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Where things are.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(into = "StoredScope", from = "StoredScope")]
pub struct Scope {
    pub range: PortRange,
    pub hold_namespace: String,
    pub manifest_namespace: String,
}

/// As on the Lease. `akash-ports` of 0.1.0 must be able to read `range`, so that has no gaps.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredScope {
    range: PortRange,
    #[serde(skip_serializing_if = "Option::is_none")]
    range_with_gaps: Option<PortRange>,
    hold_namespace: String,
    manifest_namespace: String,
}

impl From<Scope> for StoredScope {
    fn from(Scope { range, hold_namespace, manifest_namespace }: Scope) -> Self {
        let whole = range.without_gaps();
        let range_with_gaps = Some(range).filter(|range| *range != whole);
        Self { range: whole, range_with_gaps, hold_namespace, manifest_namespace }
    }
}

impl From<StoredScope> for Scope {
    fn from(stored: StoredScope) -> Self {
        let StoredScope { range, range_with_gaps, hold_namespace, manifest_namespace } = stored;
        Self { range: range_with_gaps.unwrap_or(range), hold_namespace, manifest_namespace }
    }
}

impl Default for Scope {
    fn default() -> Self {
        let (hold_namespace, manifest_namespace) = ("akash-port-holds".into(), "lease".into());
        Self { range: PortRange::default(), hold_namespace, manifest_namespace }
    }
}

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
    #[error("{0}")]
    Stuck(&'static str),
}

impl Error {
    /// The write was decided on facts that had changed.
    pub fn is_stale(&self) -> bool {
        matches!(self, Self::Outdated) || matches!(self.code(), Some(404 | 409))
    }

    /// The same call could succeed in a moment, or after a fresh read.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Transport(_) | Self::Timeout)
            || self.is_stale()
            || matches!(self.code(), Some(429 | 500..))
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
            // Its text could quote a tenant's Manifest.
            kube::Error::SerdeError(_) => Self::Transport("its reply is not valid".into()),
            other => Self::Transport(anyhow::Error::from(other).root_cause().to_string()),
        }
    }
}

/// Makes one call to the apiserver, with a deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    call_within(CALL_TIMEOUT, request).await
}

async fn call_within<T>(
    limit: Duration,
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, Error> {
    Ok(tokio::time::timeout(limit, request).await.map_err(|_| Error::Timeout)??)
}

/// For the steps of the start. An apiserver that has just been given the CRD, or is busy, turns
/// calls away for a moment, and another replica may be starting too.
pub async fn patiently(mut step: impl AsyncFnMut() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let passes = |error: &anyhow::Error| {
        matches!(error.downcast_ref().and_then(Error::code), Some(409 | 429 | 500..))
    };
    // A step may borrow what it changes, which `Retryable` does not allow.
    let pauses = ConstantBuilder::new().with_delay(Duration::from_millis(200)).with_max_times(50);
    for pause in pauses.build() {
        match step().await {
            Err(error) if passes(&error) => tokio::time::sleep(pause).await,
            result => return result,
        }
    }
    step().await
}

pub struct Cluster {
    pub client: kube::Client,
    patient_client: kube::Client,
    pub scope: Scope,
    world: Mutex<World>,
    /// Wakes all who wait, after each change to the world.
    pub changed: Notify,
    pub leadership: election::Leadership,
    syncs: watch::Syncs,
    /// Rings when a watch fails, as it does when the apiserver restarts.
    watch_broke: Notify,
    /// When the last fresh read of all Services began.
    services_read: tokio::sync::Mutex<Option<Instant>>,
}

impl Cluster {
    pub fn new(clients: connect::Clients, scope: Scope) -> Self {
        let connect::Clients { usual: client, patient: patient_client } = clients;
        let world = Mutex::new(World::new(scope.range.clone()));
        let (changed, leadership, syncs, watch_broke, services_read) = Default::default();
        Self {
            client,
            patient_client,
            scope,
            world,
            changed,
            leadership,
            syncs,
            watch_broke,
            services_read,
        }
    }

    pub fn world(&self) -> impl std::ops::Deref<Target = World> {
        MutexGuard::map(self.world.lock(), |world| world)
    }

    pub fn edit<T>(&self, edit: impl FnOnce(&mut World) -> T) -> T {
        let mut world = self.world.lock();
        world.now = jiff::Timestamp::now();
        let result = edit(&mut world);
        if world.take_changed() {
            self.changed.notify_waiters();
        }
        result
    }
}
