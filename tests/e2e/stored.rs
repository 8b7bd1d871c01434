//! What an earlier release stored opens whole.

use serde_json::{Value, json};

use crate::testbed::*;

#[tokio::test]
async fn reservations_and_holds_of_0_1_0_keep_their_meaning() {
    let stored: Value = serde_json::from_str(include_str!("../data/stored-0.1.0.json")).unwrap();
    let site = Site::start("30000-30999").await;
    let ([open, leased, waiting], apps) = ([1, 2, 3].map(Bid::new), bew_and_web());
    let version = site.provider.begin(&leased, &apps).await;
    for (app, port) in apps.iter().zip(30002..) {
        let mut service = Parts { bid: &leased, app, version: &version }.service(true);
        service["spec"]["ports"][0]["nodePort"] = json!(port);
        site.kube.post(&leased.services_path(), &service).await.unwrap();
    }
    site.kube.post(NAMESPACES, &json!({"metadata": {"name": "akash-port-holds"}})).await.unwrap();
    for hold in items(&stored["holds"]) {
        site.kube.post(HOLDS, hold).await.unwrap();
    }
    for old in items(&stored["reservations"]) {
        site.kube.post(RESERVATIONS, old).await.unwrap();
        let path = format!("{RESERVATIONS}/{}/status", old["metadata"]["name"].as_str().unwrap());
        let new = site.kube.patch(&path, &json!({"status": old["status"]})).await.unwrap();
        assert_eq!((&new["spec"], &new["status"]), (&old["spec"], &old["status"]));
    }
    let lease = site.kube.get(&leased.reservation_path()).await.unwrap();

    let operator = site.operator("30000-30009").start(&site).await;
    assert_eq!(operator.ask(&open).await.ports(), [30000, 30001]);
    assert_eq!(operator.ask(&leased).await.ports(), [30002, 30003, 30004]);
    assert_eq!(operator.ask(&waiting).await.refusal(), (503, "InsufficientPorts"));
    // It is queued behind the stored ones, and must be given none of their ports.
    assert_eq!(site.reserve(&Bid::new(4), 5).await, [30005, 30006, 30007, 30008, 30009]);
    site.check().await;
    site.until(HOLDS, |holds| items(&holds["items"]).is_empty()).await;
    assert_eq!(operator.ask(&open).await.ports(), [30000, 30001]);
    assert_eq!(site.kube.get(&leased.reservation_path()).await.unwrap(), lease);
}

#[tokio::test]
async fn what_0_2_0_stored_keeps_its_meaning_also_when_a_restore_drops_the_status() {
    let site = Site::start("30000-30999").await;
    let launch = site.operator("30000-30099").with_webhooks();
    let old = Launch { programs: last_release().join("bin"), ..launch.clone() }.start(&site).await;
    let [open, restored, leased] = [1, 2, 3].map(Bid::new);
    let apps = [app("game").tcp(7777, 0).udp(7777, 0).env("AKASH_PORT_PASSTHROUGH", "7777")];
    let mut told = Vec::new();
    for (bid, count) in [(&open, 20), (&restored, 20), (&leased, 2)] {
        told.push((bid, site.reserve(bid, count).await));
    }
    let service = site.provider.deploy(&leased, &apps).await.unwrap().0["game"].clone();
    site.until_served(&format!("{}/passthrough-game", leased.policies_path())).await;
    old.stop().await;
    let before = [site.kube.get(&open.reservation_path()).await.unwrap(), service];
    site.kube.delete(&restored.reservation_path()).await.unwrap();
    site.request(&restored, 20, None).await;

    let operator = launch.start(&site).await;
    site.until(HOLDS, |holds| items(&holds["items"]).is_empty()).await;
    for (bid, ports) in told {
        assert_eq!(operator.ask(bid).await.ports(), ports);
    }
    let updated = site.provider.deploy(&leased, &apps).await.unwrap().0["game"].clone();
    assert_eq!([site.kube.get(&open.reservation_path()).await.unwrap(), updated], before);
    site.check().await;
}
