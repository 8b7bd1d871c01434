//! Reads that go to the apiserver, for when the cache is not good enough.

use std::{collections::HashMap, time::Instant};

use futures::future::try_join_all;
use kube::{
    Api,
    api::{ListParams, ObjectList},
    core::Request,
};

use super::{
    Cluster,
    decode::{Fact, object::Object},
    error::{Error, call},
    write::request,
};
use crate::{
    akash::id::LeaseName,
    model::{
        objects::{Manifest, Namespace, NetworkPolicy, Quota, Reservation, Service},
        pods::{HostPod, LeasePod, Node},
        state::BidState,
    },
    rules::passthrough,
    world::store::{State, key},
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

    /// Decodes without holding the world's lock, because a tenant's object can be large.
    pub(super) fn decode<V: Fact>(&self, object: &Object) -> State<V> {
        let old = self.edit(|world| V::store(world).get(&object.key()).cloned());
        V::read(object, &self.scope, old.as_deref())
    }

    /// Caches an object that a call returned.
    pub(super) fn learn<V: Fact>(&self, object: &Object) {
        let state = self.decode::<V>(object);
        self.edit(|world| {
            if let Some(change) = V::store(world).replied(&object.key(), object.version(), state) {
                V::index(world, change);
            }
        });
    }

    /// Records in the cache that an object, last known at `version`, is gone.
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
        let has_passthrough = |state: &BidState| {
            !passthrough::openings(state).is_empty() || !passthrough::opened(state).is_empty()
        };
        if has_passthrough(self.world().state(name)) {
            self.get_all::<NetworkPolicy>(name.as_str()).await?;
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

    /// Re-reads other people's Services that have one of the bid's promised ports.
    async fn get_rivals(&self, name: LeaseName) -> Result<(), Error> {
        let ports = Vec::from_iter(self.world().doubtful(name));
        self.refresh_users_of(&ports).await
    }

    /// Reads the Services that have these ports.
    pub async fn refresh_users_of(&self, ports: &[u16]) -> Result<(), Error> {
        let mut users = {
            let world = self.world();
            Vec::from_iter(ports.iter().filter_map(|port| world.user_of(*port)).cloned())
        };
        users.dedup();
        let read = users.iter().map(|user| self.get::<Service>(&user.namespace, &user.name));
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

    /// Re-reads all objects of a kind in one namespace, or in all namespaces if `namespace` is
    /// empty.
    pub(super) async fn get_all<V: Fact>(&self, namespace: &str) -> Result<(), Error> {
        let prefix = if namespace.is_empty() { String::new() } else { key(namespace, "") };
        let mut known: HashMap<_, _> =
            self.edit(|world| V::store(world).versions(&prefix).collect());
        // A list of one namespace is short, and with no limit the apiserver's cache can give it.
        let limit = match V::ONLY_METADATA {
            true => Some(V::PAGE_SIZE),
            false => namespace.is_empty().then_some(500),
        };
        let each = |object: Object| {
            known.remove(&object.key());
            self.learn::<V>(&object);
        };
        let namespace = Some(namespace).filter(|namespace| !namespace.is_empty());
        match self.page_through::<V>(namespace, limit, each).await {
            Ok(_) => known.iter().for_each(|(key, old)| self.learn_gone::<V>(key, Some(*old))),
            Err(error) if is_excused::<V>(&error) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Calls `each` for every object of a paginated list, and returns the list's `resourceVersion`.
    async fn page_through<V: Fact>(
        &self,
        namespace: Option<&str>,
        limit: Option<u32>,
        mut each: impl FnMut(Object),
    ) -> Result<String, Error> {
        let mut params = ListParams {
            label_selector: V::selector(),
            field_selector: V::FIELDS.map(String::from),
            limit,
            ..ListParams::default()
        };
        loop {
            let build = |request: Request| match V::ONLY_METADATA {
                true => request.list_metadata(&params),
                false => request.list(&params),
            };
            let page: ObjectList<Object> =
                call(self.client.request(request::<V>(namespace, build)?)).await?;
            page.items.into_iter().for_each(&mut each);
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(page.metadata.resource_version.unwrap_or_default());
            }
        }
    }

    pub async fn refresh_all_services(&self, since: Instant) -> Result<(), Error> {
        self.refresh_all::<Service>(&self.services_read, since).await
    }

    pub async fn refresh_all_reservations(&self, since: Instant) -> Result<(), Error> {
        self.refresh_all::<Reservation>(&self.reservations_read, since).await
    }

    /// Lists a kind again, unless the last list began at `since` or later. Concurrent callers thus
    /// share one list.
    async fn refresh_all<V: Fact>(&self, last: &LastRead, since: Instant) -> Result<(), Error> {
        let mut last = last.lock().await;
        let now = Instant::now();
        if last.is_none_or(|last| last < since) {
            self.get_all::<V>("").await?;
            *last = Some(now);
        }
        Ok(())
    }

    /// Fills the world once, for a command that does not watch.
    pub async fn snapshot(&self) -> Result<(), Error> {
        tokio::try_join!(
            self.list_unless_excused::<Reservation>(),
            self.list_unless_excused::<Service>(),
            self.list_unless_excused::<Manifest>(),
            self.list_unless_excused::<Namespace>()
        )
        .map(drop)
    }

    /// Adds the pods to a snapshot, with their nodes and NetworkPolicies. Returns a note for the
    /// user if RBAC forbids listing pods.
    pub async fn snapshot_pods(&self) -> Result<Option<String>, Error> {
        match tokio::try_join!(
            self.list_unless_excused::<NetworkPolicy>(),
            self.list_unless_excused::<Node>(),
            self.list_unless_excused::<LeasePod>(),
            self.list_unless_excused::<HostPod>()
        ) {
            Err(error) if error.code() == Some(403) => {
                Ok(Some(format!("pods are left out: {error}")))
            }
            listed => listed.map(|_| None),
        }
    }

    async fn list_unless_excused<V: Fact>(&self) -> Result<(), Error> {
        match self.list::<V>().await {
            Err(error) if !is_excused::<V>(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Replaces all that is known of a kind, and returns the version to watch from.
    pub(super) async fn list<V: Fact>(&self) -> Result<String, Error> {
        self.edit(|world| V::store(world).begin_list());
        let each = |object: Object| {
            let state = self.decode::<V>(&object);
            self.edit(|world| V::store(world).listed(&object.key(), object.version(), state));
        };
        let version =
            self.page_through::<V>(V::namespace(&self.scope), Some(V::PAGE_SIZE), each).await?;
        self.edit(|world| {
            let already_ended = world.ended.as_ref().map_or(0, Vec::len);
            for change in V::store(world).end_list(version.parse().unwrap_or(0)) {
                V::index(world, change);
            }
            // A list does not say when a Service was deleted, so the usage records that it ends are
            // approximate.
            for usage in world.ended.iter_mut().flatten().skip(already_ended) {
                usage.approximate = true;
            }
        });
        Ok(version)
    }
}
