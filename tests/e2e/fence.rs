//! The moment between hold and Service, with neighbours who would take the port.

use std::{cell::Cell, sync::Arc, time::Duration};

use serde_json::json;
use tokio::sync::Notify;

use crate::testbed::*;

#[tokio::test]
async fn three_hundred_leases_get_their_ports_beside_two_busy_neighbours() {
    let site = Site::start("30000-30004").await;
    let _operator = site.operator("30000-30004").with_webhooks().start(&site).await;
    let created = Cell::new(0);
    let neighbour = async |name: &str| {
        loop {
            let mut service = stranger("", &[0]);
            service["metadata"] = json!({"generateName": name});
            let reply =
                site.kube.post(STRANGERS, &service).await.expect("a stranger is never refused");
            assert_eq!((reply["metadata"].get("annotations"), node_ports(&reply).len()), (None, 1));
            site.kube
                .delete(&format!("{STRANGERS}/{}", reply["metadata"]["name"].as_str().unwrap()))
                .await
                .unwrap();
            created.set(created.get() + 1);
        }
    };
    let leases = async {
        let apps = [app("web").tcp(81, 0)];
        for bid in (0..300).map(Bid::new) {
            let promised = site.reserve(&bid, 1).await;
            let service = site.provider.first_service(&bid, &apps).await;
            let born =
                site.kube.post(&bid.services_path(), &service).await.expect("no deploy fails");
            assert_eq!(node_ports(&born), promised, "lease {}", bid.dseq);
            // Closing it by its namespace would keep the port for 5 s.
            site.kube.delete(&bid.manifest_path()).await.unwrap();
            site.kube.delete(&bid.service_path("web")).await.unwrap();
            site.decide(&bid, "Closed").await;
            site.until(&bid.reservation_path(), |found| found["status"]["phase"] == "Released")
                .await;
            site.until_gone(&bid.hold_path()).await;
        }
    };
    tokio::select! { () = leases => {}, () = neighbour("left-") => {}, () = neighbour("right-") => {} }
    assert!(created.get() > 600, "the neighbours made only {} Services", created.get());
    site.check().await;
}

/// The only free port is the one in transit, so a stranger who did not wait would surely take it.
#[tokio::test]
async fn a_stranger_waits_for_a_hand_over_that_is_under_way() {
    let site = Site::start("30000-30001").await;
    let _operator = site.operator("30000-30001").with_webhooks().start(&site).await;
    let (bid, apps) = (Bid::new(1), [app("web").tcp(81, 0)]);
    let promised = site.reserve(&bid, 1).await;
    site.fill_range().await;

    let other = Hook::after_ours(&site).await;
    let in_transit = other.delay("web-np", Duration::from_millis(500));
    let intruder = async {
        in_transit.notified().await;
        site.kube.post(STRANGERS, &stranger("intruder", &[0])).await
    };
    let (deployed, intruder) = tokio::join!(site.provider.deploy(&bid, &apps), intruder);
    assert_eq!(deployed.unwrap().ports(), promised);
    assert!(intruder.unwrap_err().message.contains("range is full"));
    site.check().await;
}

/// A waiting bid's record keeps the position of a port that it lacks, and that may be another's by now.
#[tokio::test]
async fn a_waiting_bid_does_not_take_back_a_port_that_another_lease_is_handing_over() {
    let site = Site::start("30000-30001").await;
    let operator = site.operator("30000-30001").with_webhooks().start(&site).await;
    let (waiting, bid) = (Bid::new(1), Bid::new(2));
    let promised = site.reserve(&bid, 1).await;
    let held = site.reserve(&waiting, 1).await;
    let launch = operator.kill();
    site.kube.delete(&waiting.reservation_path()).await.unwrap();
    site.request(&waiting, 2, None).await;
    let record = json!({"ports.akash.network/ports": format!("{},{}", promised[0], held[0])});
    let hold = waiting.hold_path();
    site.kube.patch(&hold, &json!({"metadata": {"annotations": record}})).await.unwrap();
    let _operator = launch.start(&site).await;
    site.until_reason(&waiting, "InsufficientPorts").await;

    let other = Hook::after_ours(&site).await;
    let in_transit = other.delay("web-np", Duration::from_millis(500));
    let wake_the_waiting_bid = async {
        in_transit.notified().await;
        site.edit_spec(&waiting, json!({"ttlSeconds": 600})).await;
    };
    let apps = [app("web").tcp(81, 0)];
    let (deployed, ()) = tokio::join!(site.provider.deploy(&bid, &apps), wake_the_waiting_bid);
    assert_eq!(deployed.expect("no deploy fails").ports(), promised);
    assert_eq!(node_ports(&site.kube.get(&hold).await.unwrap()), held);
    site.check().await;
}

/// Spoils the operator's next delete of a hold, and tells when that has come. Its next six calls
/// about holds fail too.
fn spoil_hand_over(proxy: &Proxy, fault: Fault) -> Arc<Notify> {
    let (spoiled, mut calls) = (Arc::new(Notify::new()), 0);
    let signal = spoiled.clone();
    proxy.spoil(move |call| {
        if !call.path.starts_with(HOLDS) || (calls == 0 && call.method != "DELETE") {
            return Fault::None;
        }
        calls += 1;
        signal.notify_one();
        match calls {
            1 => fault,
            2..=7 => Fault::Refuse(500),
            _ => Fault::None,
        }
    });
    spoiled
}

