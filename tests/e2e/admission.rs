//! A lease's Services at admission. Ports are read from the reply to the provider's own write.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-30999";
const OURS: &str = "30000-30019";

#[tokio::test]
async fn services_are_born_with_their_ports_in_a_range_that_is_otherwise_full() {
    let site = Site::start("30000-30009").await;
    let _operator = site.operator("30000-30009").with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 3).await;
    assert_eq!(site.fill_range().await.len(), 7);

    assert_eq!(site.provider.deploy(&bid, &bew_and_web()).await.unwrap().ports(), promised[..2]);
    // A port that an update adds takes the spare.
    let more = [app("bew").tcp(22, 0).tcp(80, 8080), app("web").tcp(80, 8081)];
    assert_eq!(site.provider.deploy(&bid, &more).await.unwrap().ports(), [30009, 30007, 30008]);
    site.check().await;
}

#[tokio::test]
async fn services_get_their_ports_before_any_watch_has_shown_the_lease() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator(OURS).with_webhooks().through(&proxy).start(&site).await;
    let [reserved, unreserved, too_few] = [1, 2, 3].map(Bid::new);
    let two = site.reserve(&reserved, 2).await;
    let one = site.reserve(&too_few, 1).await;

    proxy.stall_watches(Some("/"));
    let deploy = async |bid, apps: &[App]| {
        let ports = site.provider.deploy(bid, apps).await.unwrap().ports();
        assert!(ports.iter().all(|port| *port < 30020), "{ports:?}");
        ports
    };
    assert_eq!(deploy(&reserved, &bew_and_web()).await, two);
    assert_eq!(deploy(&too_few, &bew_and_web()).await[..1], one);
    let born = deploy(&unreserved, &bew_and_web()).await;
    let update = [app("bew").tcp(80, 9090), app("web").tcp(22, 0).tcp(80, 8081)];
    let updated = deploy(&reserved, &update).await;
    assert_eq!([updated[0], updated[2]], two[..]);

    proxy.heal();
    site.until_allocated(&unreserved, &born).await;
    site.check().await;
}

#[tokio::test]
async fn ports_stick_through_updates_and_deletions() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    site.reserve(&bid, 2).await;
    let deploy = async |app: App| site.provider.deploy(&bid, &[app]).await.unwrap().ports();
    let updates: [(&str, App, &[u16]); 6] = [
        ("first", app("web").tcp(81, 0).tcp(82, 0), &[30018, 30019]),
        ("`as` swapped", app("web").tcp(81, 82).tcp(82, 81), &[30018, 30019]),
        ("container port changed", app("web").tcp(99, 82).tcp(82, 81), &[30019, 30018]),
        ("index shifted", app("web").local(1).tcp(99, 82).tcp(82, 81), &[30019, 30018]),
        ("dropped", app("web").tcp(99, 82), &[30018]),
        ("added", app("web").tcp(99, 82).udp(7, 0), &[30019, 30018]),
    ];
    for (name, app, expected) in updates {
        assert_eq!(deploy(app).await, expected, "{name}");
    }

    let last = || app("web").tcp(99, 82).udp(7, 0);
    site.kube.delete(&bid.service_path("web")).await.unwrap();
    assert_eq!(deploy(last()).await, [30019, 30018]);
    site.kube.delete(&bid.namespace_path()).await.unwrap();
    site.until_gone(&bid.namespace_path()).await;
    let _operator = operator.restart(&site).await;
    assert_eq!(deploy(last()).await, [30019, 30018]);

    let reservation = site.until_allocated(&bid, &[30019, 30018]).await;
    assert_eq!(condition(&reservation, "PromiseBroken"), &Value::Null);
    site.check().await;
}

#[tokio::test]
async fn a_second_protocol_is_put_back_at_creation_and_kept_without_any_write_of_ours() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let [older, bid, opted_out] = [1, 2, 3].map(Bid::new);
    let apps = [app("p2p").tcp(4001, 0).udp(4001, 0)];
    site.provider.deploy(&older, &apps).await.unwrap();
    let operator = site.operator(OURS).with_webhooks().through(&proxy).start(&site).await;

    site.reserve(&bid, 2).await;
    let created = site.provider.deploy(&bid, &apps).await.unwrap().0["p2p"].clone();
    let entry = |name, protocol| json!({"name": name, "port": 4001, "targetPort": 4001, "protocol": protocol, "nodePort": 30018});
    assert_eq!(created["spec"]["ports"], json!([entry("0-4001", "TCP"), entry("1-4001", "UDP")]));
    site.until_pod(&bid, "p2p").await;
    site.until_allocated(&bid, &[30018, 30019]).await;
    site.until_event(&older, "PodWithoutVariables").await;
    site.check().await;

    proxy.take_calls();
    for _ in 0..100 {
        let updated = site.provider.deploy(&bid, &apps).await.unwrap();
        assert_eq!(updated.0["p2p"]["spec"], created["spec"]);
    }
    let writes = proxy
        .take_calls()
        .into_iter()
        .filter(|call| call.is_write() && !call.path.ends_with("/events"));
    assert_eq!(writes.count(), 0);

    let moved = [app("p2p").local(1).tcp(4001, 5001).udp(4001, 5001)];
    assert_eq!(site.provider.deploy(&bid, &moved).await.unwrap().ports(), [30018, 30018]);
    assert_eq!(site.provider.deploy(&older, &moved).await.unwrap().ports().len(), 1);

    let _operator = operator.kill().args(&["--no-protocol-pairs"]).start(&site).await;
    assert_eq!(site.provider.deploy(&opted_out, &apps).await.unwrap().ports().len(), 1);
    site.check().await;
}

