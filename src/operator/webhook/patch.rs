//! The JSON patches that put an answer into a Service or a pod.
//!
//! A pod's `env` may hold secrets. This module searches `env` for our own variables, and neither
//! stores nor forwards its content.

use std::collections::HashMap;

use json_patch::{AddOperation, PatchOperation, ReplaceOperation, jsonptr::PointerBuf};
use serde::Deserialize;
use serde_json::{Value, json};

use super::gaps::Gap;
use crate::{
    akash::variables::{self, HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME, is_ip},
    cluster::decode::{object::Object, pod::PodSpec},
    contract::{
        metadata::{INTENT, IP_VARIABLES, RECORD, TOLD, VARIABLES_LABEL},
        resource::list,
        told::{COPIED, Told},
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
        // A named `targetPort` is decoded as 0, so leave it as it is.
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
    // Put entries without a NodePort last, because otherwise the apiserver could give such an entry
    // a port that a later entry asks for by number.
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
    let spec: PodSpec = pod.spec()?;
    let (index, container) = spec.tenants_container(pod)?;
    let env = container.env();
    let own_values = container.values();
    let ours = values(own_values.get(PUBLIC_HOSTNAME).copied(), variables);
    let given =
        HashMap::<&str, &String>::from_iter(ours.iter().map(|(name, value)| (*name, value)));
    // A second call of the webhook may also replace the variables that the first call recorded in
    // the annotation.
    let earlier = pod.annotation(TOLD).map(Told::parse).unwrap_or_default();
    let has_defaults = variables::has_defaults(&env);
    let is_left_to_us = |name: &str| {
        // The Service targets the listen port that we choose, so a tenant's value for that variable
        // is always only a default.
        has_defaults || name.starts_with(LISTEN_PREFIX) || earlier.0.contains_key(name)
    };

    let path = ["spec", "containers", &index.to_string(), "env"];
    let as_json = |name: &str, value: &String| json!({"name": name, "value": value});
    let mut patch = Vec::new();
    for (at, (name, _)) in env.iter().enumerate().filter(|(_, (name, _))| is_left_to_us(name)) {
        let at = at.to_string();
        let place = [&path[..], &[&at]].concat();
        patch.extend(given.get(name).map(|value| replace(&place, as_json(name, value))));
    }
    if env.is_empty() && !ours.is_empty() {
        patch.push(add(&path, json!([])));
    }
    // Insert our variables before the tenant's, because the kubelet expands `$(NAME)` only from
    // earlier entries of `env`.
    let added = Vec::from_iter(ours.iter().filter(|(name, _)| !own_values.contains_key(name)));
    for (at, (name, value)) in added.iter().enumerate() {
        patch.push(add(&[&path[..], &[&at.to_string()]].concat(), as_json(name, value)));
    }

    let mut needed = variables::needed(&env, &container.command_line());
    if !earlier.0.is_empty() {
        needed = earlier.0.keys().map(String::as_str).collect();
    }
    let told = container.record(needed, |name| match given.get(name) {
        _ if name == HOST => Some(COPIED.to_owned()),
        Some(value) => Some(value.to_string()),
        None => earlier.value(name).map(String::from),
    });
    let earlier_ips = pod.annotation(IP_VARIABLES).into_iter().flat_map(|names| names.split(','));
    let added_names = earlier_ips.chain(added.iter().map(|(name, _)| *name));
    let added_ips = Vec::from_iter(added_names.filter(|name| is_ip(name)));
    let annotations = [(TOLD, told.to_string()), (IP_VARIABLES, added_ips.join(","))];
    patch.extend(annotate(pod, annotations.into_iter().filter(|(_, value)| !value.is_empty())));
    let label = ["metadata", "labels", VARIABLES_LABEL];
    patch.extend(variables.complete.then(|| add(&label, json!("true"))));
    Some(patch)
}

fn values<'a>(host: Option<&str>, variables: &'a Variables) -> Vec<(&'a str, String)> {
    let host = host.map(|host| (HOST, host.to_owned()));
    let ports = variables.ports.iter().map(|(name, port)| (name.as_str(), port.to_string()));
    let ips = variables.ips.iter().map(|(name, ip)| (name.as_str(), ip.to_string()));
    host.into_iter().chain(ports).chain(ips).collect()
}