#[tokio::test]
async fn a_hand_over_outlasts_failed_writes_and_keeps_strangers_waiting_meanwhile() {
    let site = Site::start("30000-30003").await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator("30000-30003").with_webhooks().through(&proxy).start(&site).await;
    let mut cases = Vec::new();
    for (fault, n) in
        [Fault::DropReply, Fault::Refuse(429), Fault::Refuse(500)].into_iter().zip(1..)
    {
        cases.push((fault, Bid::new(n), site.reserve(&Bid::new(n), 1).await));
    }
    site.fill_range().await;

    let apps = [app("web").tcp(81, 0)];
    for (fault, bid, promised) in cases {
        let spoiled = spoil_hand_over(&proxy, fault);
        let intruder = async {
            spoiled.notified().await;
            site.kube.post(STRANGERS, &stranger("intruder", &[0])).await
        };
        let (deployed, intruder) = tokio::join!(site.provider.deploy(&bid, &apps), intruder);
        assert_eq!(deployed.expect("no deploy fails").ports(), promised, "{fault:?}");
        assert!(intruder.unwrap_err().message.contains("range is full"), "{fault:?}");
    }
    site.check().await;
}

async fn a_repair_keeps_its_port(fault: Fault) {
    let site = Site::start("30000-30002").await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator("30000-30002").with_webhooks().through(&proxy).start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 1).await;
    let launch = operator.kill();
    site.provider.deploy(&bid, &[app("web").tcp(81, 0)]).await.unwrap();

    let spoiled = spoil_hand_over(&proxy, fault);
    let _operator = launch.spawn(&site);
    spoiled.notified().await;
    let intruder = site.kube.post(STRANGERS, &stranger("intruder", &promised)).await;
    assert!(intruder.unwrap_err().message.contains("already allocated"));
    site.until_ports(&bid.service_path("web"), &promised).await;
    site.check().await;
}

#[tokio::test]
async fn a_repair_that_loses_a_reply_holds_its_port_again_before_strangers_go_on() {
    a_repair_keeps_its_port(Fault::DropReply).await;
}

#[tokio::test]
async fn a_repair_whose_reply_never_comes_ends_before_strangers_stop_waiting() {
    a_repair_keeps_its_port(Fault::HangReply).await;
}

#[tokio::test]
async fn a_port_that_loses_its_hold_at_the_fence_is_held_again_before_it_is_granted() {
    let site = Site::start("30000-30999").await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator("30000-30099").with_webhooks().through(&proxy).start(&site).await;
    let other = Hook::after_ours(&site).await;
    other.judge(|request| std::future::ready(request["name"] != "refused"));
    for bid in (0..20).map(Bid::new) {
        let promised = site.reserve(&bid, 1).await;
        let service = site.provider.first_service(&bid, &[app("web").tcp(81, 0)]).await;
        // A stranger that never lands is waited for, for half a second. The fault comes within that.
        site.kube.post(STRANGERS, &stranger("refused", &[0])).await.unwrap_err();
        proxy.take_calls();
        let fault = async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            site.kube.delete(&bid.hold_path()).await
        };
        let services = bid.services_path();
        let (born, deleted) = tokio::join!(site.kube.post(&services, &service), fault);
        assert_eq!(node_ports(&born.unwrap()), promised);
        if deleted.is_ok() {
            let calls = proxy.take_calls();
            assert!(
                calls.iter().any(|call| call.method == "POST" && call.path == HOLDS),
                "{calls:?}"
            );
            return site.check().await;
        }
    }
    panic!("the fault always came too late");
}

/// A Service that neither the fence nor the watch sees takes the port while the fate of its hold is
/// in doubt. The lease's Service then stays on the apiserver's choice: nobody knows of another.
#[tokio::test]
async fn a_port_that_the_delete_of_its_hold_does_not_leave_free_is_not_granted() {
    let site = Site::start("30000-30999").await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator("30100-30199").with_webhooks().through(&proxy).start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 2).await;
    let service = site.provider.first_service(&bid, &[app("web").tcp(81, 0)]).await;

    proxy.stall_watches(Some("services"));
    proxy.spoil(|call| if call.method == "DELETE" { Fault::HangReply } else { Fault::None });
    let taken = async {
        proxy.until_a_call_hangs().await;
        site.kube.post(HOLDS, &stranger("unseen", &promised[..1])).await.unwrap();
        proxy.spoil(|_| Fault::None);
    };
    let services = bid.services_path();
    let (born, ()) = tokio::join!(site.kube.post(&services, &service), taken);
    let instead = node_ports(&born.expect("no deploy fails"));
    proxy.heal();
    let report = site.until_event(&bid, "PortLost").await;
    assert_eq!(report, format!("Port {} was replaced by {}.", promised[0], instead[0]));
    site.kube.delete(&format!("{HOLDS}/unseen")).await.unwrap();
    site.check().await;
    site.until_allocated(&bid, &[instead[0], promised[1]]).await;
    assert_eq!(node_ports(&site.kube.get(&bid.service_path("web")).await.unwrap()), instead);
}