#[tokio::test]
async fn a_dry_run_and_writes_that_are_bound_to_fail_change_nothing() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let apps = [app("web").tcp(81, 0)];
    site.reserve(&bid, 2).await;
    let service = site.provider.first_service(&bid, &apps).await;

    let dry =
        site.kube.post(&format!("{}?dryRun=All", bid.services_path()), &service).await.unwrap();
    assert_eq!(dry["metadata"]["annotations"]["ports.akash.network/ports"], "30018");
    assert_eq!(node_ports(&dry), [30018]);

    let mut stale = site.kube.post(&bid.services_path(), &service).await.unwrap();
    assert_eq!(stale["metadata"]["annotations"].get("ports.akash.network/ports"), None);
    assert_eq!(site.kube.post(&bid.services_path(), &service).await.unwrap_err().code, 409);
    site.kube
        .patch(&bid.service_path("web"), &json!({"metadata": {"labels": {"a": "b"}}}))
        .await
        .unwrap();
    let more = site.provider.first_service(&bid, &[app("web").tcp(81, 0).tcp(82, 0)]).await;
    update_service(&mut stale, &more);
    assert_eq!(site.kube.put(&bid.service_path("web"), &stale).await.unwrap_err().code, 409);
    assert_eq!(node_ports(&site.kube.get(&bid.service_path("web")).await.unwrap()), [30018]);
    site.until_allocated(&bid, &[30018, 30019]).await;
    site.check().await;
}

#[tokio::test]
async fn a_create_that_fails_after_our_answer_gets_its_ports_at_the_next_try() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let other = Hook::after_ours(&site).await;
    other.judge(|_| async { false });
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 2).await;
    let service = site.provider.first_service(&bid, &bew_and_web()).await;
    let refusal = site.kube.post(&bid.services_path(), &service).await.unwrap_err();
    assert!(refusal.message.contains("denied"), "{refusal:?}");
    other.judge(|_| async { true });
    assert_eq!(site.provider.deploy(&bid, &bew_and_web()).await.unwrap().ports(), promised);
    site.check().await;
}

#[tokio::test]
async fn under_a_quota_with_no_room_for_a_second_protocol_a_lease_deploys_without_it() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let apps = [app("p2p").tcp(4001, 0).udp(4001, 0)];
    for (most, bid) in [1, 2].map(|most| (most, Bid::new(most as u64))) {
        let port = site.reserve(&bid, 2).await[0];
        site.provider.begin(&bid, &apps).await;
        let path = bid.namespace_path();
        let hard = json!({"services.nodeports": most});
        let quota = json!({"metadata": {"name": "ports"}, "spec": {"hard": hard}});
        site.kube.post(&format!("{path}/resourcequotas"), &quota).await.unwrap();
        // What the quota controller would write.
        let status = json!({"status": {"hard": hard, "used": {"services.nodeports": 0}}});
        site.kube.patch(&format!("{path}/resourcequotas/ports/status"), &status).await.unwrap();

        assert_eq!(site.provider.deploy(&bid, &apps).await.unwrap().ports(), vec![port; most]);
        let variables = environment(&site.until_pod(&bid, "p2p").await).join(" ");
        assert_eq!(variables.contains("AKASH_EXTERNAL_PORT_4001_UDP"), most == 2);
    }
    assert!(site.until_event(&Bid::new(1), "PairRefused").await.contains("ResourceQuota"));
    site.check().await;
}

#[tokio::test]
async fn a_create_that_another_webhook_delays_succeeds_even_through_a_restart() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    let other = Hook::after_ours(&site).await;
    let delayed = other.delay("web-np", Duration::from_secs(3));
    let apps = [app("web").tcp(81, 0)];
    let [first, second] = [1, 2].map(Bid::new);
    site.reserve(&first, 1).await;
    assert_eq!(site.provider.deploy(&first, &apps).await.unwrap().ports(), [30019]);

    delayed.notified().await;
    site.reserve(&second, 1).await;
    let restart = async {
        delayed.notified().await;
        operator.restart(&site).await
    };
    let (deployed, _operator) = tokio::join!(site.provider.deploy(&second, &apps), restart);
    assert_eq!(deployed.unwrap().ports(), [30018]);
    site.check().await;
}

