//! What a replica does after a pause, or while its view of the cluster is behind.

use std::time::Duration;

use serde_json::json;

use crate::testbed::*;

/// Begins a deploy that has no reservation, and returns the Manifest's version.
async fn begin_unreserved(site: &Site, bid: &Bid, apps: &[App]) -> String {
    let version = site.provider.begin(bid, apps).await;
    site.until(&bid.reservation_path(), |found| found["status"]["phase"] == "Allocated").await;
    version
}

#[tokio::test]
async fn an_admission_that_timed_out_in_a_pause_does_not_hold_up_the_repair_of_its_lease() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let leader = pods.launch(&site).await.through(&proxy).start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 2).await;
    let service = site.provider.first_service(&bid, &spread(2, 1)).await;

    // By its dry run, the admission has chosen its ports.
    let mut running = Some(leader.process.id());
    proxy.spoil(move |call| {
        if let Some(process) = running.take_if(|_| call.is_dry_run()) {
            signal(process, "STOP");
        }
        Fault::None
    });
    let born = site.kube.post(&bid.services_path(), &service).await.unwrap();
    assert_ne!(node_ports(&born), promised, "the pause came late");
    leader.process.signal("CONT");

    // A port that is taken to be in flight stays so for 35 s.
    let repaired = || async {
        let live = site.kube.get(&bid.service_path("s000")).await.unwrap();
        when(node_ports(&live), |live| *live == promised)
    };
    until_within(Duration::from_secs(20), "the Service is repaired", repaired).await;
    site.check().await;
}

#[tokio::test]
async fn a_leader_that_stalled_labels_no_pod_complete_with_a_port_that_its_service_did_not_get() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let leader = pods.launch_unreached(&site).await.through(&proxy).spawn(&site);
    leader.until_leading().await;
    let _follower = pods.start(&site).await;
    let bid = Bid::new(1);
    let apps = spread(1, 1);
    let version = begin_unreserved(&site, &bid, &apps).await;
    let parts = Parts { bid: &bid, app: &apps[0], version: &version };

    // The leader gives a port to a create that then fails, and no status tells the follower of it.
    proxy.spoil(|call| if call.is_write() { Fault::Hang } else { Fault::None });
    proxy.stall_watches(Some("services"));
    let mut invalid = parts.service(true);
    invalid["spec"]["sessionAffinity"] = json!("Sometimes");
    let refusal = site.kube.post(&bid.services_path(), &invalid).await.unwrap_err();
    assert!(refusal.message.contains("sessionAffinity"), "{refusal:?}");
    // So the follower gives the next try another port.
    leader.process.signal("STOP");
    site.kube.post(&bid.services_path(), &parts.service(true)).await.unwrap();
    leader.process.signal("CONT");

    let mut pod = parts.pod();
    pod["metadata"]["name"] = json!("first");
    let pod = site.kube.post(&format!("{}/pods", bid.namespace_path()), &pod).await.unwrap();
    proxy.heal();
    let settled = || async {
        let live = node_ports(&site.kube.get(&bid.service_path("s000")).await.unwrap());
        let listed = ports(&site.kube.get(&bid.reservation_path()).await.unwrap());
        when(live, |live| listed.first() == live.first())
    };
    let live = until("the status has the Service's port", settled).await[0];
    if pod["metadata"]["labels"]["ports.akash.network/variables"].is_string() {
        let variables = environment(&pod);
        let expected = format!("AKASH_EXTERNAL_PORT_1000={live}");
        assert!(variables.contains(&expected), "the Service is on {live}: {variables:?}");
    }
    site.check().await;
}

#[tokio::test]
async fn a_follower_alone_that_cannot_list_the_promises_fills_a_port_outside_the_range() {
    let site = Site::with_chart_in("30000-30199", "30190-30199").await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let leader = pods.launch_unreached(&site).await.spawn(&site);
    leader.until_leading().await;
    let _follower = pods.launch(&site).await.through(&proxy).start(&site).await;
    // A lease's own entries are the ones that are filled inside the range first.
    let lease = Bid::new(1);
    let apps = spread(1, 1);
    let version = begin_unreserved(&site, &lease, &apps).await;
    let service = Parts { bid: &lease, app: &apps[0], version: &version }.service(true);

    proxy.stall_watches(Some("portreservations"));
    let promised = site.reserve(&Bid::new(2), 10).await;
    leader.kill();
    let lists_all = |call: &Call| {
        call.path == RESERVATIONS && !call.is_watch() && !call.query.contains("Selector")
    };
    proxy.spoil(move |call| if lists_all(call) { Fault::Hang } else { Fault::None });
    let born = node_ports(&site.kube.post(&lease.services_path(), &service).await.unwrap());
    assert!(!promised.contains(&born[0]), "it has the promised port {born:?}");
    proxy.heal();
    site.check().await;
}

#[tokio::test]
async fn a_leader_that_can_renew_its_lease_and_do_nothing_else_gives_it_up() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let stuck = pods.launch(&site).await.through(&proxy).start(&site).await;
    stuck.until_leading().await;
    let successor = pods.start(&site).await;

    proxy.spoil(|call| if call.is_election() { Fault::None } else { Fault::Hang });
    site.reserve(&Bid::new(1), 1).await;
    successor.until_leading().await;
    assert!(stuck.process.log().contains("makes no progress"));
    proxy.heal();
    site.check().await;
}
