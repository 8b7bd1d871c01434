//! Pods that were made without their variables. A drain is tested on the real node.

use serde_json::{Value, json};

use crate::testbed::*;

const CONFIG: &str =
    "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/akash-port-operator";
const EVICTIONS: &str = "akash_ports_evictions_total";

fn saying(text: &str) -> [App; 1] {
    [app("web").tcp(8776, 0).env("ADDRESS", text)]
}

fn needy() -> [App; 1] {
    saying("$(AKASH_EXTERNAL_PORT_8776)")
}

async fn uid(site: &Site, bid: &Bid) -> Value {
    site.until_pod(bid, "web").await["metadata"]["uid"].take()
}

async fn deploy(site: &Site, bid: &Bid, apps: &[App]) -> Value {
    site.provider.deploy(bid, apps).await.unwrap();
    uid(site, bid).await
}

/// The operator looks ten times a second, so it has then had many chances.
async fn let_it_look() {
    until_seconds_after(&json!(jiff::Timestamp::now()), 3).await;
}

#[tokio::test]
async fn only_a_pod_that_misses_a_variable_and_came_after_the_install_is_evicted() {
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    let [early, content, escaped, mistyped, broken] = [1, 2, 3, 4, 5].map(Bid::new);
    let mut kept = vec![(&early, deploy(&site, &early, &needy()).await)];
    site.helm("install", &["--set", "evictPods=false"]).await.ok();
    site.until_served(RESERVATIONS).await;
    let pods = Pods::new(&site).await;
    let start =
        async || pods.launch(&site).await.args(&["--eviction-pause", "100ms"]).start(&site).await;
    let operator = start().await;
    for bid in [&content, &escaped, &mistyped] {
        site.reserve(bid, 1).await;
    }
    let port = site.reserve(&broken, 1).await[0];
    let holds = site.kube.get(&format!("{NAMESPACES}/akash-port-holds")).await.unwrap();
    until_seconds_after(&holds["metadata"]["creationTimestamp"], 1).await;
    operator.stop().await;

    for (bid, text) in [
        (&content, "$(HOME)"),
        (&escaped, "$$(AKASH_EXTERNAL_PORT_8776)"),
        (&mistyped, "$(AKASH_EXTERNAL_PORT_1)"),
    ] {
        kept.push((bid, deploy(&site, bid, &saying(text)).await));
    }
    let first = deploy(&site, &broken, &needy()).await;
    let operator = start().await;
    let_it_look().await;
    assert_eq!(uid(&site, &broken).await, first);
    assert!(!operator.process.log().contains("evict"));
    operator.stop().await;

    site.helm("upgrade", &["--set", "evictPods=true"]).await.ok();
    let operator = start().await;
    assert!(
        site.until_event(&broken, "PodEvicted").await.contains("without AKASH_EXTERNAL_PORT_8776")
    );
    assert!(
        environment(&site.until_pod(&broken, "web").await).contains(&format!("ADDRESS={port}"))
    );
    let_it_look().await;
    for (bid, before) in kept {
        assert_eq!(uid(&site, bid).await, before, "lease {}", bid.dseq);
    }
    assert_eq!(operator.metric(EVICTIONS).await, 1.0);
    site.check().await;
}

#[tokio::test]
async fn no_pod_is_evicted_while_the_webhook_is_down_and_none_twice_where_it_does_not_help() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.launch(&site).await.args(&["--eviction-pause", "100ms"]).start(&site).await;
    let bid = Bid::new(1);
    site.reserve(&bid, 1).await;
    let holds = site.kube.get(&format!("{NAMESPACES}/akash-port-holds")).await.unwrap();
    until_seconds_after(&holds["metadata"]["creationTimestamp"], 1).await;
    let aim = async |webhook: usize, port: u16| {
        let path = format!("/webhooks/{webhook}/clientConfig/service/port");
        site.kube
            .patch(CONFIG, &json!([{"op": "replace", "path": path, "value": port}]))
            .await
            .unwrap();
    };
    aim(1, 1).await;
    aim(0, 1).await;
    until("it is down", || async { when(site.webhook_answers().await, |answers| !answers) }).await;
    let first = deploy(&site, &bid, &needy()).await;
    let says_so = |log: &String| log.contains("the webhook does not answer");
    until("it has tried", || async { when(operator.process.log(), says_so) }).await;
    assert_eq!(uid(&site, &bid).await, first);

    // The webhook for pods stays down, which the operator cannot see.
    aim(0, 8443).await;
    site.until_event(&bid, "PodEvicted").await;
    let second = uid(&site, &bid).await;
    let_it_look().await;
    assert_ne!(second, first);
    assert_eq!((uid(&site, &bid).await, operator.metric(EVICTIONS).await), (second, 1.0));
    site.check().await;
}

#[tokio::test]
async fn a_pod_stays_while_its_node_is_cordoned_or_not_ready_and_the_condition_says_so() {
    let site = Site::with_chart(&[]).await;
    let (pods, bid) = (Pods::new(&site).await, Bid::new(1));
    let launch = pods.launch(&site).await.args(&["--eviction-pause", "100ms"]);
    let operator = launch.start(&site).await;
    site.reserve(&bid, 1).await;
    let holds = site.kube.get(&format!("{NAMESPACES}/akash-port-holds")).await.unwrap();
    until_seconds_after(&holds["metadata"]["creationTimestamp"], 1).await;
    operator.stop().await;

    let first = deploy(&site, &bid, &needy()).await;
    let node = json!({"metadata": {"name": "worker"}, "spec": {"unschedulable": true}});
    site.kube.post("/api/v1/nodes", &node).await.unwrap();
    let name = site.until_pod(&bid, "web").await["metadata"]["name"].take();
    let binding = json!({"metadata": {"name": name}, "target": {"name": "worker"}});
    site.kube.post(&format!("{}/bindings", bid.namespace_path()), &binding).await.unwrap();

    let _operator = launch.start(&site).await;
    let ready = json!({"status": {"conditions": [{"type": "Ready", "status": "True"}]}});
    for (why, path, cure) in [
        ("its node is cordoned", "/api/v1/nodes/worker", json!({"spec": {"unschedulable": false}})),
        ("its node is not Ready", "/api/v1/nodes/worker/status", ready),
    ] {
        let says_so =
            |found: &Value| condition(found, "VariablesMissing").to_string().contains(why);
        site.until(&bid.reservation_path(), says_so).await;
        let pod = site.until_pod(&bid, "web").await["metadata"].take();
        assert_eq!((&pod["uid"], &pod["deletionTimestamp"]), (&first, &Value::Null));
        site.kube.patch(path, &cure).await.unwrap();
    }
    site.until_event(&bid, "PodEvicted").await;
    site.until(&bid.reservation_path(), |found| condition(found, "VariablesMissing").is_null())
        .await;
    site.check().await;
}
