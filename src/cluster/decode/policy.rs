//! A NetworkPolicy in a lease's namespace, if it is ours or isolates the lease's pods.

use std::sync::Arc;

use k8s_openapi::api::networking::v1 as networking;
use kube::api::ApiResource;
use serde_json::{Value, json};

use super::{Fact, SERVICE_LABEL, object::Object};
use crate::{
    akash::{id::LeaseName, layout::Protocol},
    cluster::scope::Scope,
    model::objects::{NetworkPolicy, Opening},
    world::{
        World,
        store::{Change, State, Store},
    },
};

/// The prefix of the operator's NetworkPolicies. The chart's admission policy lets us write no
/// others. The provider's policies are named `akash-` and then a name that a tenant chose, so the
/// two cannot collide.
pub const PREFIX: &str = "passthrough-";

/// The spec of our policy, just as the apiserver stores it.
pub fn spec(Opening { service, ports }: &Opening) -> Value {
    let ports = ports.iter().map(|(port, protocol)| json!({"port": port, "protocol": protocol}));
    json!({
        "podSelector": {"matchLabels": {SERVICE_LABEL: service}},
        "policyTypes": ["Ingress"],
        "ingress": [{"ports": Value::from_iter(ports)}],
    })
}

fn opening(service: &str, object: &Object) -> Opening {
    let live: Value = object.spec().unwrap_or_default();
    let read_port = |one: &Value| {
        Some((one["port"].as_u64()?.try_into().ok()?, Protocol::parse(one["protocol"].as_str()?)?))
    };
    let ports = live["ingress"][0]["ports"].as_array().into_iter().flatten().filter_map(read_port);
    let mut opening = Opening { service: service.to_owned(), ports: ports.collect() };
    if spec(&opening) != live {
        opening.ports.clear();
    }
    opening.ports.sort_unstable();
    opening
}

#[derive(Default, serde::Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Reach {
    pod_selector: serde_json::Map<String, Value>,
    policy_types: Vec<String>,
}

fn isolates_all(object: &Object) -> bool {
    let reach: Reach = object.spec().unwrap_or_default();
    reach.pod_selector.is_empty() && reach.policy_types.iter().any(|kind| kind == "Ingress")
}

impl Fact for NetworkPolicy {
    /// Small, because the provider's policies list every port that a tenant exposes.
    const PAGE_SIZE: u32 = 50;
    /// A rollback removes the RBAC rule for NetworkPolicies before it stops this replica.
    const EXCUSED: Option<u16> = Some(403);

    fn resource() -> ApiResource {
        ApiResource::erase::<networking::NetworkPolicy>(&())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let Some(lease) = LeaseName::parse(object.namespace()) else { return State::Absent };
        let opening = match object.name().strip_prefix(PREFIX) {
            Some(service) => Some(Box::new(opening(service, object))),
            None if isolates_all(object) => None,
            None => return State::Absent,
        };
        State::Present(Arc::new(Self { lease, opening }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.policies
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        let Some(lease) = new.as_ref().or(old.as_ref()).map(|policy| policy.lease) else { return };
        world.update_and_wake(lease, |state| {
            state.policies.retain(|other| old.as_ref().is_none_or(|old| !Arc::ptr_eq(old, other)));
            state.policies.reserve_exact(1);
            state.policies.extend(new);
        });
    }
}
