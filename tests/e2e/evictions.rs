//! Pods that were made without their variables. A drain is tested on the real node.

use serde_json::{Value, json};

use crate::testbed::*;

const CONFIG: &str =
    "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/akash-port-operator";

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

/// Promises the bid one port, and leaves no replica running, so that its pods miss the webhook.
async fn reserve_and_stop(site: &Site, pods: &Pods, bid: &Bid) -> u16 {
    let operator = pods.start(site).await;
    let port = site.reserve(bid, 1).await[0];
    site.until_after_the_install().await;
    operator.stop().await;
    port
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
    let start = async || pods.start(&site).await;
    let operator = start().await;
    for bid in [&content, &escaped, &mistyped] {
        site.reserve(bid, 1).await;
    }
    let port = site.reserve(&broken, 1).await[0];
    site.until_after_the_install().await;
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
    site.until_pod_stays(&broken, "has turned evictions off").await;
    assert_eq!(uid(&site, &broken).await, first);
    operator.stop().await;

    site.helm("upgrade", &["--set", "evictPods=true"]).await.ok();
    let operator = start().await;
    assert!(
        site.until_event(&broken, "PodEvicted").await.contains("without AKASH_EXTERNAL_PORT_8776")
    );
    assert!(
        environment(&site.until_pod(&broken, "web").await).contains(&format!("ADDRESS={port}"))
    );
    let_the_leader_look().await;
    for (bid, before) in kept {
        assert_eq!(uid(&site, bid).await, before, "lease {}", bid.dseq);
    }
    assert_eq!(operator.metric(EVICTIONS).await, 1.0);
    site.check().await;
}

#[tokio::test]
async fn no_pod_is_evicted_while_the_webhook_is_down_and_an_eviction_that_did_not_help_pauses() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let port = site.reserve(&bid, 1).await[0];
    site.until_after_the_install().await;
    let aim = async |webhook: usize, port: u16| {
        let path = format!("/webhooks/{webhook}/clientConfig/service/port");
        let patch = json!([{"op": "replace", "path": path, "value": port}]);
        site.kube.patch(CONFIG, &patch).await.unwrap();
    };
    let [services, pods, pods_again] = [0, 1, 2];
    let second_call = json!([{"op": "remove", "path": "/webhooks/1"}]);
    site.kube.patch(&format!("{WEBHOOKS}/zzz-akash-port-operator"), &second_call).await.unwrap();
    for webhook in [pods_again, pods, services] {
        aim(webhook, 1).await;
    }
    site.until_finding("WebhookDown").await;
    let first = deploy(&site, &bid, &needy()).await;
    site.until_pod_stays(&bid, "webhook does not answer").await;
    assert!(site.until_told(&bid, "web", "PodWithoutVariables").await.contains("webhook"));
    assert_eq!(uid(&site, &bid).await, first);

    // The webhook for pods stays down, which the operator cannot see.
    aim(services, 8443).await;
    site.until_pod_stays(&bid, "the last eviction did not help").await;
    assert_ne!(uid(&site, &bid).await, first);

    aim(pods, 8443).await;
    site.until_variable(&bid, "web", "ADDRESS", port).await;
    site.helm("upgrade", &[]).await.ok();
    site.check().await;
}

