//! Services that missed their ports, and the provider's writes that meet their repair.

use serde_json::json;

use crate::testbed::*;

/// The lease's Service is made with no operator running, and returned.
async fn deploy_unseen(
    site: &Site,
    bid: &Bid,
    apps: &[App],
) -> (Launch, Vec<u16>, serde_json::Value) {
    let operator = site.operator("30000-30019").with_webhooks().start(site).await;
    let promised = site.reserve(bid, 3).await;
    let launch = operator.kill();
    let born = site.provider.deploy(bid, apps).await.unwrap().0["web"].clone();
    (launch, promised, born)
}

#[tokio::test]
async fn an_update_that_was_read_before_a_repair_succeeds_and_keeps_the_repaired_ports() {
    let site = Site::start("30000-30999").await;
    let bid = Bid::new(1);
    let apps = [app("web").tcp(81, 0).tcp(82, 0)];
    let (launch, promised, read_before) = deploy_unseen(&site, &bid, &apps).await;
    let _operator = launch.start(&site).await;
    let path = bid.service_path("web");
    site.until_ports(&path, &promised[..2]).await;
    site.until_event(&bid, "HandOverDeferred").await;

    let mut update = read_before.clone();
    let more = [app("web").tcp(81, 0).tcp(82, 0).tcp(83, 0)];
    update_service(&mut update, &site.provider.first_service(&bid, &more).await);
    assert_eq!(node_ports(&site.kube.put(&path, &update).await.unwrap()), promised);
    // Now somebody else's write lies between, which must not be overwritten.
    assert_eq!(site.kube.put(&path, &update).await.unwrap_err().code, 409);
    site.until(&bid.reservation_path(), |found| condition(found, "PortsPending").is_null()).await;
    site.check().await;
}

#[tokio::test]
async fn no_write_of_ours_moves_two_ports_at_once() {
    let site = Site::start("30000-30999").await;
    let bid = Bid::new(1);
    let apps = [app("web").tcp(81, 0).tcp(82, 0)];
    let (launch, promised, born) = deploy_unseen(&site, &bid, &apps).await;
    let _operator = launch.start(&site).await;
    site.until_ports(&bid.service_path("web"), &promised[..2]).await;
    site.until(&bid.service_path("web"), |live| live["metadata"]["annotations"].is_object()).await;

    let version = born["metadata"]["resourceVersion"].as_str().unwrap();
    let watch = format!("/api/v1/services?watch=true&timeoutSeconds=1&resourceVersion={version}");
    let events = site.kube.get(&watch).await.unwrap();
    let describe = |line| {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        json!([event["type"], node_ports(&event["object"])])
    };
    let (random, [a, b]) = (node_ports(&born)[1], [0, 1].map(|n| promised[n]));
    assert_eq!(
        serde_json::Value::from_iter(events.as_str().unwrap().lines().map(describe)),
        json!([
            ["MODIFIED", [a, random]],
            ["MODIFIED", [a, b]],
            // Its intent.
            ["MODIFIED", [a, b]]
        ])
    );
    site.check().await;
}

#[tokio::test]
async fn a_repair_that_fails_backs_off_whatever_the_error() {
    let site = Site::start("30000-30999").await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator("30000-30019").through(&proxy).start(&site).await;
    for (code, bid) in [403, 429, 500].into_iter().zip((1..).map(Bid::new)) {
        let promised = site.reserve(&bid, 1).await;
        proxy.spoil(move |call| if call.is_repair() { Fault::Refuse(code) } else { Fault::None });
        proxy.take_calls();
        site.provider.deploy(&bid, &spread(1, 1)).await.unwrap();
        until_seconds_after(&json!(jiff::Timestamp::now()), 3).await;
        // A pause that doubles from 0.1 s allows five tries in that time. Changes to the lease add some.
        let tries = proxy.take_calls().iter().filter(|call| call.is_repair()).count();
        assert!((1..=12).contains(&tries), "{tries} tries after {code}");
        assert_eq!(operator.admin("/state").await.body["failing"][0]["lease"], bid.namespace());
        proxy.heal();
        site.until_ports(&bid.service_path("s000"), &promised).await;
        operator.until_state("it has recovered", |state| state["failing"] == json!([])).await;
    }
    site.check().await;
}

