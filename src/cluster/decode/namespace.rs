//! A lease's Namespace, and its ResourceQuotas.

use std::{collections::HashMap, sync::Arc};

use k8s_openapi::api::core::v1 as core;
use kube::api::ApiResource;
use serde::Deserialize;

use super::{Fact, object::Object};
use crate::{
    akash::id::LeaseName,
    cluster::scope::Scope,
    model::objects::{Namespace, Quota},
    world::{
        World,
        store::{Change, State, Store},
    },
};

impl Fact for Namespace {
    fn resource() -> ApiResource {
        ApiResource::erase::<core::Namespace>(&())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let Some(lease) = LeaseName::parse(object.name()) else { return State::Absent };
        State::Present(Arc::new(Self {
            lease,
            created: object.created(),
            terminating: object.is_deleting(),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.namespaces
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        if let Some(name) = new.as_ref().or(old.as_ref()).map(|namespace| namespace.lease) {
            world.update_and_wake(name, |state| state.namespace = new);
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct QuotaSpec {
    hard: HashMap<String, String>,
}

impl Fact for Quota {
    /// A rollback removes the RBAC rule for ResourceQuotas before it stops this replica.
    const EXCUSED: Option<u16> = Some(403);

    fn resource() -> ApiResource {
        ApiResource::erase::<core::ResourceQuota>(&())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        // A quota with a suffix, as in `1k`, does not parse and is ignored: it is more than any
        // lease needs.
        let most = |spec: QuotaSpec| spec.hard.get("services.nodeports")?.parse().ok();
        let found = LeaseName::parse(object.namespace()).zip(object.spec().and_then(most));
        found.map_or(State::Absent, |(lease, most)| {
            State::Present(Arc::new(Self { lease, name: object.name().to_owned(), most }))
        })
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.quotas
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        let Some(quota) = new.clone().or(old.clone()).filter(|_| old != new) else { return };
        world.update_and_wake(quota.lease, |state| {
            state.quotas.retain(|other| other.name != quota.name);
            state.quotas.extend(new);
        });
    }
}
