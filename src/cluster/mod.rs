//! Reading from and writing to Kubernetes. Only the webhook's Secret and configuration are kept
//! elsewhere, beside the webhook.
//!
//! A [`Cluster`] has the clients and the [`World`]. [`watch`] and [`read`] fill that with what [`decode`]
//! makes of objects. Each write in [`mod@write`] puts its reply there too, so the next decision already
//! knows of it. The other files are calls whose replies the world does not keep.

pub mod audit;
pub mod connect;
pub mod decode;
pub mod error;
pub mod events;
pub mod history;
pub mod leader;
pub mod pods;
pub mod policies;
pub mod preflight;
pub mod probe;
mod read;
pub mod scope;
pub mod upgrade;
pub mod watch;
pub mod write;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use self::{leader::Leadership, scope::Scope};
use crate::world::World;

/// The name under which the operator writes, and by which it labels what it makes.
pub const MANAGER: &str = "akash-port-operator";

pub struct Cluster {
    pub client: kube::Client,
    patient_client: kube::Client,
    pub scope: Scope,
    world: Mutex<World>,
    /// Wakes all who wait, after each change to the world.
    pub changed: Notify,
    pub leadership: Leadership,
    syncs: watch::Syncs,
    /// Rings when a watch fails, as it does when the apiserver restarts.
    watch_broke: Notify,
    services_read: read::LastRead,
    reservations_read: read::LastRead,
}

impl Cluster {
    pub fn new(clients: connect::Clients, scope: Scope) -> Self {
        let connect::Clients { usual: client, patient: patient_client } = clients;
        let world = Mutex::new(World::new(scope.range.clone()));
        let (changed, leadership, syncs, watch_broke, services_read, reservations_read) =
            Default::default();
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
            reservations_read,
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
