//! The same random writes go to a cluster with the operator and to one without. Each must end the
//! same way in both, but for which free numbers it gets.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-32767";
/// In the lowest band, where neither side chooses while other ports are free.
const NAMED: [u64; 3] = [30001, 30002, 30003];
const WRITES: u64 = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verb {
    Create,
    Put,
    Merge,
    Strategic,
    Json,
    Apply,
    Delete,
}

/// Both sides draw the same from `rng`. A port that is asked for may be one that `live` has.
fn spec(rng: &mut Rng, live: &Value) -> Value {
    let kind = rng.choice(["NodePort", "NodePort", "LoadBalancer", "LoadBalancer", "ClusterIP"]);
    let number = |rng: &mut Rng| match rng.u8(0..8) {
        0 => json!(rng.choice(NAMED)),
        1 => live["spec"]["ports"][rng.usize(0..2)]["nodePort"].clone(),
        _ => Value::Null,
    };
    let mut names = ["a", "b", "c"];
    rng.shuffle(&mut names);
    let mut ports = Vec::new();
    for name in &names[..rng.usize(1..=3)] {
        let protocol = rng.choice(["TCP", "UDP"]);
        ports.push(json!({"name": name, "port": rng.u8(1..=4), "protocol": protocol}));
        if let number @ Value::Number(_) = number(rng) {
            ports.last_mut().unwrap()["nodePort"] = number;
        }
    }
    let mut spec = json!({"type": kind, "ports": ports});
    if kind != Some("ClusterIP") && rng.bool() {
        spec["externalTrafficPolicy"] = json!(rng.choice(["Local", "Local", "Cluster"]));
    }
    if kind == Some("LoadBalancer") && rng.u8(0..3) == 0 {
        spec["allocateLoadBalancerNodePorts"] = json!(rng.bool());
    }
    if kind == Some("LoadBalancer") && rng.u8(0..10) == 0 {
        spec["healthCheckNodePort"] = json!(rng.choice(NAMED));
    }
    spec
}

fn all_ports(service: &Value) -> Vec<u64> {
    let entries = items(&service["spec"]["ports"]).iter().map(|entry| &entry["nodePort"]);
    entries.chain([&service["spec"]["healthCheckNodePort"]]).filter_map(Value::as_u64).collect()
}

/// What came of a write, with each chosen number replaced by where it first stood.
fn essence(reply: &Reply, before: &Value) -> String {
    let service = match reply {
        Ok(service) => service,
        Err(Failure { code, message }) => {
            return format!("{code} {}", message.replace(|c: char| c.is_ascii_digit(), ""));
        }
    };
    let mut spec = service["spec"].clone();
    (spec["clusterIP"], spec["clusterIPs"]) = (Value::Null, Value::Null);
    let owners = items(&service["metadata"]["managedFields"]).iter();
    let owners = BTreeMap::from_iter(owners.map(|one| (one["manager"].as_str(), &one["fieldsV1"])));
    let mut text =
        json!([spec, service["metadata"]["annotations"], Vec::from_iter(owners)]).to_string();
    for (place, port) in [all_ports(before), all_ports(service)].concat().iter().enumerate() {
        if !NAMED.contains(port) {
            text = text.replace(&port.to_string(), &format!("#{place}"));
        }
    }
    text
}

/// Makes the write that `seed` stands for. Returns the reply, and what it comes to.
async fn write(site: &Site, seed: u64) -> (Verb, Reply, String) {
    use Verb::*;
    let mut rng = Rng::with_seed(seed);
    let name = rng.choice(["one", "two"]).unwrap();
    let path = format!("{STRANGERS}/{name}");
    let live = site.kube.find(&path).await.unwrap().unwrap_or_default();
    let verb = rng
        .choice([Create, Create, Put, Put, Merge, Strategic, Json, Apply, Apply, Delete])
        .unwrap();
    let spec = spec(&mut rng, &live);
    let mut whole =
        json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec});
    if verb == Put && rng.bool() {
        whole["metadata"]["resourceVersion"] = live["metadata"]["resourceVersion"].clone();
    }
    let fields = Vec::from_iter(spec.as_object().unwrap().iter().filter(|_| rng.u8(0..3) > 0));
    let add = |(field, value): &(&String, _)| json!({"op": "add", "path": format!("/spec/{field}"), "value": value});
    let operations = Value::from_iter(fields.iter().map(add));
    let some = json!({"spec": BTreeMap::from_iter(fields)});
    let (method, path, content, body) = match verb {
        Create => ("POST", STRANGERS, "json", whole),
        Put => ("PUT", &*path, "json", whole),
        Merge => ("PATCH", &*path, "merge-patch+json", some),
        Strategic => ("PATCH", &*path, "strategic-merge-patch+json", some),
        Json => ("PATCH", &*path, "json-patch+json", operations),
        Apply => ("PATCH", &*path, "apply-patch+yaml", whole),
        Delete => ("DELETE", &*path, "json", json!({})),
    };
    let force = if verb == Apply && rng.bool() { "&force=true" } else { "" };
    let dry_run = if rng.u8(0..6) == 0 { "&dryRun=All" } else { "" };
    let path = format!("{path}?fieldManager={verb:?}{force}{dry_run}");
    let reply = site.kube.call_as(method, &path, content, Some(&body)).await;
    let stored = site.kube.get(&format!("{STRANGERS}/{name}")).await;
    let outcome = format!("{}, leaving {}", essence(&reply, &live), essence(&stored, &live));
    (verb, reply, outcome)
}

#[tokio::test]
async fn other_peoples_services_come_out_as_they_would_with_no_webhook() {
    let (site, plain) = tokio::join!(Site::start(RANGE), Site::bare(RANGE));
    let _operator = site.operator("30100-32767").with_webhooks().start(&site).await;
    // So many that a port which is left to the apiserver is most likely one of them.
    let mut promised = HashSet::new();
    for bid in (0..8).map(Bid::new) {
        promised.extend(site.reserve(&bid, 256).await.into_iter().map(u64::from));
    }

    let first = setting("AKASH_PORTS_SEED", 1) * WRITES;
    let mut seen = HashSet::new();
    for seed in first..first + WRITES {
        let ((verb, reply, ours), (_, _, theirs)) =
            tokio::join!(write(&site, seed), write(&plain, seed));
        assert_eq!(ours, theirs, "write {seed}, {verb:?}");
        let ports = reply.as_ref().map(all_ports).unwrap_or_default();
        assert!(ports.iter().all(|port| !promised.contains(port)), "write {seed}: {ours}");
        seen.insert(format!("{verb:?} {}", reply.is_ok()));
    }
    assert_eq!(seen.len(), 14, "not each verb has both succeeded and failed: {seen:?}");
    site.check().await;
}
