//! Admissions in a full range, when the apiserver does not say what the operator expects.

use serde_json::Value;

use crate::{paid_first::leased_ip, testbed::*};

const RANGE: &str = "30000-30001";

#[tokio::test]
async fn a_full_range_that_no_list_confirms_refuses_a_lease_and_costs_a_won_one_no_port() {
    let site = Site::with_chart_in(RANGE, RANGE).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let _operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let won = Bid::new(1);
    let promised = site.reserve(&won, 2).await;
    site.decide(&won, "Won").await;
    site.until_reason(&won, "Allocated").await;

    let late = Bid::new(2);
    let service = site.provider.first_service(&late, &spread(1, 1)).await;
    let lists_services = |call: &Call| call.path == "/api/v1/services" && !call.is_watch();
    proxy.spoil(move |call| if lists_services(call) { Fault::Refuse(500) } else { Fault::None });
    let reply = site.kube.post(&late.services_path(), &service).await;
    let refusal = reply.map(|born| node_ports(&born)).expect_err("it has a won lease's port");
    assert!(refusal.message.contains("range is full"), "{refusal:?}");

    proxy.heal();
    assert_eq!(site.provider.deploy(&won, &spread(2, 1)).await.unwrap().ports(), promised);
    site.provider.close(&late).await.unwrap();
    site.check().await;
}

/// It cannot end with the checker: the port stays leaked.
#[tokio::test]
async fn a_choice_that_the_dry_run_refutes_preempts_no_bid() {
    let site = Site::with_chart_in(RANGE, RANGE).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let [older, newer, lease] = [1, 2, 3].map(Bid::new);
    let usable = site.reserve(&older, 1).await;
    // The newest bid gives way first, and timestamps have whole seconds.
    let first = site.kube.get(&older.reservation_path()).await.unwrap();
    until_seconds_after(&first["metadata"]["creationTimestamp"], 1).await;
    let leaked = site.reserve(&newer, 1).await;
    site.leak(&leaked).await;

    let service = site.provider.first_service(&lease, &spread(1, 1)).await;
    let born = site.kube.post(&lease.services_path(), &service).await.unwrap();
    assert_eq!(node_ports(&born), usable);
    site.until_event(&older, "Preempted").await;
    site.until_allocated(&lease, &usable).await;
    let spared = site.kube.get(&newer.reservation_path()).await.unwrap();
    assert_eq!(condition(&spared, "Preempted"), &Value::Null);
    assert_eq!(ports(&spared), leaked);
}

/// It cannot end with the checker: the port stays leaked.
#[tokio::test]
async fn without_a_dry_run_a_lease_takes_an_open_bids_port_before_one_that_is_being_freed() {
    let site = Site::with_chart_in(RANGE, RANGE).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let [open, lease] = [1, 2].map(Bid::new);
    let usable = site.reserve(&open, 1).await;
    let service = site.provider.first_service(&lease, &spread(1, 1)).await;
    let other = site.kube.post(STRANGERS, &stranger("other", &[0])).await.unwrap();
    operator.until_state("it sees the Service", |state| state["ports"]["foreign"] == 1).await;

    // A busy apiserver frees a port seconds after the watch has shown the delete.
    site.kube.delete(&format!("{STRANGERS}/other")).await.unwrap();
    site.leak(&node_ports(&other)).await;
    operator.until_state("it sees the delete", |state| state["ports"]["foreign"] == 0).await;
    proxy.spoil(|call| if call.is_dry_run() { Fault::Hang } else { Fault::None });
    let born = site.kube.post(&lease.services_path(), &service).await.unwrap();
    assert_eq!(node_ports(&born), usable);
}

#[tokio::test]
async fn a_port_stays_in_flight_when_a_late_watch_shows_the_service_that_had_it_before() {
    let site = Site::with_chart_in(RANGE, RANGE).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let [won, lease] = [1, 2].map(Bid::new);
    site.reserve(&won, 1).await;
    site.decide(&won, "Won").await;
    site.until_reason(&won, "Allocated").await;

    site.provider.deploy(&lease, &[app("web").local(80)]).await.unwrap();
    let service = leased_ip(443);
    let hook = Hook::after_ours(&site).await;
    let gate = hook.hold(service["metadata"]["name"].as_str().unwrap());

    proxy.stall_watches(Some("services"));
    let earlier = site.kube.post(STRANGERS, &stranger("earlier", &[0])).await.unwrap();
    proxy.spoil(|call| if call.is_dry_run() { Fault::Hang } else { Fault::None });
    let path = lease.services_path();
    let meanwhile = async {
        gate.wait().await;
        proxy.heal();
        operator.until_state("it sees the Service", |state| state["ports"]["foreign"] == 1).await;
        site.kube.delete(&format!("{STRANGERS}/earlier")).await.unwrap();
        operator.until_state("it sees the delete", |state| state["ports"]["foreign"] == 0).await;
        let later = site.kube.post(STRANGERS, &stranger("later", &[0])).await;
        gate.wait().await;
        later
    };
    let (born, later) = tokio::join!(site.kube.post(&path, &service), meanwhile);
    assert_eq!(node_ports(&born.unwrap()), node_ports(&earlier));
    let refusal = later.unwrap_err();
    assert!(refusal.message.contains("range is full"), "{refusal:?}");
    site.check().await;
}
