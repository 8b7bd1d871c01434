//! From a bid to its ports, and back, before any lease is deployed.

use serde_json::json;

use crate::testbed::*;

#[tokio::test]
async fn every_kind_of_node_port_counts_as_taken() {
    let site = Site::start("30000-30009").await;
    let proxy = Proxy::start(&site).await;
    let mut balancer = stranger("balancer", &[30009]);
    balancer["spec"]["type"] = json!("LoadBalancer");
    balancer["spec"]["externalTrafficPolicy"] = json!("Local");
    balancer["spec"]["healthCheckNodePort"] = json!(30008);
    site.kube.post(STRANGERS, &balancer).await.unwrap();
    site.kube.post(STRANGERS, &stranger("plain", &[30006])).await.unwrap();
    let _operator = site.operator("30000-30009").through(&proxy).start(&site).await;

    proxy.take_calls();
    assert_eq!(site.reserve(&Bid::new(1), 2).await, [30004, 30005]);
    let attempts = proxy.take_calls().into_iter().filter(|call| call.path == HOLDS);
    assert_eq!(attempts.count(), 1, "no taken port is even tried");

    // A port that was taken unseen is refused by the apiserver, and another is picked.
    proxy.stall_watches(Some("services"));
    site.kube.post(STRANGERS, &stranger("unseen", &[30007])).await.unwrap();
    assert_eq!(site.reserve(&Bid::new(2), 1).await, [30003]);
    site.check().await;
}

#[tokio::test]
async fn pending_bids_get_all_or_nothing_and_the_oldest_that_fits_goes_first() {
    let site = Site::start("30000-30009").await;
    let _operator = site.operator("30000-30003").start(&site).await;
    let [first, huge, older, newer] = [1, 2, 3, 4].map(Bid::new);
    site.reserve(&first, 3).await;
    for (bid, count) in [(&huge, 5), (&older, 3), (&newer, 3)] {
        site.request(bid, count, None).await;
        let pending = site.until_reason(bid, "InsufficientPorts").await;
        assert_eq!((&pending["status"]["phase"], ports(&pending)), (&json!("Pending"), vec![]));
    }

    site.decide(&first, "Closed").await;
    site.until_reason(&older, "Reserved").await;
    site.until_reason(&newer, "InsufficientPorts").await;

    // Deleting a reservation frees its ports and leaves no trace.
    site.kube.delete(&older.reservation_path()).await.unwrap();
    site.until_reason(&newer, "Reserved").await;
    site.check().await;
}

#[tokio::test]
async fn a_second_reservation_for_one_bid_gets_no_ports() {
    let site = Site::start("30000-30009").await;
    let operator = site.operator("30000-30009").start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 1).await;
    let mut second = bid.reservation(3);
    second["metadata"]["name"] = json!("0-second");
    site.kube.post(RESERVATIONS, &second).await.unwrap();

    let path = format!("{RESERVATIONS}/0-second");
    let second =
        site.until(&path, |found| condition(found, "Ready")["reason"] == "DuplicateBid").await;
    assert!(ports(&second).is_empty());
    assert!(condition(&second, "Ready")["message"].as_str().unwrap().contains(&bid.namespace()));

    let operator = operator.restart(&site).await;
    assert_eq!(operator.ask(&bid).await.ports(), promised);
    site.check().await;
}

#[tokio::test]
async fn ports_are_released_when_the_bid_closes_or_a_ttl_passes() {
    let site = Site::start("30000-30009").await;
    let launch = site.operator("30000-30003").args(&["--manifest-ttl", "3s"]);
    let _operator = launch.start(&site).await;
    let [closed, expired, won, pending, pending_closed] = [1, 2, 3, 4, 5].map(Bid::new);
    for bid in [&closed, &expired, &won] {
        site.reserve(bid, 1).await;
    }
    site.request(&pending, 9, Some(2)).await;
    site.request(&pending_closed, 9, None).await;

    site.decide(&won, "Won").await;
    let allocated =
        site.until(&won.reservation_path(), |r| r["status"]["leaseID"] == won.id()).await;
    assert_eq!(ports(&allocated), [30001]);
    site.until_event(&won, "Allocated").await;
    site.decide(&closed, "Closed").await;
    site.decide(&pending_closed, "Closed").await;
    site.edit_spec(&expired, json!({"ttlSeconds": 1})).await;

    let ends = [
        (&closed, "BidClosed"),
        (&pending_closed, "BidClosed"),
        (&expired, "BidExpired"),
        (&pending, "BidExpired"),
        (&won, "ManifestExpired"),
    ];
    for (bid, reason) in ends {
        assert_eq!(site.until_reason(bid, reason).await["status"]["phase"], "Released");
    }
    // Promises come from the upper half of the free ports, where this port was freed first.
    assert_eq!(site.reserve(&Bid::new(6), 1).await, [30003]);
    site.check().await;
}

