//! The pods that take ports of their node. Leases' pods never do, and are not read for this.

use std::sync::Arc;

use k8s_openapi::api::core::v1 as core;
use kube::api::ApiResource;
use serde::Deserialize;

use super::{Fact, SERVICE_LABEL, object::Object};
use crate::{
    cluster::scope::Scope,
    model::pods::HostPod,
    world::{
        World,
        store::{Change, State, Store},
    },
};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    containers: Vec<Container>,
    init_containers: Vec<Container>,
}

#[derive(Deserialize)]
struct Container {
    #[serde(default)]
    ports: Vec<core::ContainerPort>,
}

#[derive(Default, Deserialize)]
struct Status {
    phase: Option<String>,
}

impl Fact for HostPod {
    const PAGE_SIZE: u32 = 50;

    fn resource() -> ApiResource {
        ApiResource::erase::<core::Pod>(&())
    }

    fn selector() -> Option<String> {
        Some(format!("!{SERVICE_LABEL}"))
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let Spec { containers, init_containers } = object.spec().unwrap_or_default();
        // On the host's network, the apiserver makes each container port a host port.
        let declared = containers.iter().chain(&init_containers).flat_map(|one| &one.ports);
        let ports = Vec::from_iter(declared.filter_map(|port| port.host_port?.try_into().ok()));
        let phase = object.status::<Status>().and_then(|status| status.phase);
        if ports.is_empty() || matches!(phase.as_deref(), Some("Succeeded" | "Failed")) {
            return State::Absent;
        }
        State::Present(Arc::new(Self { name: object.key(), ports }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.host_pods
    }

    fn index(world: &mut World, change: Change<Self>) {
        world.index_host_pod(change);
    }
}
