//! What open bids hold never stands in the way of a lease that is paid for.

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
    let (bids, mut told) = (Vec::from_iter((0..40).map(Bid::new)), Vec::new());
    for bid in &bids {
        told.extend(site.reserve(bid, 1).await);
    }
    site.decide(&bids[39], "Won").await;
    site.until_reason(&bids[39], "Allocated").await;
    let pending = async || {
        Vec::from_iter(
            (0..).zip(phases(&site, &bids).await).filter(|(_, p)| p == "Pending").map(|(n, _)| n),
        )
    };

    let lease = Bid::new(100);
    let mut born = site.provider.deploy(&lease, &spread(3, 1)).await.unwrap().ports();
    born.sort_unstable();
    assert_eq!((born, pending().await), (vec![30000, 30001, told[38]], vec![38]));
    assert!(site.until_event(&bids[38], "Preempted").await.contains(&told[38].to_string()));
    operator.until_refusal(&bids[38], 503, "Preempted").await;

    let balancer = site.kube.post(&lease.services_path(), &leased_ip(443)).await.unwrap();
    assert_eq!((node_ports(&balancer), pending().await), (vec![told[37]], vec![37, 38]));

    // Its own port is not enough for it. Nobody gives way to a Service that is no lease's.
    let born = site.provider.deploy(&bids[0], &spread(2, 1)).await.unwrap().ports();
    assert_eq!(born, [told[0], told[36]]);
    let refusal = site.kube.post(STRANGERS, &stranger("foreign", &[0])).await.unwrap_err();
    assert!(refusal.message.contains("range is full"), "{refusal:?}");
    // Nor to one that all the open bids together could not help.
    let refusal = site.provider.deploy(&Bid::new(101), &spread(36, 1)).await.unwrap_err();
    assert!(refusal.message.contains("range is full"), "{refusal:?}");
    assert_eq!(pending().await, [36, 37, 38]);
    assert_eq!(operator.metric(r#"akash_ports_refusals_total{reason="Preempted"}"#).await, 3.0);

    site.provider.close(&lease).await.unwrap();
    let again = site.until_reason(&bids[36], "Reserved").await;
    assert_eq!(condition(&again, "Preempted")["status"], "True");
    assert_eq!(condition(&again, "PromiseBroken"), &Value::Null);
    site.check().await;
}

#[tokio::test]
async fn a_deploy_does_not_count_on_ports_that_the_apiserver_leaked() {
    let site = Site::start("30000-30006").await;
    let operator = site.operator("30000-30006").with_webhooks().start(&site).await;
    let [older, newer, lease] = [1, 2, 3].map(Bid::new);
    assert_eq!(site.reserve(&older, 2).await, [30000, 30001]);
    let told = site.reserve(&newer, 3).await;
    site.leak(&[30005, 30006]).await;

    // While the Service is on its way, no bid may have the one port that is left for it.
    let (hook, url) = (Hook::after_ours(&site).await, format!("{}/capacity", operator.url()));
    let (sender, mut capacities) = tokio::sync::mpsc::unbounded_channel();
    hook.judge(move |_| {
        let (sender, url) = (sender.clone(), url.clone());
        async move { sender.send(http_get(&url).await.body["available"].take()).is_ok() }
    });
    let service = site.provider.first_service(&lease, &spread(1, 1)).await;
    let born = node_ports(&site.kube.post(&lease.services_path(), &service).await.unwrap());
    assert!(told.contains(&born[0]), "{born:?}");
    assert_eq!(capacities.recv().await.unwrap(), 2);
    site.until_event(&newer, "Preempted").await;
    assert_eq!(site.held(&older).await, [30000, 30001]);
}

#[tokio::test]
async fn open_bids_give_way_also_if_the_apiserver_fails_every_dry_run() {
    let site = Site::start("30000-30002").await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator("30001-30002").with_webhooks().through(&proxy).start(&site).await;
    let [open, lease] = [1, 2].map(Bid::new);
    site.reserve(&open, 2).await;
    let is_asking = |call: &Call| call.method == "POST" && call.query.contains("dryRun");
    proxy.spoil(move |call| if is_asking(call) { Fault::Refuse(500) } else { Fault::None });

    site.provider.deploy(&lease, &spread(2, 1)).await.unwrap();
    site.until_event(&open, "Preempted").await;
    assert!(proxy.take_calls().iter().any(is_asking));
    site.check().await;
}

#[tokio::test]
async fn holds_take_a_quarter_of_the_cluster_ips_at_most() {
    let settings = Settings { cluster_ips: Some("127.96.0.0/26"), ..Settings::new("30000-30999") };
    let site = Site::on(settings).await.with_crds().await;
    let operator = site.operator("30000-30999").with_webhooks().start(&site).await;
    let bids = Vec::from_iter((0..70).map(Bid::new));
    for bid in &bids {
        site.request(bid, 1, None).await;
    }
    let is_judged = |phases: &Vec<Value>| !phases.contains(&Value::Null);
    until("all are judged", || async { when(phases(&site, &bids).await, is_judged) }).await;
    site.provider
        .deploy(&Bid::new(100), &[app("db").local(5432), app("web").tcp(81, 0)])
        .await
        .unwrap();

    let count = async |expected: usize| {
        site.until(HOLDS, |holds| items(&holds["items"]).len() == expected).await
    };
    count(15).await;
    let available = async |operator: &Operator| {
        http_get(&format!("{}/capacity", operator.url())).await.body["available"].take()
    };
    assert_eq!(available(&operator).await, 0);
    assert!(
        site.until_event(&bids[15], "HoldLimit").await.contains("a quarter of the cluster's IPs")
    );
    site.decide(&bids[0], "Closed").await;
    site.until_reason(&bids[15], "Reserved").await;

    let operator = operator.kill().args(&["--service-cidr", "10.0.0.0/25"]).start(&site).await;
    count(31).await;
    assert_eq!(available(&operator).await, 0);
    site.check().await;
}

#[tokio::test]
async fn a_lease_whose_manifest_is_overdue_counts_as_an_open_bid() {
    let (site, node) = (Site::start("30000-30005").await, Node::start().await);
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
    let (site, node) = (Site::start("30000-30999").await, Node::start().await);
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
    site.until_held(&left, &[]).await;
    site.until_gone(&live.namespace_path()).await;
    until_seconds_after(&released["status"]["releasedAt"], 2).await;
    site.until_held(&live, &kept).await;
    assert_eq!(site.provider.deploy(&left, &bew_and_web()).await.unwrap().ports(), promised);
    site.until_allocated(&left, &promised).await;
    site.check().await;
}

#[tokio::test]
async fn deploys_that_come_together_do_not_count_on_the_same_free_ports() {
    let site = Site::start("30000-30139").await;
    let proxy = Proxy::start(&site).await;
    // Nor does it matter that the start could not learn the cluster's range.
    proxy.spoil(|call| {
        if call.method == "POST" && call.path == HOLDS { Fault::Refuse(500) } else { Fault::None }
    });
    let _operator = site.operator("30100-30139").with_webhooks().through(&proxy).start(&site).await;
    proxy.take_calls();
    proxy.heal();
    let probes =
        |calls: &Vec<Call>| calls.iter().any(|call| call.method == "POST" && call.path == HOLDS);
    until("it asks again", || async { when(proxy.take_calls(), probes) }).await;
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
