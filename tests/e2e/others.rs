//! Other people's Services, which must neither take a promised port nor notice the operator.

use std::{cell::Cell, time::Duration};

use serde_json::json;

use crate::testbed::*;

async fn capacity(operator: &Operator) -> serde_json::Value {
    http_get(&format!("{}/capacity", operator.url())).await.body["available"].take()
}

#[tokio::test]
async fn a_hundred_leases_get_their_ports_beside_two_busy_neighbours() {
    let site = Site::start("30000-30004").await;
    let _operator = site.operator("30000-30004").with_webhooks().start(&site).await;
    let created = Cell::new(0);
    let neighbour = async |name: &str| {
        loop {
            let mut service = stranger("", &[0]);
            service["metadata"] = json!({"generateName": name});
            let reply = site.kube.post(STRANGERS, &service).await.expect("a port is free");
            assert_eq!((reply["metadata"].get("annotations"), node_ports(&reply).len()), (None, 1));
            let name = reply["metadata"]["name"].as_str().unwrap();
            site.kube.delete(&format!("{STRANGERS}/{name}")).await.unwrap();
            created.set(created.get() + 1);
        }
    };
    let leases = async {
        let apps = [app("web").tcp(81, 0)];
        for bid in (0..100).map(Bid::new) {
            let promised = site.reserve(&bid, 1).await;
            let service = site.provider.first_service(&bid, &apps).await;
            let born =
                site.kube.post(&bid.services_path(), &service).await.expect("no deploy fails");
            assert_eq!(node_ports(&born), promised, "lease {}", bid.dseq);
            // Closing it by its namespace would keep the port for 5 s.
            site.kube.delete(&bid.manifest_path()).await.unwrap();
            site.kube.delete(&bid.service_path("web")).await.unwrap();
            site.decide(&bid, "Closed").await;
            site.until(&bid.reservation_path(), |found| found["status"]["phase"] == "Released")
                .await;
            site.kube.delete(&bid.namespace_path()).await.unwrap();
        }
    };
    tokio::select! { () = leases => {}, () = neighbour("left-") => {}, () = neighbour("right-") => {} }
    assert!(created.get() > 200, "the neighbours made only {} Services", created.get());
    site.check().await;
}

