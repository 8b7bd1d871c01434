//! What open bids are promised never stands in the way of a lease that is paid for.

use serde_json::{Value, json};

use crate::testbed::*;

async fn phases(site: &Site, bids: &[Bid]) -> Vec<Value> {
    let phase = async |bid: &Bid| {
        site.kube.get(&bid.reservation_path()).await.unwrap()["status"]["phase"].take()
    };
    futures::future::join_all(bids.iter().map(phase)).await
}

/// What the provider makes for a leased IP.
pub fn leased_ip(port: u16) -> Value {
    json!({
        "metadata": {"name": format!("web-ip-{port}-tcp"), "labels": {"akash.network/service-target": "metal-lb"}},
        "spec": {"type": "LoadBalancer", "ports": [{"port": port}]},
    })
}

#[tokio::test]
async fn a_deploy_in_a_full_range_takes_its_ports_from_the_newest_open_bids() {
    let site = Site::start("30000-30041").await;
    let operator = site.operator("30002-30041").with_webhooks().start(&site).await;
    let bids = Vec::from_iter((0..40).map(Bid::new));
    let mut told = Vec::new();
    for bid in &bids {
        told.extend(site.reserve(bid, 1).await);
    }
    site.decide(&bids[39], "Won").await;
    site.until_reason(&bids[39], "Allocated").await;
    let until_pending = async |expected: &[usize]| {
        let pending = || async {
            let pending = (0..).zip(phases(&site, &bids).await).filter(|(_, p)| p == "Pending");
            when(Vec::from_iter(pending.map(|(n, _)| n)), |pending| pending == expected)
        };
        until("those bids have given way", pending).await;
    };

    let lease = Bid::new(100);
    let mut born = site.provider.deploy(&lease, &spread(3, 1)).await.unwrap().ports();
    born.sort_unstable();
    assert_eq!(born, [30000, 30001, told[38]]);
    until_pending(&[38]).await;
    assert!(site.until_event(&bids[38], "Preempted").await.contains(&told[38].to_string()));
    operator.until_refusal(&bids[38], 503, "Preempted").await;

    let balancer = site.kube.post(&lease.services_path(), &leased_ip(443)).await.unwrap();
    assert_eq!(node_ports(&balancer), [told[37]]);
    until_pending(&[37, 38]).await;

    // Its own port is not enough for it. Nobody gives way to a Service that is no lease's.
    let born = site.provider.deploy(&bids[0], &spread(2, 1)).await.unwrap().ports();
    assert_eq!(born, [told[0], told[36]]);
    let refusal = site.kube.post(STRANGERS, &stranger("foreign", &[0])).await.unwrap_err();
    assert!(refusal.message.contains("range is full"), "{refusal:?}");
    // Nor to one that all the open bids together could not help.
    let refusal = site.provider.deploy(&Bid::new(101), &spread(36, 1)).await.unwrap_err();
    assert!(refusal.message.contains("range is full"), "{refusal:?}");
    until_pending(&[36, 37, 38]).await;
    assert_eq!(operator.metric(r#"akash_ports_refusals_total{reason="Preempted"}"#).await, 3.0);

    site.provider.close(&lease).await.unwrap();
    let again = site.until_reason(&bids[36], "Reserved").await;
    assert_eq!(condition(&again, "Preempted")["status"], "True");
    assert_eq!(condition(&again, "PromiseBroken"), &Value::Null);
    site.check().await;
}

#[tokio::test]
async fn no_write_and_no_promise_counts_on_ports_that_the_apiserver_leaked() {
    let site = Site::start("30000-30008").await;
    let operator = site.operator("30000-30008").with_webhooks().start(&site).await;
    let [older, newer, lease] = [1, 2, 3].map(Bid::new);
    site.leak(&[30000, 30001, 30008]).await;
    assert_eq!(site.reserve(&older, 2).await, [30005, 30006]);
    let told = site.reserve(&newer, 3).await;
    assert_eq!(site.fill_range().await, [30007]);

    let born = site.provider.deploy(&lease, &spread(1, 1)).await.unwrap().ports();
    assert!(told.contains(&born[0]), "{born:?}");
    site.until_event(&newer, "Preempted").await;
    assert_eq!(operator.ask(&older).await.ports(), [30005, 30006]);
}

#[tokio::test]
async fn open_bids_give_way_also_if_the_apiserver_fails_every_dry_run() {
    let site = Site::start("30000-30002").await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator("30001-30002").with_webhooks().through(&proxy).start(&site).await;
    let [open, lease] = [1, 2].map(Bid::new);
    site.reserve(&open, 2).await;
    let is_asking = |call: &Call| call.method == "POST" && call.is_dry_run();
    proxy.spoil(move |call| if is_asking(call) { Fault::Refuse(500) } else { Fault::None });

    site.provider.deploy(&lease, &spread(2, 1)).await.unwrap();
    site.until_event(&open, "Preempted").await;
    assert!(proxy.take_calls().iter().any(is_asking));
    site.check().await;
}

#[tokio::test]
async fn a_lease_is_not_given_the_port_of_a_write_whose_end_nothing_has_shown() {
    // The port is the last that is free, or else has been promised to the lease meanwhile.
    for is_promised in [false, true] {
        let site = Site::start("30000-30001").await;
        let proxy = Proxy::start(&site).await;
        let launch = site.operator("30000-30001").with_webhooks().through(&proxy);
        let _operator = launch.start(&site).await;
        let [older, newer, unknown] = [1, 2, 3].map(Bid::new);
        let told = site.reserve(&older, 1).await;

        // Another webhook keeps the write waiting until the operator assumes that it has failed.
        let hook = Hook::after_ours(&site).await;
        let gate = hook.hold("unseen");
        proxy.stall_watches(Some("services"));
        let meanwhile = async {
            gate.wait().await;
            let promised = site.reserve(&newer, 1).await;
            gate.wait().await;
            promised
        };
        let service = stranger("unseen", &[0]);
        let (unseen, promised) = tokio::join!(site.kube.post(STRANGERS, &service), meanwhile);
        assert_eq!(promised, node_ports(&unseen.unwrap()));

        let is_asking = |call: &Call| call.method == "POST" && call.is_dry_run();
        proxy.spoil(move |call| if is_asking(call) { Fault::Hang } else { Fault::None });
        let lease = if is_promised { &newer } else { &unknown };
        assert_eq!(site.provider.deploy(lease, &spread(1, 1)).await.unwrap().ports(), told);
    }
}

#[tokio::test]
async fn a_lease_whose_manifest_is_overdue_counts_as_an_open_bid() {
    let site = Site::start("30000-30005").await;
    let node = Node::start().await;
    let flags = ["--manifest-ttl", "2s", "--owner-port-limit", "4", "--open-bid-share", "100"];
    let operator = site
        .operator("30000-30005")
        .with_webhooks()
        .following(&node)
        .args(&flags)
        .start(&site)
        .await;
    operator.until_caught_up(&node).await;
    let [idle, next, lease] = [1, 2, 3].map(Bid::new);
    node.bid(&idle, 4);
    node.lease(&idle);
    let promised = ports(&site.until_reason(&idle, "Allocated").await);
    site.until_event(&idle, "ManifestOverdue").await;

    let operator = operator.restart(&site).await;
    operator.until_caught_up(&node).await;
    node.bid(&next, 1);
    site.until_reason(&next, "OwnerLimit").await;
    assert_eq!(operator.ask(&idle).await.ports(), promised);
    site.provider.deploy(&lease, &spread(3, 1)).await.unwrap();
    site.until_reason(&idle, "Preempted").await;
    assert!(
        site.until_pod(&lease, "s000").await["metadata"]["labels"]["ports.akash.network/variables"]
            .is_string()
    );

    // Its manifest makes it a paid lease again.
    site.until_reason(&next, "Reserved").await;
    site.provider.deploy(&idle, &spread(3, 1)).await.unwrap();
    site.until_reason(&next, "Preempted").await;
    let reservation = site.until_reason(&idle, "Allocated").await;
    assert_eq!(condition(&reservation, "ManifestAwaited"), &Value::Null);
    site.check().await;
}

#[tokio::test]
async fn a_manifest_that_outlives_its_namespace_gives_its_ports_up_unless_the_lease_is_live() {
    let site = Site::start("30000-30999").await;
    let node = Node::start().await;
    let launch = site.operator("30000-30009").with_webhooks().following(&node);
    let operator = launch.args(&["--abandon-after", "3s"]).start(&site).await;
    operator.until_caught_up(&node).await;
    let [live, left] = [1, 2].map(Bid::new);
    node.bid(&live, 2);
    node.lease(&live);
    site.until_reason(&live, "Allocated").await;
    let promised = site.reserve(&left, 2).await;
    let kept = site.provider.deploy(&live, &bew_and_web()).await.unwrap().ports();
    site.provider.deploy(&left, &bew_and_web()).await.unwrap();
    for bid in [&live, &left] {
        site.kube.delete(&bid.namespace_path()).await.unwrap();
    }

    site.until_event(&left, "NamespaceGone").await;
    let released = site.until_reason(&left, "LeaseAbandoned").await;
    site.until_gone(&live.namespace_path()).await;
    until_seconds_after(&released["status"]["releasedAt"], 2).await;
    site.until_allocated(&live, &kept).await;
    assert_eq!(site.provider.deploy(&left, &bew_and_web()).await.unwrap().ports(), promised);
    site.until_allocated(&left, &promised).await;
    site.check().await;
}

#[tokio::test]
async fn deploys_that_come_together_do_not_count_on_the_same_free_ports() {
    let site = Site::start("30000-30139").await;
    let _operator = site.operator("30100-30139").with_webhooks().start(&site).await;
    for bid in (0..4).map(Bid::new) {
        site.reserve(&bid, 10).await;
    }
    let mut creates = Vec::new();
    for bid in (10..14).map(Bid::new) {
        creates
            .push((bid.services_path(), site.provider.first_service(&bid, &spread(30, 1)).await));
    }
    let created = creates.iter().map(|(path, service)| site.kube.post(path, service));
    futures::future::try_join_all(created).await.expect("no deploy fails");
    site.until_reason(&Bid::new(2), "Preempted").await;
    site.until_reason(&Bid::new(1), "Reserved").await;
    site.check().await;
}
