//! Pods that declare a `hostPort`. Leases' pods never do, so this watch leaves them out.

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

/// The label that the pods of k3s's ServiceLB have.
const SERVICE_LB_LABEL: &str = "svccontroller.k3s.cattle.io/svcname";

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
        // With `hostNetwork`, the apiserver defaults each `hostPort` to its container port, so
        // those pods need no special case.
        let declared = containers.iter().chain(&init_containers).flat_map(|one| &one.ports);
        let ports = Vec::from_iter(declared.filter_map(|port| port.host_port?.try_into().ok()));
        let phase = object.status::<Status>().and_then(|status| status.phase);
        if ports.is_empty() || matches!(phase.as_deref(), Some("Succeeded" | "Failed")) {
            return State::Absent;
        }
        let is_service_lb = object.label(SERVICE_LB_LABEL).is_some();
        State::Present(Arc::new(Self { name: object.key(), ports, is_service_lb }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.host_pods
    }

    fn index(world: &mut World, change: Change<Self>) {
        world.index_host_pod(change);
    }
}
