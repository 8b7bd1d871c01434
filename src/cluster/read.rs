//! Reads that go to the apiserver, for when the cache is not good enough.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use k8s_openapi::api::core::v1 as core;
use kube::{
    Api,
    api::{ListParams, Patch, PatchParams, PostParams},
};
use kube_runtime::watcher::Event;
use serde_json::json;

use super::{
    Cluster, Error, call,
    object::Object,
    views::{ServiceSpec, View},
    write::{hold_json, post_params, refused_port},
};
use crate::{
    akash::id::LeaseName,
    contract::marks::PROBE,
    rules::{
        facts::{Manifest, Namespace, Reservation, Service},
        holds,
    },
    world::store::key,
};

impl Cluster {
    pub(super) fn api<V: View>(&self, namespace: Option<&str>) -> Api<Object> {
        match namespace.filter(|namespace| !namespace.is_empty()) {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &V::resource()),
            None => Api::all_with(self.client.clone(), &V::resource()),
        }
    }

    /// Takes in an object that a call returned.
    pub(super) fn learn<V: View>(&self, object: &Object) {
        self.edit(|world| {
            let (key, store) = (object.key(), V::store(world));
            let state = V::read(object, &self.scope, store.get(&key).map(|old| &**old));
            if let Some(change) = store.replied(&key, object.version(), state) {
                V::index(world, change);
            }
        });
    }

    /// Takes in that an object, last known at `version`, is gone.
    pub(super) fn learn_gone<V: View>(&self, key: &str, version: Option<u64>) {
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
            self.get_holds(name),
            self.get::<Manifest>(&self.scope.manifest_namespace, name.as_str()),
            self.get::<Namespace>("", name.as_str()),
            self.get_services(name),
        )?;
        self.edit(|world| world.remember(name, |state| state.memory.unsure = false));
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

    /// Those that are known, and those that a create with no reply may have made. A list would have
    /// the apiserver go through every bid's.
    async fn get_holds(&self, name: LeaseName) -> Result<(), Error> {
        let state = self.world().state(name).clone();
        let mut numbers: BTreeSet<_> =
            state.holds.iter().filter_map(|hold| hold.number()).collect();
        numbers.insert(0);
        numbers.extend(state.memory.unsure.then(|| holds::unused_number(&state, 1)));
        let get = async |number| {
            self.get::<Service>(&self.scope.hold_namespace, &name.hold_name(number)).await
        };
        try_join_all(numbers.into_iter().map(get)).await.map(drop)
    }

    async fn get<V: View>(&self, namespace: &str, name: &str) -> Result<(), Error> {
        let key = key(namespace, name);
        let known = self.edit(|world| V::store(world).version(&key));
        match call(self.api::<V>(Some(namespace)).get(name)).await {
            Ok(object) => self.learn::<V>(&object),
            Err(error) if error.code() == Some(404) => self.learn_gone::<V>(&key, known),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn get_services(&self, name: LeaseName) -> Result<(), Error> {
        let known = self.world().state(name).services.clone();
        let live =
            call(self.api::<Service>(Some(name.as_str())).list(&ListParams::default())).await?;
        live.iter().for_each(|object| self.learn::<Service>(object));
        for gone in known.iter().filter(|old| live.iter().all(|object| object.name() != old.name)) {
            self.learn_gone::<Service>(&key(&gone.namespace, &gone.name), Some(gone.version));
        }
        Ok(())
    }

    /// The NodePorts of all Services, as they are now.
    pub async fn taken_ports(&self) -> Result<BTreeSet<u16>, Error> {
        let (api, mut taken) = (self.api::<Service>(None), BTreeSet::new());
        let mut params = ListParams::default().limit(500);
        loop {
            let page = call(api.list(&params)).await?;
            for spec in page.iter().filter_map(Object::spec::<ServiceSpec>) {
                taken.extend(spec.node_ports());
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(taken);
            }
        }
    }

    /// The first of `ports` that the apiserver would refuse, by a dry run of a hold. It refuses those
    /// that it has leaked or is still freeing, which no Service shows.
    pub async fn first_refused(&self, ports: &[u16]) -> Result<Option<u16>, Error> {
        let api = Api::<core::Service>::namespaced(self.client.clone(), &self.scope.hold_namespace);
        let hold = serde_json::from_value(hold_json("room-probe", &[], ports));
        let (hold, params) =
            (hold.map_err(kube::Error::SerdeError)?, PostParams { dry_run: true, ..post_params() });
        match call(api.create(&params, &hold)).await {
            Ok(_) => Ok(None),
            Err(error) => refused_port(&error, ports).map(Some).ok_or(error),
        }
    }

    /// Whether the apiserver gets the leader's answer, by a dry run of a change to a lease's Service.
    pub async fn webhook_answers(&self, service: &Service) -> Result<bool, Error> {
        // The webhook is called only if the spec changes.
        let patch = json!({"metadata": {"labels": {PROBE: "true"}}, "spec": {"publishNotReadyAddresses": true}});
        let (api, params) =
            (self.api::<Service>(Some(&service.namespace)), PatchParams::default().dry_run());
        let reply = call(api.patch(&service.name, &params, &Patch::Merge(patch))).await?;
        Ok(reply.annotation(PROBE) == Some("leader"))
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

    async fn list<V: View>(&self) -> Result<(), Error> {
        let api = self.api::<V>(V::namespace(&self.scope));
        let mut params = ListParams::default().limit(V::PAGE_SIZE);
        self.apply::<V>(&Event::Init);
        loop {
            let page = match call(api.list(&params)).await {
                Err(error) if V::OPTIONAL && error.code() == Some(404) => return Ok(()),
                page => page?,
            };
            page.items.into_iter().for_each(|object| self.apply::<V>(&Event::InitApply(object)));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                self.apply::<V>(&Event::InitDone);
                return Ok(());
            }
        }
    }
}
