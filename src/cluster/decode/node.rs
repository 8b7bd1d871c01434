//! A Node: whether it takes new pods, and its addresses.

use std::sync::Arc;

use k8s_openapi::api::core::v1 as core;
use kube::{ResourceExt, api::ApiResource};
use serde::Deserialize;

use super::{Fact, object::Object};
use crate::{
    cluster::scope::Scope,
    model::pods::Node,
    world::{
        World,
        store::{Change, State, Store},
    },
};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Status {
    addresses: Vec<core::NodeAddress>,
    conditions: Vec<core::NodeCondition>,
}

impl Fact for Node {
    const PAGE_SIZE: u32 = 50;
    /// A rollback removes the RBAC rule for Nodes before it stops this replica.
    const EXCUSED: Option<u16> = Some(403);

    fn resource() -> ApiResource {
        ApiResource::erase::<core::Node>(&())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let spec: core::NodeSpec = object.spec().unwrap_or_default();
        let status: Status = object.status().unwrap_or_default();
        let mut taints = spec.taints.unwrap_or_default();
        taints.retain(|taint| taint.effect != "PreferNoSchedule");
        let says_ready = |one: &core::NodeCondition| one.type_ == "Ready" && one.status == "True";
        State::Present(Arc::new(Self {
            labels: object.labels().clone(),
            taints,
            is_cordoned: spec.unschedulable == Some(true),
            is_ready: status.conditions.iter().any(says_ready),
            addresses: status.addresses.iter().filter_map(|one| one.address.parse().ok()).collect(),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.nodes
    }

    fn index(world: &mut World, change: Change<Self>) {
        world.index_node(change);
    }
}