#[tokio::test]
async fn new_bids_do_not_wait_for_the_repairs_that_an_outage_has_left() {
    let site = Site::start("30000-39999").await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator("30000-30099").through(&proxy).start(&site).await;
    let mut leases = Vec::new();
    for bid in (0..50).map(Bid::new) {
        leases.push((site.reserve(&bid, 1).await, bid));
    }
    let launch = operator.kill();
    for (_, bid) in &leases {
        site.provider.deploy(bid, &spread(1, 1)).await.unwrap();
    }

    let kept_back = proxy.keep_repairs_back().await;
    let _operator = launch.start(&site).await;
    site.until_event(&leases[0].1, "HandOverDeferred").await;
    site.reserve(&Bid::new(50), 1).await;
    let repairs = proxy.take_calls().iter().filter(|call| call.is_repair()).count();
    assert_eq!(repairs, 1, "the bid has waited for a repair to time out");
    drop(kept_back);
    for (promised, bid) in &leases {
        site.until_ports(&bid.service_path("s000"), promised).await;
    }
    site.check().await;
}

#[tokio::test]
async fn a_lease_that_sits_on_anothers_promised_port_is_moved_and_no_promise_is_broken() {
    let site = Site::start("30000-30999").await;
    let [sitting, other] = [1, 2].map(Bid::new);
    let operator = site.operator("30000-30019").with_webhooks().start(&site).await;
    let own = site.reserve(&sitting, 1).await;
    let theirs = site.reserve(&other, 1).await;
    let launch = operator.kill();
    let mut service = site.provider.first_service(&sitting, &spread(1, 1)).await;
    // As the apiserver might have chosen.
    service["spec"]["ports"][0]["nodePort"] = json!(theirs[0]);
    site.kube.post(&sitting.services_path(), &service).await.unwrap();
    site.provider.deploy(&other, &spread(1, 1)).await.unwrap();

    let _operator = launch.start(&site).await;
    for (bid, promised) in [(&sitting, &own), (&other, &theirs)] {
        site.until_ports(&bid.service_path("s000"), promised).await;
        assert!(condition(&site.until_allocated(bid, promised).await, "PromiseBroken").is_null());
    }
    site.check().await;
}

/// No Service can move first, so a repair that waited for the others would never be made.
#[tokio::test]
async fn leases_that_have_each_others_ports_keep_them_and_report_it() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bids = [1, 2, 3, 4, 5, 6, 7].map(Bid::new);
    let mut promised = Vec::new();
    for bid in &bids {
        promised.extend(site.reserve(bid, 1).await);
    }
    let launch = operator.kill();

    // A cycle of two leases, a cycle of three, and a chain of two that ends on a port of nobody's.
    let mut born = [1, 0, 3, 4, 2, 6].map(|other| promised[other]).to_vec();
    born.push(30500);
    for (bid, port) in bids.iter().zip(&born) {
        let mut service = site.provider.first_service(bid, &spread(1, 1)).await;
        service["spec"]["ports"][0]["nodePort"] = json!(port);
        site.kube.post(&bid.services_path(), &service).await.unwrap();
    }
    let _operator = launch.start(&site).await;

    for (index, bid) in bids.iter().enumerate() {
        let is_in_a_cycle = index < 5;
        let expected = if is_in_a_cycle { born[index] } else { promised[index] };
        site.until_ports(&bid.service_path("s000"), &[expected]).await;
        let reservation = site.until_allocated(bid, &[expected]).await;
        let report = condition(&reservation, "PromiseBroken")["message"].as_str();
        let loss = format!("Port {} was replaced by {expected}.", promised[index]);
        assert_eq!(report.is_some_and(|text| text.contains(&loss)), is_in_a_cycle, "{reservation}");
    }
    site.check().await;
}