/// With a late watch, the operator cannot tell a write in flight from one whose Service has come
/// and gone.
#[tokio::test]
async fn two_creates_do_not_race_for_a_port_while_another_is_free_and_the_watch_is_late() {
    let site = Site::bare("30000-30004").await;
    // The operator waits for a part of this timeout, which has to be enough on a busy machine.
    let values = "portRange=30000-30004,webhookTimeoutSeconds.services=10";
    site.install_provider_and_chart(&["--set", values]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let other = Hook::after_ours(&site).await;
    let create = async |name: &str, count: usize| {
        site.kube.post(STRANGERS, &stranger(name, &vec![0; count])).await.map(drop)
    };
    let delete = async |name: &str| site.kube.delete(&format!("{STRANGERS}/{name}")).await.unwrap();

    // With no promise, the last resort is the apiserver's choice. With one, it is the operator's.
    for promised in [0, 1] {
        if promised > 0 {
            site.reserve(&Bid::new(1), 1).await;
        }
        proxy.stall_watches(Some("services"));
        let under_way = other.delay("slow", Duration::from_secs(1));
        let slow = async {
            let created = create("slow", 4 - promised).await;
            proxy.heal();
            created
        };
        let late = async {
            under_way.notified().await;
            create("brief", 1).await.unwrap();
            delete("brief").await;
            create("late", 1).await
        };
        let (slow, late) = tokio::join!(slow, late);
        assert!(slow.is_ok() && late.is_ok(), "{promised} promised: {slow:?}, {late:?}");

        until("all ports are taken", || async {
            when(capacity(&operator).await, |free| free == 0)
        })
        .await;
        tokio::join!(delete("slow"), delete("late"));
        let are_free = |free: &serde_json::Value| *free == 5 - promised;
        until("the ports are free", || async { when(capacity(&operator).await, are_free) }).await;
    }
    site.check().await;
}

#[tokio::test]
async fn they_get_low_ports_first_the_lowest_band_last_and_never_a_promised_one() {
    let site = Site::start("30000-30029").await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator("30020-30029").with_webhooks().through(&proxy).start(&site).await;
    let bid = Bid::new(1);
    let apps = [app("web").tcp(81, 0)];
    assert_eq!(site.reserve(&bid, 2).await, [30028, 30029]);

    let mut taken = site.fill_range().await;
    assert!((30016..30022).contains(&taken[0]), "{taken:?}");
    [0..12, 12..28].into_iter().for_each(|part| taken[part].sort_unstable());
    assert_eq!(taken, Vec::from_iter((30016..30028).chain(30000..30016)));
    let refusal = site.kube.post(STRANGERS, &stranger("late", &[0])).await.unwrap_err();
    assert!(refusal.code == 500 && refusal.message.contains("but for 2 promised"), "{refusal:?}");
    assert_eq!(operator.ask(&bid).await.ports(), [30028, 30029]);

    // A port that has come free is theirs at once, whatever the operator's watch has shown.
    proxy.stall_watches(Some("services"));
    let filler = site.kube.list(STRANGERS).await.remove(0);
    let name = filler["metadata"]["name"].as_str().unwrap();
    site.kube.delete(&format!("{STRANGERS}/{name}")).await.unwrap();
    // It does not wait for a lease's write either.
    let other = Hook::after_ours(&site).await;
    let under_way = other.delay("web-np", Duration::from_secs(2));
    let late = async {
        under_way.notified().await;
        let born = site.kube.post(STRANGERS, &stranger("late", &[0])).await.unwrap();
        assert_eq!(site.kube.find(&bid.service_path("web")).await.unwrap(), None);
        born
    };
    let (deployed, late) = tokio::join!(site.provider.deploy(&bid, &apps), late);
    assert_eq!((deployed.unwrap().ports(), node_ports(&late)), (vec![30028], node_ports(&filler)));
    proxy.heal();
    site.check().await;
}

#[tokio::test]
async fn a_named_port_is_taken_from_an_open_bid_and_never_from_a_lease() {
    let site = Site::start("30000-30999").await;
    let operator = site.operator("30000-30009").with_webhooks().start(&site).await;
    let [open, won] = [1, 2].map(Bid::new);
    let told = site.reserve(&open, 2).await;
    let kept = site.reserve(&won, 1).await;
    site.decide(&won, "Won").await;
    site.until_reason(&won, "Allocated").await;

    let mut balancer = stranger("named", &[0]);
    balancer["spec"]["type"] = json!("LoadBalancer");
    balancer["spec"]["externalTrafficPolicy"] = json!("Local");
    balancer["spec"]["healthCheckNodePort"] = json!(kept[0]);
    let dry_run = format!("{STRANGERS}?dryRun=All");
    let named = stranger("named", &kept);
    for (path, service) in [(STRANGERS, &named), (&dry_run, &named), (STRANGERS, &balancer)] {
        let refusal = site.kube.post(path, service).await.unwrap_err();
        assert!(refusal.code == 422 && refusal.message.contains(&won.namespace()), "{refusal:?}");
    }

    site.kube.post(&dry_run, &stranger("named", &told[..1])).await.unwrap();
    assert_eq!(operator.ask(&open).await.ports(), told);
    site.kube.post(STRANGERS, &stranger("named", &told[..1])).await.unwrap();
    let note = site.until_event(&open, "PortLost").await;
    let now = operator.until_answer(&open, 200).await.ports();
    assert_eq!((note, now[1]), (format!("Port {} was replaced by {}.", told[0], now[0]), told[1]));
    site.check().await;
}

#[tokio::test]
async fn an_admin_can_leave_one_or_all_of_them_to_the_apiserver() {
    let site = Site::bare("30000-30001").await;
    site.install_provider_and_chart(&["--set", "portRange=30000-30001"]).await;
    let pods = Pods::new(&site).await;
    let bid = Bid::new(1);
    let operator = pods.start(&site).await;
    site.reserve(&bid, 2).await;

    let mut service = stranger("plain", &[0]);
    assert_eq!(site.kube.post(STRANGERS, &service).await.unwrap_err().code, 500);
    service["metadata"]["annotations"] = json!({"ports.akash.network/fill": "false"});
    site.kube.post(STRANGERS, &service).await.unwrap();
    site.until_event(&bid, "PortLost").await;
    site.kube.delete(&format!("{STRANGERS}/plain")).await.unwrap();
    site.until_reason(&bid, "Reserved").await;

    operator.stop().await;
    site.helm("upgrade", &["--reuse-values", "--set", "fillOtherServices=false"]).await.ok();
    let _operator = pods.start(&site).await;
    site.kube.post(STRANGERS, &stranger("plain", &[0])).await.unwrap();
    site.until_reason(&bid, "InsufficientPorts").await;
    site.check().await;
}

#[tokio::test]
async fn a_create_that_fails_again_and_again_costs_nobody_a_port() {
    let site = Site::start("30000-30019").await;
    let operator = site.operator("30000-30019").with_webhooks().start(&site).await;
    let [open, next, lease] = [1, 2, 3].map(Bid::new);
    let told = site.reserve(&open, 5).await;
    site.kube.post(STRANGERS, &stranger("exists", &[0])).await.unwrap();
    let fail = async |times| {
        for _ in 0..times {
            let refusal =
                site.kube.post(STRANGERS, &stranger("exists", &[0, 0])).await.unwrap_err();
            assert_eq!(refusal.code, 409, "{refusal:?}");
        }
    };
    fail(50).await;
    assert_eq!(capacity(&operator).await, 14);
    let meanwhile = async {
        site.reserve(&next, 4).await;
        site.provider.deploy(&lease, &spread(3, 1)).await.expect("no deploy fails");
        site.kube.post(STRANGERS, &stranger("other", &[0])).await.unwrap();
    };
    tokio::select! { () = meanwhile => {}, () = fail(usize::MAX) => {} }
    assert_eq!(operator.ask(&open).await.ports(), told);
    assert_eq!(operator.metric(r#"akash_ports_refusals_total{reason="Preempted"}"#).await, 0.0);
    site.check().await;
}

#[tokio::test]
async fn no_port_is_written_from_a_range_that_the_cluster_no_longer_has() {
    let mut site = Site::start("30000-30099").await;
    let proxy = Proxy::start(&site).await;
    // The start cannot learn the range, and says so.
    proxy.spoil(|call| if call.path == HOLDS { Fault::Refuse(500) } else { Fault::None });
    let operator = site.operator("30000-30099").with_webhooks().through(&proxy).start(&site).await;
    assert_eq!(operator.admin("/state").await.body["clusterRange"], json!(null));
    assert!(operator.process.log().contains("no port is filled in"));
    proxy.heal();
    operator.until_state("it knows it", |state| state["clusterRange"] == "30000-30099").await;
    let bid = Bid::new(1);
    let apps = [app("web").tcp(81, 0)];
    assert_eq!(site.reserve(&bid, 1).await, [30099]);

    site.plane.as_mut().unwrap().settings.range = "30000-30009".into();
    site.plane.as_ref().unwrap().restart_apiserver().await;
    assert_eq!(site.until_event(&bid, "PortLost").await, "Port 30099 was replaced by 30009.");
    site.until_webhook_answers().await;
    assert_eq!(site.fill_range().await.len(), 9);
    assert_eq!(site.provider.deploy(&bid, &apps).await.unwrap().ports(), [30009]);
    site.until_finding("RangeOutsideCluster").await;
    operator.stop().await;
    let _operator = site.operator("30000-30009").with_webhooks().start(&site).await;
    site.check().await;
}

#[tokio::test]
async fn a_port_that_a_write_was_given_is_not_promised_while_the_apiserver_is_too_slow_to_ask() {
    let site = Site::start("30000-30001").await;
    let proxy = Proxy::start(&site).await;
    let bid = Bid::new(1);
    let operator = site.operator("30000-30001").with_webhooks().through(&proxy).start(&site).await;
    operator.until_leading().await;
    proxy.stall_watches(Some("services"));
    site.kube.post(STRANGERS, &stranger("unseen", &[0])).await.unwrap();

    proxy.spoil(|call| if call.is_dry_run() { Fault::DelayReply } else { Fault::None });
    proxy.take_calls();
    site.request(&bid, 2, None).await;
    let asked = std::cell::Cell::new(0);
    until("it has asked twice", || async {
        asked.set(asked.get() + proxy.take_calls().into_iter().filter(Call::is_dry_run).count());
        let promised = ports(&site.kube.get(&bid.reservation_path()).await.unwrap());
        assert!(promised.is_empty(), "{promised:?}");
        when(asked.get(), |asked| *asked >= 2)
    })
    .await;
}