#[tokio::test]
async fn released_reservations_are_removed_by_number_and_by_age() {
    let site = Site::start("30000-30009").await;
    let launch = site.operator("30000-30009");
    let operator = launch.clone().args(&["--retained", "2"]).start(&site).await;
    let bids = [1, 2, 3].map(Bid::new);
    for bid in &bids {
        site.reserve(bid, 1).await;
        site.decide(bid, "Closed").await;
        site.until_reason(bid, "BidClosed").await;
    }
    site.until_gone(&bids[0].reservation_path()).await;
    assert_eq!(site.kube.list(RESERVATIONS).await.len(), 2);

    operator.kill();
    let _operator = launch.args(&["--retention", "2s"]).start(&site).await;
    site.until(RESERVATIONS, |list| items(&list["items"]).is_empty()).await;
    site.check().await;
}

#[tokio::test]
async fn nothing_is_written_while_nothing_changes() {
    let site = Site::start("30000-30009").await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator("30000-30009").through(&proxy).start(&site).await;
    let [reserved, pending, leased, released, clock] = [1, 2, 3, 4, 5].map(Bid::new);
    site.reserve(&reserved, 2).await;
    site.request(&pending, 50, None).await;
    site.reserve(&released, 1).await;
    site.decide(&released, "Closed").await;
    let deployed = site.provider.deploy(&leased, &bew_and_web()).await.unwrap();
    site.until_allocated(&leased, &deployed.ports()).await;
    site.until_reason(&pending, "InsufficientPorts").await;
    site.check().await;

    // Not through a restart either, nor when a port comes and goes that is of no use to `pending`.
    let launch = operator.kill();
    let _operator = launch.start(&site).await;
    let before = site.kube.list(RESERVATIONS).await;
    proxy.take_calls();
    site.request(&clock, 1, Some(4)).await;
    site.until_event(&clock, "BidExpired").await;
    let calls = proxy.take_calls();
    let about_others =
        |call: &&Call| !call.path.contains(&clock.namespace()) && !call.path.ends_with("/events");
    let others: Vec<_> = calls.iter().filter(|call| call.is_write()).filter(about_others).collect();
    assert!(others.is_empty(), "{others:?}");
    site.kube.delete(&clock.reservation_path()).await.unwrap();
    assert_eq!(site.kube.list(RESERVATIONS).await, before);
    site.check().await;
}

#[tokio::test]
async fn a_range_with_gaps_gives_none_of_their_ports_and_shows_them_nowhere() {
    const GAPS: &str = "30000-30001,30003-30006";
    let site =
        Site::with_chart(&["--set", &format!("portRange={}", GAPS.replace(',', "\\,"))]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    assert_eq!(site.reserve(&Bid::new(1), 3).await, [30004, 30005, 30006]);
    assert_eq!(site.reserve(&Bid::new(2), 3).await, [30000, 30001, 30003]);
    site.request(&Bid::new(3), 1, None).await;
    assert!(site.until_event(&Bid::new(3), "InsufficientPorts").await.contains(GAPS));

    assert_eq!(operator.admin("/state").await.body["range"], GAPS);
    assert_eq!(operator.metric(r#"akash_ports_pool{state="held"}"#).await, 6.0);
    assert_eq!(operator.metric(r#"akash_ports_pool{state="free"}"#).await, 0.0);
    assert!(site.akash_ports(&["pool"]).await.ok().contains("\n30000 hh hhhh\n"));
    assert!(
        site.akash_ports(&["pool", "30002"]).await.ok().contains("outside the operator's range")
    );
    // The last release still understands the Lease.
    let mut old = binary_in(&last_release().join("bin"), "akash-ports");
    old.arg("pool").env("KUBECONFIG", &site.kubeconfig);
    assert!(run(old, b"").await.ok().contains("\n30000 hh hhhh\n"));
    site.check().await;
}