#[tokio::test]
async fn a_pod_stays_while_its_successor_could_not_run_on_its_node_and_the_condition_says_so() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let bid = Bid::new(1);
    let port = reserve_and_stop(&site, &pods, &bid).await;

    let [app] = needy();
    let version = site.provider.begin(&bid, &needy()).await;
    let parts = Parts { bid: &bid, app: &app, version: &version };
    // The provider's pods require its label.
    let required = json!({"key": "akash.network", "operator": "In", "values": ["true"]});
    let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [required]}]});
    let mut workload = parts.workload();
    workload["spec"]["template"]["spec"]["affinity"] =
        json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}});
    let workloads = format!("/apis/apps/v1/namespaces/{}/deployments", bid.namespace());
    site.kube.post(&workloads, &workload).await.unwrap();
    site.kube.post(&bid.services_path(), &parts.service(true)).await.unwrap();
    let first = site.until_pod(&bid, "web").await;
    let taints = json!([{"key": "maintenance", "effect": "NoSchedule"}]);
    let node = site.add_worker(json!({"unschedulable": true, "taints": taints}), "192.0.2.1").await;
    let status = format!("{node}/status");
    let ready = |truth| json!({"status": {"conditions": [{"type": "Ready", "status": truth}]}});
    site.kube.patch(&status, &ready("False")).await.unwrap();
    site.bind_to_worker(&bid, &first).await;

    let _operator = pods.start(&site).await;
    for (why, path, cure) in [
        ("its node is cordoned", node, json!({"spec": {"unschedulable": false}})),
        ("its node is not Ready", &status, ready("True")),
        ("its node has a taint", node, json!({"spec": {"taints": null}})),
        (
            "its node lacks a label",
            node,
            json!({"metadata": {"labels": {"akash.network": "true"}}}),
        ),
    ] {
        site.until_pod_stays(&bid, why).await;
        assert!(site.still_has(&bid, &first).await, "{why}");
        site.kube.patch(path, &cure).await.unwrap();
    }
    site.until_variable(&bid, "web", "ADDRESS", port).await;
    site.until(&bid.reservation_path(), |found| condition(found, "VariablesMissing").is_null())
        .await;
    site.check().await;
}

#[tokio::test]
async fn each_miss_of_the_webhook_is_mended_and_a_pod_that_has_ended_is_left_alone() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let mut operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let port = site.reserve(&bid, 1).await[0];
    deploy(&site, &bid, &needy()).await;
    site.until_after_the_install().await;

    // A short pause leaves it the leader, with all that it remembers.
    for _ in 0..2 {
        operator.process.signal("STOP");
        let missed = site.remake_pod(&bid, "web").await;
        operator.process.signal("CONT");
        assert_eq!(variable(&missed, "AKASH_EXTERNAL_PORT_8776"), None);
        site.until_variable(&bid, "web", "ADDRESS", port).await;
    }

    operator.stop().await;
    let ended = site.remake_pod(&bid, "web").await;
    let failed = json!({"status": {"phase": "Failed"}});
    site.kube.patch(&format!("{}/status", bid.pod_path(&ended)), &failed).await.unwrap();
    site.until_only_pod(&bid, "web", |_| true).await;
    operator = pods.start(&site).await;
    site.until_variable(&bid, "web", "ADDRESS", port).await;
    let_the_leader_look().await;
    assert!(site.still_has(&bid, &ended).await);
    assert_eq!(operator.metric(EVICTIONS).await, 1.0);
    site.check().await;
}

/// After an apiserver restart, the controller manager can create a pod before its watch of pods is
/// back. If that pod is gone by then, the ReplicaSet goes on waiting for it, and makes no successor.
#[tokio::test]
async fn a_new_pod_is_not_evicted_before_its_replica_set_has_counted_it() {
    let site = Site::with_chart(&[]).await;
    let plane = site.plane.as_ref().unwrap();
    let pods = Pods::new(&site).await;
    let bid = Bid::new(1);
    let port = reserve_and_stop(&site, &pods, &bid).await;
    let first = deploy(&site, &bid, &needy()).await;
    let replica_sets = format!("/apis/apps/v1/namespaces/{}/replicasets", bid.namespace());
    let name = site.kube.list(&replica_sets).await[0]["metadata"]["name"].take();
    let replica_set = format!("{replica_sets}/{}", name.as_str().unwrap());
    site.until(&replica_set, |found| found["status"]["replicas"] == 1).await;

    plane.signal_controller_manager("STOP");
    let unseen = json!({"status": {"replicas": 0, "fullyLabeledReplicas": 0}});
    site.kube.patch(&format!("{replica_set}/status"), &unseen).await.unwrap();
    let operator = pods.start(&site).await;
    operator.until_leading().await;
    let_the_leader_look().await;
    assert_eq!(operator.metric(EVICTIONS).await, 0.0);
    assert_eq!(uid(&site, &bid).await, first);

    plane.signal_controller_manager("CONT");
    site.until_event(&bid, "PodEvicted").await;
    let successor = site.until_pod(&bid, "web").await;
    assert!(environment(&successor).contains(&format!("ADDRESS={port}")));
    site.check().await;
}
