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
    let (bid, apps) = (Bid::new(1), [app("web").tcp(81, 0).tcp(82, 0)]);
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
async fn no_write_of_ours_changes_the_ports_of_a_hold_or_moves_two_ports_at_once() {
    let site = Site::start("30000-30999").await;
    let (bid, apps) = (Bid::new(1), [app("web").tcp(81, 0).tcp(82, 0)]);
    let (launch, promised, born) = deploy_unseen(&site, &bid, &apps).await;
    let _operator = launch.start(&site).await;
    site.until_ports(&bid.service_path("web"), &promised[..2]).await;
    site.until_held(&bid, &promised[2..]).await;
    site.until(&bid.service_path("web"), |live| live["metadata"]["annotations"].is_object()).await;

    let version = born["metadata"]["resourceVersion"].as_str().unwrap();
    let watch = format!("/api/v1/services?watch=true&timeoutSeconds=1&resourceVersion={version}");
    let events = site.kube.get(&watch).await.unwrap();
    let describe = |line| {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        json!([event["type"], node_ports(&event["object"])])
    };
    let (random, [a, b, spare]) = (node_ports(&born)[1], [0, 1, 2].map(|n| promised[n]));
    assert_eq!(
        serde_json::Value::from_iter(events.as_str().unwrap().lines().map(describe)),
        json!([
            ["DELETED", [a, b, spare]],
            ["MODIFIED", [a, random]],
            ["MODIFIED", [a, b]],
            ["ADDED", [spare]],
            // Its intent.
            ["MODIFIED", [a, b]]
        ])
    );
    site.check().await;
}