#[tokio::test]
async fn being_called_twice_is_harmless_and_only_what_is_needed_is_seen() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let webhooks =
        site.kube.get(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap()["webhooks"].take();
    site.kube
        .post(WEBHOOKS, &json!({"metadata": {"name": "again"}, "webhooks": webhooks}))
        .await
        .unwrap();
    let other = Hook::after_ours(&site).await;
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    other.judge(move |request| {
        let name = request["name"].as_str().unwrap_or_default();
        log.lock().unwrap().push(format!("{} {name}", request["kind"]["kind"].as_str().unwrap()));
        async { true }
    });

    let bid = Bid::new(1);
    let apps = [app("p2p").local(1).tcp(4001, 0).udp(4001, 0)];
    site.reserve(&bid, 2).await;
    assert_eq!(site.provider.deploy(&bid, &apps).await.unwrap().ports(), [30018, 30018]);
    let variables = environment(&site.until_pod(&bid, "p2p").await);
    assert_eq!(
        variables.iter().filter(|line| line.starts_with("AKASH_EXTERNAL_PORT_4001=")).count(),
        1
    );

    let mut pod = Parts { bid: &bid, app: &apps[0], version: "1" }.pod();
    pod["metadata"]["name"] = json!("elsewhere");
    site.kube.post("/api/v1/namespaces/default/pods", &pod).await.unwrap();
    site.kube.post(STRANGERS, &stranger("plain", &[0])).await.unwrap();
    site.kube
        .patch(&format!("{STRANGERS}/plain"), &json!({"metadata": {"labels": {"a": "b"}}}))
        .await
        .unwrap();
    let mut seen = seen.lock().unwrap().clone();
    seen.sort();
    assert_eq!(seen, ["Pod ", "Service p2p-np", "Service plain"]);
    site.check().await;
}

#[tokio::test]
async fn a_deploy_succeeds_when_the_operator_is_stalled_or_down_and_is_repaired_later() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator(OURS).with_webhooks().through(&proxy).start(&site).await;
    let (apps, [stalled, down]) = ([app("web").tcp(81, 0)], [1, 2].map(Bid::new));
    site.reserve(&stalled, 1).await;
    site.reserve(&down, 1).await;

    // With this policy the deploy fails, unless the webhook itself answers in time.
    let policy =
        |policy| json!([{"op": "replace", "path": "/webhooks/0/failurePolicy", "value": policy}]);
    let config = format!("{WEBHOOKS}/akash-port-operator");
    proxy.spoil(|call| if call.is_election() { Fault::None } else { Fault::Hang });
    proxy.stall_watches(Some("/"));
    site.kube.patch(&config, &policy("Fail")).await.unwrap();
    site.provider.deploy(&stalled, &apps).await.expect("the webhook answers in time");
    site.kube.patch(&config, &policy("Ignore")).await.unwrap();

    let launch = operator.kill();
    proxy.heal();
    let fails_open =
        || async { site.kube.post(&format!("{STRANGERS}?dryRun=All"), &stranger("x", &[0])).await };
    until("the policy is back", || async { fails_open().await.map_err(|error| error.message) })
        .await;
    assert_ne!(site.provider.deploy(&down, &apps).await.unwrap().ports(), [30018]);

    let _operator = launch.start(&site).await;
    site.until_ports(&stalled.service_path("web"), &[30019]).await;
    site.until_ports(&down.service_path("web"), &[30018]).await;
    site.check().await;
}

#[tokio::test]
async fn a_promised_port_that_was_taken_unseen_is_not_written_and_is_reported() {
    let site = Site::start("30000-30003").await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator("30000-30001").with_webhooks().through(&proxy).start(&site).await;
    let bid = Bid::new(1);
    let apps = [app("web").tcp(81, 0).tcp(82, 0)];
    site.reserve(&bid, 2).await;

    proxy.stall_watches(Some("services"));
    site.steal(&[30000, 30002]).await;
    assert_eq!(site.provider.deploy(&bid, &apps).await.unwrap().ports(), [30003, 30001]);
    proxy.heal();
    assert!(site.until_event(&bid, "PortLost").await.contains("Port 30000 was"));
    site.check().await;
}

#[tokio::test]
async fn a_lease_whose_manifest_is_not_found_gets_no_promised_port_of_another() {
    let site = Site::start("30000-30002").await;
    let launch = site.operator("30000-30002").args(&["--manifest-namespace", "elsewhere"]);
    let _operator = launch.with_webhooks().start(&site).await;
    assert_eq!(site.reserve(&Bid::new(1), 2).await, [30001, 30002]);
    assert_eq!(site.provider.deploy(&Bid::new(2), &spread(1, 1)).await.unwrap().ports(), [30000]);
}
