//! A lease's pod. Of its text, only what concerns our variables is kept.

use std::{collections::BTreeSet, sync::Arc};

use k8s_openapi::api::core::v1 as core;
use kube::api::ApiResource;
use serde::Deserialize;

use super::{Fact, SERVICE_LABEL, manifest_version, object::Object};
use crate::{
    akash::{
        id::LeaseName,
        variables::{
            DEFAULTS, HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME, is_ip, is_ours, is_true, references,
            shell_references,
        },
    },
    cluster::scope::Scope,
    contract::marks::{IP_VARIABLES, VARIABLES_LABEL},
    model::pods::{BarePod, PodVariables},
    world::{
        World,
        store::{Change, State, Store},
    },
};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodSpec {
    pub containers: Vec<Container>,
    #[serde(default)]
    pub init_containers: Vec<Container>,
    node_name: Option<String>,
}

#[derive(Deserialize)]
pub struct Container {
    pub env: Option<Vec<Variable>>,
    command: Option<Vec<String>>,
    args: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct Variable {
    pub name: String,
    pub value: Option<String>,
}

impl Container {
    pub fn env(&self) -> &[Variable] {
        self.env.as_deref().unwrap_or_default()
    }

    pub fn sets(&self, name: &str) -> bool {
        self.env().iter().any(|one| one.name == name)
    }

    /// The last of a name counts.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.env().iter().rfind(|one| one.name == name)?.value.as_deref()
    }

    /// Whether the tenant's values of our variables are only for providers without the operator.
    pub fn has_defaults(&self) -> bool {
        self.value(DEFAULTS).is_some_and(is_true)
    }

    /// Wherever it could refer to a variable.
    fn texts(&self) -> impl Iterator<Item = &String> {
        let command_line = self.command.iter().chain(&self.args).flatten();
        self.env().iter().flat_map(|one| &one.value).chain(command_line)
    }

    /// The names of ours that it has a default for. A program may read those without a reference.
    fn defaults(&self) -> impl Iterator<Item = &str> {
        let has_defaults = self.has_defaults();
        let names = self.env().iter().filter(move |_| has_defaults).map(|one| &*one.name);
        names.filter(|name| is_ours(name) && !name.starts_with(LISTEN_PREFIX))
    }
}

pub fn variables(pod: &Object) -> PodVariables {
    let spec = pod.spec::<PodSpec>().unwrap_or_default();
    let mut found = PodVariables {
        name: pod.name().to_owned(),
        uid: pod.uid().to_owned(),
        created: pod.created(),
        is_complete: pod.label(VARIABLES_LABEL).is_some(),
        is_managed: pod.has_controller(),
        node: spec.node_name.clone(),
        ..PodVariables::default()
    };
    let added = Vec::from_iter(pod.annotation(IP_VARIABLES).unwrap_or_default().split(','));
    for container in spec.containers.iter().chain(&spec.init_containers) {
        let port = |one: &Variable| Some((one.name.clone(), one.value.as_ref()?.parse().ok()?));
        found
            .ports
            .extend(container.env().iter().filter(|one| is_ours(&one.name)).filter_map(port));

        let referred = || {
            container
                .texts()
                .flat_map(|text| references(text).into_iter().chain(shell_references(text)))
        };
        let unset = referred().filter(|name| is_ours(name) && !container.sets(name));
        let is_right_host = container.value(HOST) == container.value(PUBLIC_HOSTNAME);
        let defaults = || container.defaults().filter(|name| !added.contains(name));
        let unreplaced = defaults().filter(|name| *name != HOST || !is_right_host);
        found.missed.extend(unset.chain(unreplaced).filter(|name| !is_ip(name)).map(String::from));

        let left_to_us = |name: &&str| !container.sets(name) || added.contains(name);
        let ips = BTreeSet::from_iter(
            referred().filter(left_to_us).chain(defaults()).filter(|name| is_ip(name)),
        );
        let with_ip =
            |name: &str| (name.to_owned(), container.value(name).and_then(|ip| ip.parse().ok()));
        found.ips.extend(ips.into_iter().map(with_ip));
    }
    found
}

impl Fact for BarePod {
    const ONLY_METADATA: bool = true;

    fn resource() -> ApiResource {
        ApiResource::erase::<core::Pod>(&())
    }

    fn selector() -> Option<String> {
        Some(format!("{SERVICE_LABEL},!{VARIABLES_LABEL}"))
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let lease = LeaseName::parse(object.namespace()).filter(|_| !object.is_deleting());
        let Some((lease, service)) = lease.zip(object.label(SERVICE_LABEL)) else {
            return State::Absent;
        };
        let [service, name, uid] = [service, object.name(), object.uid()].map(String::from);
        State::Present(Arc::new(Self {
            lease,
            service,
            name,
            uid,
            created: object.created(),
            manifest_version: manifest_version(object),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.bare_pods
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        let Some(pod) = new.clone().or(old.clone()).filter(|_| old != new) else { return };
        world.update_and_wake(pod.lease, |state| {
            state.bare_pods.remove(&pod.name);
            state.bare_pods.extend(new.map(|new| (new.name.clone(), new)));
        });
    }
}
