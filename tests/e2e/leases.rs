//! Deployed leases, with the controller alone: no webhook is registered.

use serde_json::json;

use crate::testbed::*;

const RANGE: &str = "30000-30999";
/// The apiserver uses the lowest ports last, so it does not choose one of these by itself.
const OURS: &str = "30000-30009";

#[tokio::test]
async fn promised_ports_are_written_into_the_services_and_released_after_them() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).start(&site).await;
    let bid = Bid::new(1);
    assert_eq!(site.reserve(&bid, 4).await, [30006, 30007, 30008, 30009]);
    let apps = [
        app("bew").tcp(80, 8080),
        app("db").local(5432),
        app("web").tcp(80, 0).udp(53, 0).tcp(81, 8081),
    ];

    site.provider.send_manifest(&bid, &apps).await.unwrap();
    let allocated = site.until_allocated(&bid, &[30006, 30007, 30008, 30009]).await;
    let expected = json!([
        {"port": 30006, "service": "bew", "servicePort": 8080, "containerPort": 80, "protocol": "TCP"},
        {"port": 30007, "service": "web", "servicePort": 53, "containerPort": 53, "protocol": "UDP"},
        {"port": 30008, "service": "web", "servicePort": 8081, "containerPort": 81, "protocol": "TCP"},
        {"port": 30009},
    ]);
    assert_eq!(allocated["status"]["ports"], expected);
    assert_eq!(
        (&allocated["status"]["leaseID"], allocated["status"].get("expiresAt")),
        (&bid.id(), None)
    );

    site.provider.deploy(&bid, &apps).await.unwrap();
    site.until_ports(&bid.service_path("bew"), &[30006]).await;
    site.until_ports(&bid.service_path("web"), &[30007, 30008]).await;
    site.check().await;

    // While a Service of the closed lease lingers, its port goes to nobody.
    let finalizers = |list| json!({"metadata": {"finalizers": list}});
    site.kube
        .patch(&bid.service_path("bew"), &finalizers(json!(["example.com/linger"])))
        .await
        .unwrap();
    site.provider.close(&bid).await.unwrap();
    site.until_reason(&bid, "Closing").await;
    site.request(&Bid::new(2), 10, None).await;
    site.until_gone(&bid.service_path("web")).await;
    site.until_reason(&Bid::new(2), "InsufficientPorts").await;

    site.kube.patch(&bid.service_path("bew"), &finalizers(json!(null))).await.unwrap();
    site.until_reason(&bid, "LeaseClosed").await;
    site.until_reason(&Bid::new(2), "Reserved").await;
    assert!(!operator.process.log().contains(SECRET));
    site.check().await;
}

#[tokio::test]
async fn a_lease_without_a_reservation_gets_one_and_keeps_its_ports() {
    let site = Site::start(RANGE).await;
    let [old, new, portless, left_over] = [1, 2, 3, 4].map(Bid::new);
    let before = site.provider.deploy(&old, &bew_and_web()).await.unwrap();
    site.provider.deploy(&portless, &[app("web").tcp(80, 0).local(81)]).await.unwrap();
    site.provider.send_manifest(&left_over, &bew_and_web()).await.unwrap();
    let _operator = site.operator(OURS).start(&site).await;

    let after = site.provider.deploy(&new, &bew_and_web()).await.unwrap();
    for (bid, deployed) in [(&old, &before), (&new, &after)] {
        site.until_allocated(bid, &deployed.ports()).await;
        let service = site.kube.get(&bid.service_path("web")).await.unwrap();
        assert_eq!(service["spec"], deployed.0["web"]["spec"]);
    }
    assert_eq!(site.kube.list(RESERVATIONS).await.len(), 2);

    // Deleted while its lease lives, it is made again.
    site.kube.delete(&old.reservation_path()).await.unwrap();
    site.until_allocated(&old, &before.ports()).await;

    // A failed deploy deletes the Namespace too, so that is no close. Ports outside our range stay promised.
    site.kube.delete(&old.namespace_path()).await.unwrap();
    site.until_gone(&old.namespace_path()).await;
    site.provider.deploy(&old, &bew_and_web()).await.unwrap();
    site.until_ports(&old.service_path("web"), &before.ports()[1..]).await;
    site.check().await;
}

#[tokio::test]
async fn a_lease_that_is_deployed_after_all_is_allocated() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).start(&site).await;
    let [expired, pending] = [1, 2].map(Bid::new);
    let old_ports = site.reserve(&expired, 2).await;
    site.edit_spec(&expired, json!({"ttlSeconds": 1})).await;
    site.until_reason(&expired, "BidExpired").await;
    site.provider.deploy(&expired, &bew_and_web()).await.unwrap();
    site.until_allocated(&expired, &old_ports).await;
    site.until_ports(&expired.service_path("web"), &old_ports[1..]).await;

    site.request(&pending, 20, None).await;
    site.until_reason(&pending, "InsufficientPorts").await;
    let deployed = site.provider.deploy(&pending, &bew_and_web()).await.unwrap();
    site.until_allocated(&pending, &deployed.ports()).await;

    // Closed by outcome, it keeps its ports for as long as its Services do.
    site.decide(&pending, "Closed").await;
    assert_eq!(ports(&site.until_reason(&pending, "Closing").await), deployed.ports());
    site.check().await;
}

#[tokio::test]
async fn an_update_that_resets_a_port_is_repaired() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).start(&site).await;
    let bid = Bid::new(1);
    site.reserve(&bid, 2).await;
    site.provider.deploy(&bid, &[app("web").tcp(90, 0)]).await.unwrap();
    site.until_ports(&bid.service_path("web"), &[30008]).await;

    site.provider.deploy(&bid, &[app("web").tcp(22, 0).tcp(90, 0)]).await.unwrap();
    site.until_ports(&bid.service_path("web"), &[30009, 30008]).await;
    assert!(site.until_event(&bid, "PortRepaired").await.contains("web-np"));
    site.check().await;
}

#[tokio::test]
async fn a_port_that_has_been_wrong_for_too_long_is_adopted_and_reported() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).args(&["--repair-window", "1s"]).start(&site).await;
    let bid = Bid::new(1);
    site.reserve(&bid, 1).await;
    let launch = operator.kill();
    let deployed = site.provider.deploy(&bid, &[app("web").tcp(90, 0)]).await.unwrap();
    until_seconds_after(&deployed.0["web"]["metadata"]["creationTimestamp"], 1).await;

    let _operator = launch.start(&site).await;
    let adopted = site.until_allocated(&bid, &deployed.ports()).await;
    assert_eq!(condition(&adopted, "PromiseBroken")["reason"], "RepairTooLate");
    let note = site.until_event(&bid, "RepairTooLate").await;
    assert_eq!(note, format!("Port 30009 was replaced by {}.", deployed.ports()[0]));
    let service = site.kube.get(&bid.service_path("web")).await.unwrap();
    assert_eq!(service["spec"], deployed.0["web"]["spec"]);
    site.check().await;
}

#[tokio::test]
async fn the_manifest_crd_may_come_after_the_operator() {
    let site = Site::bare(RANGE).await;
    site.install_our_crd().await;
    let _operator = site.operator(OURS).start(&site).await;
    let [bid, closed] = [1, 2].map(Bid::new);
    let promised = site.reserve(&bid, 2).await;
    site.reserve(&closed, 1).await;
    site.decide(&closed, "Closed").await;
    site.until_reason(&closed, "BidClosed").await;

    site.install_provider().await;
    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    site.until_ports(&bid.service_path("web"), &promised[1..]).await;
    site.check().await;
}
