//! A lease's pod. The watch sees only its metadata. When a whole pod is read, all that is kept of
//! its `env` and command line is what concerns the operator's variables.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use k8s_openapi::api::core::v1 as core;
use kube::api::ApiResource;
use serde::Deserialize;

use super::{Fact, SERVICE_LABEL, manifest_version, object::Object};
use crate::{
    akash::{
        id::LeaseName,
        passthrough::{self, Wish},
        variables::{self, HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME},
    },
    cluster::scope::Scope,
    contract::{
        metadata::{TOLD, VARIABLES_LABEL},
        told::{COPIED, Told},
    },
    model::{
        pods::{LeasePod, Placement},
        state::BidState,
    },
    world::{
        World,
        store::{Change, State, Store},
    },
};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSpec {
    containers: Vec<Container>,
    node_name: Option<String>,
    node_selector: BTreeMap<String, String>,
    affinity: core::Affinity,
    tolerations: Vec<core::Toleration>,
}

#[derive(Deserialize)]
pub struct Container {
    #[serde(default)]
    name: String,
    env: Option<Vec<Variable>>,
    command: Option<Vec<String>>,
    args: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Variable {
    name: String,
    #[serde(default)]
    value: String,
}

impl PodSpec {
    /// The tenant's container, and its index. The provider names it after the service. Any other was
    /// added by a webhook, as the provider's privileged sidecar is, and is none of our business.
    pub fn tenants_container(&self, pod: &Object) -> Option<(usize, &Container)> {
        let service = pod.label(SERVICE_LABEL);
        let named = self.containers.iter().position(|container| Some(&*container.name) == service);
        let index = named.unwrap_or(0);
        Some((index, self.containers.get(index)?))
    }

    pub fn placement(self) -> Placement {
        let node_affinity = self.affinity.node_affinity.unwrap_or_default();
        let required = node_affinity.required_during_scheduling_ignored_during_execution;
        let terms = required.unwrap_or_default().node_selector_terms.into_iter();
        Placement {
            node: self.node_name,
            node_selector: self.node_selector,
            affinity: terms.map(|term| term.match_expressions.unwrap_or_default()).collect(),
            tolerations: self.tolerations,
        }
    }
}

impl Container {
    /// Its variables' names and values, in their order.
    pub fn env(&self) -> Vec<(&str, &str)> {
        self.env.iter().flatten().map(|one| (&*one.name, &*one.value)).collect()
    }

    /// Its variables by name. If a name is repeated, the last value wins.
    pub fn values(&self) -> HashMap<&str, &str> {
        self.env().into_iter().collect()
    }

    pub fn command_line(&self) -> Vec<&str> {
        self.command.iter().chain(&self.args).flatten().map(String::as_str).collect()
    }

    /// The operator's variables in this container whose value is a port.
    pub fn ports(&self) -> Vec<(String, u16)> {
        let ours = self.env().into_iter().filter(|(name, _)| variables::is_ours(name));
        ours.filter_map(|(name, value)| Some((name.to_owned(), value.parse().ok()?))).collect()
    }

    /// Builds the `told` record of a container that needs the variables `names`. `value_of` gives
    /// the value of each.
    ///
    /// With passthrough, the record also has the port to listen on, whether the container refers to
    /// that variable or not, because the Service will lead there. A container that lacks the
    /// variable listens on its container port.
    pub fn record<'a>(
        &self,
        names: impl IntoIterator<Item = &'a str>,
        value_of: impl Fn(&str) -> Option<String>,
    ) -> Told {
        let list = self.values().remove(passthrough::VARIABLE);
        let line = list.map(|list| format!("{}={list}", passthrough::VARIABLE));
        let listed =
            Wish::read("", line.as_deref(), &[]).map(|wish| wish.ports).unwrap_or_default();
        let mut told = Told::default();
        for port in listed.keys() {
            let name = variables::listen(*port);
            let value = value_of(&name).unwrap_or_else(|| port.to_string());
            told.0.insert(name, Some(value));
        }
        told.0.extend(names.into_iter().map(|name| (name.to_owned(), value_of(name))));
        told
    }

    /// Works out what a pod without the `told` annotation was told. If an earlier release admitted
    /// the pod, our variables look just like the tenant's own, so `by_manifest` says which ones the
    /// tenant left to us.
    pub fn told(&self, pod: &LeasePod, by_manifest: &BTreeSet<String>) -> Told {
        let env = self.env();
        let values = self.values();
        let mut names = variables::needed(&env, &self.command_line());
        if pod.is_complete {
            names = variables::used(&env, &self.command_line());
            names.retain(|name| by_manifest.contains(*name) || name.starts_with(LISTEN_PREFIX));
        }
        self.record(names, |name| {
            if name == HOST {
                return (values.get(HOST) == values.get(PUBLIC_HOSTNAME))
                    .then(|| COPIED.to_owned());
            }
            let is_of_our_kind =
                |value: &&&str| value.parse::<u16>().is_ok() || value.parse::<IpAddr>().is_ok();
            values.get(name).filter(is_of_our_kind).map(|value| value.to_string())
        })
    }
}

impl Fact for LeasePod {
    const ONLY_METADATA: bool = true;
    /// A pod's `managedFields` name each of its variables, which can take most of a megabyte.
    const PAGE_SIZE: u32 = 20;
    const FIELDS: Option<&str> = Some("status.phase!=Succeeded,status.phase!=Failed");

    fn resource() -> ApiResource {
        ApiResource::erase::<core::Pod>(&())
    }

    fn selector() -> Option<String> {
        Some(SERVICE_LABEL.to_owned())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let lease = LeaseName::parse(object.namespace()).filter(|_| !object.is_deleting());
        let Some((lease, service)) = lease.zip(object.label(SERVICE_LABEL)) else {
            return State::Absent;
        };
        let replica_set = object.controller().filter(|owner| owner.kind == "ReplicaSet");
        State::Present(Arc::new(Self {
            lease,
            service: service.to_owned(),
            name: object.name().to_owned(),
            uid: object.uid().to_owned(),
            created: object.created(),
            manifest_version: manifest_version(object),
            is_managed: object.controller().is_some(),
            replica_set: replica_set.map(|owner| owner.name.clone()),
            is_complete: object.label(VARIABLES_LABEL).is_some(),
            told: object.annotation(TOLD).map(Told::parse),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.lease_pods
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        let Some(pod) = new.clone().or(old.clone()) else { return };
        let is_changed = old != new;
        // An unchanged pod is replaced too, so that the store and the bid's state share one copy.
        let put = |state: &mut BidState| {
            state.pods.remove(&pod.name);
            state.pods.extend(new.map(|new| (new.name.clone(), new)));
        };
        match is_changed {
            true => world.update_and_wake(pod.lease, put),
            false => world.update(pod.lease, put),
        }
    }
}
