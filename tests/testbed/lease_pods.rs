//! What tests do with leases' pods. Without a node, those are admitted and stay Pending.

use serde_json::{Value, json};

use super::*;

pub const EVICTIONS: &str = "akash_ports_evictions_total";

/// The value of one of a pod's variables, as its container would see it.
pub fn variable(pod: &Value, name: &str) -> Option<String> {
    let prefix = format!("{name}=");
    environment(pod).iter().rev().find_map(|line| Some(line.strip_prefix(&prefix)?.to_owned()))
}

/// Whether the pod has neither ended nor is being deleted.
pub fn is_live(pod: &Value) -> bool {
    pod["metadata"]["deletionTimestamp"].is_null() && pod["status"]["phase"] != "Failed"
}

impl Bid {
    pub fn pods_path(&self) -> String {
        format!("{}/pods", self.namespace_path())
    }

    pub fn pod_path(&self, pod: &Value) -> String {
        format!("{}/{}", self.pods_path(), pod["metadata"]["name"].as_str().unwrap())
    }
}

impl Site {
    /// Times are whole seconds, so only a later pod is surely from after the install.
    pub async fn until_after_the_install(&self) {
        let namespace = self.kube.get(&format!("{NAMESPACES}/akash-port-holds")).await.unwrap();
        until_seconds_after(&namespace["metadata"]["creationTimestamp"], 1).await;
    }

    /// Waits until the service has just one live pod, which passes the test.
    pub async fn until_only_pod(
        &self,
        bid: &Bid,
        service: &str,
        test: impl Fn(&Value) -> bool,
    ) -> Value {
        let selector = format!("labelSelector=akash.network/manifest-service={service}");
        let path = format!("{}?{selector}", bid.pods_path());
        let probe = || async {
            let mut pods = self.kube.list(&path).await;
            pods.retain(is_live);
            when(pods, |pods| pods.len() == 1 && test(&pods[0]))
        };
        until(&format!("the pod of {service} is as expected"), probe).await.remove(0)
    }

    /// Waits until the service's one pod has this value, and returns that pod.
    pub async fn until_variable(
        &self,
        bid: &Bid,
        service: &str,
        name: &str,
        value: impl ToString,
    ) -> Value {
        let expected = Some(value.to_string());
        self.until_only_pod(bid, service, |pod| variable(pod, name) == expected).await
    }

    /// Deletes the service's one pod, and returns its successor.
    pub async fn remake_pod(&self, bid: &Bid, service: &str) -> Value {
        let old = self.until_only_pod(bid, service, |_| true).await;
        self.kube.delete(&bid.pod_path(&old)).await.unwrap();
        let is_new = |pod: &Value| pod["metadata"]["uid"] != old["metadata"]["uid"];
        self.until_only_pod(bid, service, is_new).await
    }

    /// Whether this very pod is still there, and is not being deleted.
    pub async fn still_has(&self, bid: &Bid, pod: &Value) -> bool {
        let found = self.kube.find(&bid.pod_path(pod)).await.unwrap().unwrap_or_default();
        let metadata = &found["metadata"];
        metadata["uid"] == pod["metadata"]["uid"] && metadata["deletionTimestamp"].is_null()
    }

    /// Adds a Ready node named `worker`, on which nothing runs. Returns its path.
    pub async fn add_worker(&self, spec: Value, address: &str) -> &'static str {
        let status = json!({
            "conditions": [{"type": "Ready", "status": "True"}],
            "addresses": [{"type": "InternalIP", "address": address}],
        });
        let node = json!({"metadata": {"name": "worker"}, "spec": spec, "status": status});
        let mut node = self.kube.post("/api/v1/nodes", &node).await.unwrap();
        // The apiserver taints a new node, and no controller here would take that off.
        node["spec"] = spec;
        self.kube.put("/api/v1/nodes/worker", &node).await.unwrap();
        "/api/v1/nodes/worker"
    }

    pub async fn bind_to_worker(&self, bid: &Bid, pod: &Value) {
        let name = &pod["metadata"]["name"];
        let binding = json!({"metadata": {"name": name}, "target": {"name": "worker"}});
        self.kube.post(&format!("{}/bindings", bid.namespace_path()), &binding).await.unwrap();
    }

    /// Writes a LoadBalancer's status, as MetalLB does.
    pub async fn assign_ips(&self, balancer: &str, ips: &[&str]) {
        self.kube.patch(&format!("{balancer}/status"), &ingress_status(ips)).await.unwrap();
    }

    /// Waits until the condition `VariablesMissing` has this text.
    pub async fn until_pod_stays(&self, bid: &Bid, why: &str) {
        let says_so =
            |found: &Value| condition(found, "VariablesMissing").to_string().contains(why);
        self.until(&bid.reservation_path(), says_so).await;
    }
}

pub fn ingress_status(ips: &[&str]) -> Value {
    let ingress = Value::from_iter(ips.iter().map(|ip| json!({"ip": ip})));
    json!({"status": {"loadBalancer": {"ingress": ingress}}})
}

/// To show that a pod is not evicted. The leader acts on a change within milliseconds.
pub async fn let_the_leader_look() {
    until_seconds_after(&json!(jiff::Timestamp::now()), 3).await;
}
