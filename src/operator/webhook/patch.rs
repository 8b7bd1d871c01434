//! The JSON patches that put an answer into a Service or a pod.
//!
//! A pod's `env` is looked at for its names, and goes no further.

use json_patch::{AddOperation, PatchOperation, ReplaceOperation, jsonptr::PointerBuf};
use serde::Deserialize;
use serde_json::{Value, json};

use super::gaps::Gap;
use crate::{
    akash::variables::{HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME},
    cluster::{object::Object, pods::PodSpec},
    contract::{
        marks::{INTENT, RECORD, VARIABLES_LABEL},
        resource::list,
    },
    rules::admit::{Grant, Variables},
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
    let (spec, mut patch) = (pod.spec::<PodSpec>()?, Vec::new());
    for (field, containers) in
        [("containers", spec.containers), ("initContainers", spec.init_containers)]
    {
        for (index, container) in containers.into_iter().enumerate() {
            let (index, env) = (index.to_string(), container.env.unwrap_or_default());
            let find = |name: &str| env.iter().rfind(|variable| variable.name == name);
            // The Service leads to this port whatever the tenant has set, which is a default for elsewhere.
            for (at, own) in
                env.iter().enumerate().filter(|(_, own)| own.name.starts_with(LISTEN_PREFIX))
            {
                let ours = variables.ports.iter().find(|(name, _)| *name == own.name);
                if let Some((name, port)) = ours {
                    let value = json!({"name": name, "value": port.to_string()});
                    patch.push(replace(&["spec", field, &index, "env", &at.to_string()], value));
                }
            }
            let host = find(PUBLIC_HOSTNAME).and_then(|host| Some((HOST, host.value.clone()?)));
            let ports =
                variables.ports.iter().map(|(name, port)| (name.as_str(), port.to_string()));
            let unset = host.into_iter().chain(ports).filter(|(name, _)| find(name).is_none());
            let new: Vec<_> =
                unset.map(|(name, value)| json!({"name": name, "value": value})).collect();
            if !env.is_empty() {
                // Ahead of the tenant's own, because `$(NAME)` sees only what comes earlier.
                for (at, new) in new.into_iter().enumerate() {
                    patch.push(add(&["spec", field, &index, "env", &at.to_string()], new));
                }
            } else if !new.is_empty() {
                patch.push(add(&["spec", field, &index, "env"], new.into()));
            }
        }
    }
    let label = ["metadata", "labels", VARIABLES_LABEL];
    patch.extend(variables.complete.then(|| add(&label, json!("true"))));
    Some(patch)
}
