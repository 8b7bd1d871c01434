//! Reading from and writing to Kubernetes. Only the webhook's Secret and configuration are kept
//! elsewhere, beside the webhook.
//!
//! A [`Cluster`] has the clients and the [`World`], which is the operator's cache. [`watch`] and
//! [`read`] fill the world with what [`decode`] makes of objects. Each write in [`mod@write`] puts
//! its reply there too, so the next decision already knows of the write. The other files make calls
//! whose replies are not cached.

pub mod audit;
pub mod connect;
pub mod decode;
pub mod error;
pub mod events;
pub mod history;
pub mod holds;
pub mod leader;
pub mod leaks;
pub mod pods;
pub mod policies;
pub mod preflight;
pub mod probe;
mod read;
pub mod scope;
pub mod watch;
pub mod write;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, RwLock};

use self::{leader::Leadership, scope::Scope};
use crate::world::World;

/// The name under which the operator writes, and by which it labels what it makes.
pub const MANAGER: &str = "akash-port-operator";

pub struct Cluster {
    pub client: kube::Client,
    port_write_client: kube::Client,
    /// Each write of NodePorts that is in flight holds a read guard.
    port_writes: Arc<RwLock<()>>,
    pub scope: Scope,
    world: Mutex<World>,
    /// Wakes all who wait, after each change to the world.
    pub changed: Notify,
    pub leadership: Leadership,
    syncs: watch::Syncs,
    /// Notified when a watch fails, as it does when the apiserver restarts.
    watch_broke: Notify,
    /// Set each time that the Services have been listed afresh, and cleared when their watch breaks.
    services_listed: tokio::sync::watch::Sender<bool>,
    services_read: read::LastRead,
    reservations_read: read::LastRead,
}

impl Cluster {
    pub fn new(clients: connect::Clients, scope: Scope) -> Self {
        Self {
            client: clients.usual,
            port_write_client: clients.for_port_writes,
            port_writes: Arc::default(),
            world: Mutex::new(World::new(scope.range.clone())),
            scope,
            changed: Notify::new(),
            leadership: Leadership::default(),
            syncs: watch::Syncs::default(),
            watch_broke: Notify::new(),
            services_listed: tokio::sync::watch::Sender::new(false),
            services_read: read::LastRead::default(),
            reservations_read: read::LastRead::default(),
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
