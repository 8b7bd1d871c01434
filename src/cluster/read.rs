//! Reads that go to the apiserver, for when the cache is not good enough.

use std::{collections::HashMap, time::Instant};

use futures::future::try_join_all;
use kube::{Api, api::ListParams};
use kube_runtime::watcher::Event;

use super::{
    Cluster,
    decode::{Fact, object::Object},
    error::{Error, call},
};
use crate::{
    akash::id::LeaseName,
    model::{
        objects::{Manifest, Namespace, Quota, Reservation, Service},
        pods::{BarePod, HostPod},
    },
    world::store::key,
};

/// When the last fresh read of all objects of a kind began.
pub(super) type LastRead = tokio::sync::Mutex<Option<Instant>>;

pub(super) fn is_excused<V: Fact>(error: &Error) -> bool {
    V::EXCUSED.is_some_and(|code| error.code() == Some(code))
}

impl Cluster {
    pub(super) fn api<V: Fact>(&self, namespace: Option<&str>) -> Api<Object> {
        match namespace.filter(|namespace| !namespace.is_empty()) {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &V::resource()),
            None => Api::all_with(self.client.clone(), &V::resource()),
        }
    }

    /// Takes in an object that a call returned.
    pub(super) fn learn<V: Fact>(&self, object: &Object) {
        self.edit(|world| {
            let (key, store) = (object.key(), V::store(world));
            let state = V::read(object, &self.scope, store.get(&key).map(|old| &**old));
            if let Some(change) = store.replied(&key, object.version(), state) {
                V::index(world, change);
            }
        });
    }

    /// Takes in that an object, last known at `version`, is gone.
    pub(super) fn learn_gone<V: Fact>(&self, key: &str, version: Option<u64>) {
        self.edit(|world| {
            if let Some(change @ (Some(_), _)) = V::store(world).found_gone(key, version) {
                V::index(world, change);
            }
        });
    }

    /// Reads all that belongs to one lease. Unless every read succeeds, this is an error.
    pub async fn refresh(&self, name: LeaseName) -> Result<(), Error> {
        tokio::try_join!(
            self.refresh_reservations(name),
            self.get_rivals(name),
            self.get::<Manifest>(&self.scope.manifest_namespace, name.as_str()),
            self.get::<Namespace>("", name.as_str()),
            self.get_all::<Service>(name.as_str()),
        )?;
        if self.world().state(name).entries().iter().any(|entry| entry.pair.is_some()) {
            self.get_all::<Quota>(name.as_str()).await?;
        }
        self.edit(|world| world.update(name, |state| state.memory.unsure = false));
        Ok(())
    }

    pub async fn refresh_reservations(&self, lease: LeaseName) -> Result<(), Error> {
        let mut names: Vec<_> =
            self.world().state(lease).reservations.iter().map(|r| r.name.clone()).collect();
        if names.is_empty() {
            names.push(lease.to_string());
        }
        try_join_all(names.iter().map(|name| self.get::<Reservation>("", name))).await.map(drop)
    }

    /// Other people's Services that are on the bid's promised ports.
    async fn get_rivals(&self, name: LeaseName) -> Result<(), Error> {
        let mut rivals = {
            let world = self.world();
            Vec::from_iter(world.doubtful(name).filter_map(|port| world.user_of(port)).cloned())
        };
        rivals.dedup();
        let read = rivals.iter().map(|rival| self.get::<Service>(&rival.namespace, &rival.name));
        try_join_all(read).await.map(drop)
    }

    async fn get<V: Fact>(&self, namespace: &str, name: &str) -> Result<(), Error> {
        let key = key(namespace, name);
        let known = self.edit(|world| V::store(world).version(&key));
        match call(self.api::<V>(Some(namespace)).get(name)).await {
            Ok(object) => self.learn::<V>(&object),
            Err(error) if error.code() == Some(404) => self.learn_gone::<V>(&key, known),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Those of one namespace, or of all if it is empty.
    async fn get_all<V: Fact>(&self, namespace: &str) -> Result<(), Error> {
        let prefix = if namespace.is_empty() { String::new() } else { key(namespace, "") };
        let mut known: HashMap<_, _> =
            self.edit(|world| V::store(world).versions(&prefix).collect());
        // A list of one namespace is short, and with no limit the apiserver's cache can give it.
        let params =
            ListParams { limit: namespace.is_empty().then_some(500), ..ListParams::default() };
        let each = |object: Object| {
            known.remove(&object.key());
            self.learn::<V>(&object);
        };
        if self.page_through::<V>(Some(namespace), params, each).await? {
            known.iter().for_each(|(key, version)| self.learn_gone::<V>(key, Some(*version)));
        }
        Ok(())
    }

    /// False if the list was refused in a way that is excused.
    async fn page_through<V: Fact>(
        &self,
        namespace: Option<&str>,
        mut params: ListParams,
        mut each: impl FnMut(Object),
    ) -> Result<bool, Error> {
        loop {
            let page = match call(self.api::<V>(namespace).list(&params)).await {
                Err(error) if is_excused::<V>(&error) => return Ok(false),
                page => page?,
            };
            page.items.into_iter().for_each(&mut each);
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(true);
            }
        }
    }

    pub async fn refresh_all_services(&self, since: Instant) -> Result<(), Error> {
        self.refresh_all::<Service>(&self.services_read, since).await
    }

    pub async fn refresh_all_reservations(&self, since: Instant) -> Result<(), Error> {
        self.refresh_all::<Reservation>(&self.reservations_read, since).await
    }

    /// Makes all of a kind no older than `since`. Those who ask together share one list.
    async fn refresh_all<V: Fact>(&self, last: &LastRead, since: Instant) -> Result<(), Error> {
        let (mut last, now) = (last.lock().await, Instant::now());
        if last.is_none_or(|last| last < since) {
            self.get_all::<V>("").await?;
            *last = Some(now);
        }
        Ok(())
    }

    /// Fills the world once, for a command that does not watch.
    pub async fn snapshot(&self) -> Result<(), Error> {
        tokio::try_join!(
            self.list::<Reservation>(),
            self.list::<Service>(),
            self.list::<Manifest>(),
            self.list::<Namespace>()
        )
        .map(drop)
    }

    /// Adds the pods to a snapshot. If the user may not list them, it says so.
    pub async fn snapshot_pods(&self) -> Result<Option<String>, Error> {
        match tokio::try_join!(self.list::<BarePod>(), self.list::<HostPod>()) {
            Err(error) if error.code() == Some(403) => {
                Ok(Some(format!("pods are left out: {error}")))
            }
            listed => listed.map(|_| None),
        }
    }

    async fn list<V: Fact>(&self) -> Result<(), Error> {
        let params = ListParams {
            label_selector: V::selector(),
            ..ListParams::default().limit(V::PAGE_SIZE)
        };
        self.apply::<V>(&Event::Init);
        let each = |object| self.apply::<V>(&Event::InitApply(object));
        if self.page_through::<V>(V::namespace(&self.scope), params, each).await? {
            self.apply::<V>(&Event::InitDone);
        }
        Ok(())
    }
}
