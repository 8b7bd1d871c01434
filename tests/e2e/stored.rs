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
    let holds = site.kube.list(HOLDS).await;
    let lease = site.kube.get(&leased.reservation_path()).await.unwrap();

    let operator = site.operator("30000-30009").start(&site).await;
    assert_eq!(operator.ask(&open).await.ports(), [30000, 30001]);
    assert_eq!(operator.ask(&leased).await.ports(), [30002, 30003, 30004]);
    assert_eq!(operator.ask(&waiting).await.refusal(), (503, "InsufficientPorts"));
    // It is queued behind the stored ones, and must be given none of their ports.
    assert_eq!(site.reserve(&Bid::new(4), 5).await, [30005, 30006, 30007, 30008, 30009]);
    site.check().await;
    for old in holds {
        let path = format!("{HOLDS}/{}", old["metadata"]["name"].as_str().unwrap());
        let is_hidden = |hold: &Value| {
            hold["metadata"]["labels"]["service.kubernetes.io/service-proxy-name"].is_string()
        };
        let new = site.until(&path, is_hidden).await;
        for part in ["/spec", "/metadata/uid", "/metadata/annotations"] {
            assert_eq!(new.pointer(part), old.pointer(part));
        }
    }
    assert_eq!(site.kube.get(&leased.reservation_path()).await.unwrap(), lease);
}
