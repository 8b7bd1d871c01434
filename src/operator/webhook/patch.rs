//! The JSON patches that put an answer into a Service or a pod.
//!
//! A pod's `env` is looked at for our own variables, and goes no further.

use std::collections::BTreeSet;

use json_patch::{AddOperation, PatchOperation, ReplaceOperation, jsonptr::PointerBuf};
use serde::Deserialize;
use serde_json::{Value, json};

use super::gaps::Gap;
use crate::{
    akash::variables::{HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME, is_ip},
    cluster::decode::{
        object::Object,
        pod::{Container, PodSpec},
    },
    contract::{
        marks::{INTENT, IP_VARIABLES, RECORD, VARIABLES_LABEL},
        resource::list,
    },
    rules::admit::{grant::Grant, pod::Variables},
};

fn pointer(path: &[&str]) -> PointerBuf {
    PointerBuf::from_tokens(path.iter().copied())
}

fn add(path: &[&str], value: Value) -> PatchOperation {
    PatchOperation::Add(AddOperation { path: pointer(path), value })
}

fn replace(path: &[&str], value: Value) -> PatchOperation {
    PatchOperation::Replace(ReplaceOperation { path: pointer(path), value })
}

pub fn annotate<'a>(
    object: &Object,
    new: impl IntoIterator<Item = (&'a str, String)>,
) -> Vec<PatchOperation> {
    let changed = new.into_iter().filter(|(name, value)| object.annotation(name) != Some(value));
    let one = |(name, value): (&str, String)| add(&["metadata", "annotations", name], json!(value));
    let mut patch: Vec<_> = changed.map(one).collect();
    if !patch.is_empty() && !object.has_annotations() {
        patch.insert(0, add(&["metadata", "annotations"], json!({})));
    }
    patch
}

pub fn fill(gaps: &[Gap], ports: &[u16]) -> Vec<PatchOperation> {
    let fill = |(gap, port): (&Gap, &u16)| match gap {
        Gap::HealthCheck => vec![add(&["spec", "healthCheckNodePort"], json!(port))],
        Gap::Entries(indices) => {
            let set = |index: &usize| {
                add(&["spec", "ports", &index.to_string(), "nodePort"], json!(port))
            };
            indices.iter().map(set).collect()
        }
    };
    gaps.iter().zip(ports).flat_map(fill).collect()
}

#[derive(Deserialize)]
struct Ports {
    ports: Vec<serde_json::Map<String, Value>>,
}

pub fn service(service: &Object, grant: &Grant, dry_run: bool) -> Option<Vec<PatchOperation>> {
    let old = service.spec::<Ports>().filter(|spec| spec.ports.len() == grant.entries.len())?.ports;
    let mut ports = Vec::new();
    for (entry, granted) in old.iter().zip(&grant.entries) {
        let mut entry = entry.clone();
        entry.extend(granted.node_port.map(|port| ("nodePort".to_owned(), json!(port))));
        let [target_port, second_target_port] = granted.target_ports;
        // A named target port is read as 0.
        entry.extend(
            target_port
                .filter(|port| *port != 0)
                .map(|port| ("targetPort".to_owned(), json!(port))),
        );
        ports.push(entry.clone());
        let Some(pair) = granted.pair else { continue };
        let name = json!(pair.name(entry.get("port")?.as_u64()?.try_into().ok()?));
        if old.iter().all(|other| other.get("name").is_some_and(|other| *other != name)) {
            let fields = [
                ("name", name),
                ("targetPort", json!(second_target_port.unwrap_or(pair.container_port))),
                ("protocol", json!(pair.protocol)),
            ];
            entry.extend(fields.map(|(field, value)| (field.to_owned(), value)));
            ports.push(entry);
        }
    }
    // If any is left to the apiserver, that could choose for it the very port of a later entry.
    ports.sort_by_key(|entry| entry.get("nodePort").is_none_or(|port| port == 0));
    let ports = (ports != old).then(|| add(&["spec", "ports"], json!(ports)));
    let version = |version: u64| add(&["metadata", "resourceVersion"], json!(version.to_string()));
    let shown = dry_run && !grant.promised.is_empty();
    let shown = shown.then(|| (RECORD, list(&grant.promised)));
    let intent = (!grant.intent.is_empty()).then(|| (INTENT, grant.intent.to_string()));
    let annotations = annotate(service, shown.into_iter().chain(intent));
    Some(ports.into_iter().chain(grant.version.map(version)).chain(annotations).collect())
}

pub fn pod(pod: &Object, variables: &Variables) -> Option<Vec<PatchOperation>> {
    let (spec, mut patch, mut added_ips) = (pod.spec::<PodSpec>()?, Vec::new(), BTreeSet::new());
    for (field, containers) in
        [("containers", &spec.containers), ("initContainers", &spec.init_containers)]
    {
        for (index, container) in containers.iter().enumerate() {
            let ours = values(container, variables);
            let added = ours.iter().map(|(name, _)| *name).filter(|name| !container.sets(name));
            added_ips.extend(added.filter(|name| is_ip(name)));
            patch.extend(env(&["spec", field, &index.to_string(), "env"], container, &ours));
        }
    }
    let added_ips = Vec::from_iter(added_ips).join(",");
    patch.extend(annotate(pod, (!added_ips.is_empty()).then_some((IP_VARIABLES, added_ips))));
    let label = ["metadata", "labels", VARIABLES_LABEL];
    patch.extend(variables.complete.then(|| add(&label, json!("true"))));
    Some(patch)
}

fn values<'a>(container: &Container, variables: &'a Variables) -> Vec<(&'a str, String)> {
    let host = container.value(PUBLIC_HOSTNAME).map(|host| (HOST, host.to_owned()));
    let ports = variables.ports.iter().map(|(name, port)| (name.as_str(), port.to_string()));
    let ips = variables.ips.iter().map(|(name, ip)| (name.as_str(), ip.to_string()));
    host.into_iter().chain(ports).chain(ips).collect()
}

/// Writes `ours` into the container's list of variables, which is at `path`.
fn env(path: &[&str], container: &Container, ours: &[(&str, String)]) -> Vec<PatchOperation> {
    let as_json = |(name, value): &(&str, String)| json!({"name": name, "value": value});
    let new = Vec::from_iter(ours.iter().filter(|(name, _)| !container.sets(name)).map(as_json));
    if container.env().is_empty() {
        return Vec::from_iter((!new.is_empty()).then(|| add(path, new.into())));
    }
    let (mut patch, has_defaults) = (Vec::new(), container.has_defaults());
    for (at, own) in container.env().iter().enumerate() {
        // The Service leads to our port to listen on, so the tenant's is always a default.
        if (has_defaults || own.name.starts_with(LISTEN_PREFIX))
            && let Some(one) = ours.iter().find(|(name, _)| *name == own.name)
        {
            patch.push(replace(&[path, &[&at.to_string()]].concat(), as_json(one)));
        }
    }
    // Ahead of the tenant's own, because `$(NAME)` sees only what comes earlier.
    for (at, new) in new.into_iter().enumerate() {
        patch.push(add(&[path, &[&at.to_string()]].concat(), new));
    }
    patch
}
