//! The calls that no replica answered, as a webhook after the operator's sees them.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::testbed::*;

/// A write can land this long after its call.
const LANDING: Duration = Duration::from_secs(35);

struct Unanswered {
    at: Instant,
    namespace: String,
    name: String,
    /// `None` if no reply has shown which ports the apiserver chose.
    ports: Option<Vec<u16>>,
}

pub struct Trace {
    calls: Arc<Mutex<Vec<Unanswered>>>,
    _hook: Hook,
}

/// An answer leaves no port open, and no update outdated by a repair.
fn is_unanswered(request: &Value) -> bool {
    let [new, old] = ["object", "oldObject"].map(|field| &request[field]);
    let is_open = items(&new["spec"]["ports"]).iter().any(|entry| entry["nodePort"].is_null());
    let is_stale = new["metadata"]["resourceVersion"] != old["metadata"]["resourceVersion"];
    request["kind"]["kind"] == "Service"
        && request["dryRun"] != true
        && request["options"]["fieldManager"] != "akash-port-operator"
        && (is_open || is_stale)
}

impl Trace {
    pub async fn start(site: &Site) -> Self {
        let (hook, calls) = (Hook::after_ours(site).await, Arc::<Mutex<Vec<_>>>::default());
        let seen = calls.clone();
        hook.judge(move |request| {
            let [namespace, name] =
                ["namespace", "name"].map(|field| request[field].as_str().unwrap_or("").to_owned());
            let call = Unanswered { at: Instant::now(), namespace, name, ports: None };
            seen.lock().unwrap().extend(is_unanswered(request).then_some(call));
            async { true }
        });
        Self { calls, _hook: hook }
    }

    /// Takes in the reply to a write that was sent after `began`.
    pub fn replied(&self, service: &Value, began: Instant) {
        let metadata = &service["metadata"];
        for call in self.calls.lock().unwrap().iter_mut().filter(|call| call.at >= began) {
            if metadata["namespace"] == *call.namespace && metadata["name"] == *call.name {
                call.ports = Some(node_ports(service));
            }
        }
    }

    /// Whether such a call was the lease's own, or may have taken one of `ports` after `since`.
    pub fn explains(&self, bid: &Bid, ports: &[u16], since: Instant) -> bool {
        let namespace = bid.namespace();
        self.calls.lock().unwrap().iter().filter(|call| call.at + LANDING >= since).any(|call| {
            let took_one = |taken: &Vec<u16>| taken.iter().any(|port| ports.contains(port));
            call.namespace == namespace || call.ports.as_ref().is_none_or(took_one)
        })
    }

    pub fn count(&self) -> u64 {
        self.calls.lock().unwrap().len() as u64
    }
}
