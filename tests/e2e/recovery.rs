//! Crashes, failed calls, and objects that someone else deleted or broke.

use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-30999";
const OURS: &str = "30000-30019";

/// One lease's life after another, with the kill one write later each time: once before that
/// write lands, and once after.
#[tokio::test]
async fn a_kill_at_any_write_loses_doubles_and_changes_no_port() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let launch = site.operator(OURS).through(&proxy);
    let mut operator = Some(launch.start(&site).await);
    for round in 0.. {
        let fault = [Fault::Hang, Fault::HangReply][round % 2];
        let mut writes = 0..;
        proxy.spoil(move |call| {
            let ours = call.path.contains("/services") || call.path.contains("/portreservations");
            if ours && call.is_write() && writes.next() == Some(round / 2) {
                fault
            } else {
                Fault::None
            }
        });
        let mut killed = false;
        let killer = async {
            proxy.until_a_call_hangs().await;
            operator.take();
            proxy.heal();
            (operator, killed) = (Some(launch.spawn(&site)), true);
            std::future::pending::<()>().await;
        };
        let bid = Bid::new(round as u64);
        tokio::select! { () = life_of_a_lease(&site, &bid) => {}, () = killer => {} }
        if !killed {
            assert!(round >= 12, "a life has only {} writes", round / 2);
            break;
        }
        operator.as_ref().unwrap().until_ready().await;
    }
    site.check().await;
}

async fn life_of_a_lease(site: &Site, bid: &Bid) {
    let promised = site.reserve(bid, 3).await;
    site.decide(bid, "Won").await;
    site.until_reason(bid, "Allocated").await;
    site.provider.deploy(bid, &bew_and_web()).await.unwrap();
    site.until_ports(&bid.service_path("bew"), &promised[..1]).await;
    site.until_ports(&bid.service_path("web"), &promised[1..2]).await;
    site.provider.close(bid).await.unwrap();
    // Sooner than the namespace controller would.
    site.kube.delete(&bid.services_path()).await.unwrap();
    let released = site.until_reason(bid, "LeaseClosed").await;
    assert_eq!((ports(&released), condition(&released, "PromiseBroken")), (promised, &Value::Null));
}

#[tokio::test]
async fn what_happened_while_the_operator_was_down_is_put_right() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).start(&site).await;
    let [late, untouched, robbed, deleted] = [1, 2, 3, 4].map(Bid::new);
    for bid in [&late, &untouched, &robbed, &deleted] {
        site.reserve(bid, 2).await;
    }
    let launch = operator.kill();

    site.edit_spec(&late, json!({"ttlSeconds": 1})).await;
    site.provider.deploy(&late, &bew_and_web()).await.unwrap();
    site.steal(&[30014]).await;
    site.kube.delete(&deleted.reservation_path()).await.unwrap();
    site.request(&Bid::new(5), 2, None).await;
    let created = site.kube.get(&late.reservation_path()).await.unwrap()["metadata"].take();
    until_seconds_after(&created["creationTimestamp"], 1).await;
    site.akash_ports(&["check", "--patience", "0"]).await.refused("PortNotHeld: port 30014");

    let operator = launch.start(&site).await;
    site.until_ports(&late.service_path("web"), &[30019]).await;
    assert_eq!(operator.ask(&untouched).await.ports(), [30016, 30017]);
    site.until_reason(&Bid::new(5), "Reserved").await;
    let note = site.until_event(&robbed, "PortLost").await;
    let now = operator.until_answer(&robbed, 200).await.ports();
    assert_eq!((note, now[1]), (format!("Port 30014 was replaced by {}.", now[0]), 30015));

    // And while it runs.
    site.steal(&[30016]).await;
    assert!(site.until_event(&untouched, "PortLost").await.starts_with("Port 30016 was replaced"));
    site.check().await;
}

#[tokio::test]
async fn every_broken_promise_of_a_large_bid_is_named() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(RANGE).start(&site).await;
    let bid = Bid::new(1);
    let told = site.reserve(&bid, 256).await;
    let launch = operator.kill();
    site.steal(&told).await;
    let _operator = launch.start(&site).await;
    let names_all =
        |text: String| told.iter().all(|port| text.contains(&format!("Port {port} was")));
    site.until(&bid.reservation_path(), |found| {
        names_all(condition(found, "PromiseBroken").to_string())
    })
    .await;
    site.until("/api/v1/namespaces/default/events", |events| names_all(events.to_string())).await;
    site.check().await;
}

#[tokio::test]
async fn the_loss_of_a_promised_port_is_seen_after_the_range_has_moved() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let told = site.reserve(&bid, 1).await[0];
    operator.stop().await;
    site.steal(&[told]).await;
    let live = site.provider.deploy(&bid, &spread(1, 1)).await.unwrap().ports();

    let operator = site.operator("30500-30599").with_webhooks().start(&site).await;
    assert_eq!(
        site.until_event(&bid, "PortLost").await,
        format!("Port {told} was replaced by {}.", live[0])
    );
    assert_eq!(operator.ask(&bid).await.ports(), live);
    site.check().await;
}

#[tokio::test]
async fn a_failed_get_or_list_releases_nothing() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator(OURS).through(&proxy).start(&site).await;
    let [leased, arriving] = [1, 2].map(Bid::new);
    site.reserve(&leased, 3).await;
    site.reserve(&arriving, 2).await;
    site.provider.deploy(&leased, &bew_and_web()).await.unwrap();
    site.until_ports(&leased.service_path("web"), &[30018]).await;

    // Its TTL passes while its Manifest can be neither watched nor read.
    let no_manifests = |call: &Call| {
        if call.path.contains("manifests") { Fault::Refuse(500) } else { Fault::None }
    };
    proxy.stall_watches(Some("manifests"));
    proxy.spoil(no_manifests);
    site.provider.send_manifest(&arriving, &bew_and_web()).await.unwrap();
    site.edit_spec(&arriving, json!({"ttlSeconds": 1})).await;
    operator
        .until_state("it backs off", |state| state["failing"][0]["attempts"].as_u64() >= Some(3))
        .await;
    assert_eq!(operator.ask(&arriving).await.ports(), [30015, 30016]);

    // A start without a list of Manifests does not take that for an empty one.
    let operator = operator.kill().spawn(&site);
    let mut lists = 0;
    while lists < 3 {
        let calls =
            until("it lists", || async { when(proxy.take_calls(), |calls| !calls.is_empty()) })
                .await;
        lists += calls.iter().filter(|call| call.path == MANIFESTS).count();
    }
    assert_eq!(operator.admin("/readyz").await.status, 503);
    let answer = operator.ask(&leased).await;
    assert_eq!((answer.refusal(), &answer.headers["retry-after"]), ((503, "NotReady"), &1.into()));

    proxy.heal();
    site.until_allocated(&arriving, &[30015, 30016]).await;
    site.until_allocated(&leased, &[30017, 30018, 30019]).await;
    site.check().await;
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_not_made_twice() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let _operator = site.operator(OURS).through(&proxy).start(&site).await;
    proxy.take_calls();
    proxy.stall_watches(Some("services"));
    proxy.spoil(|call| if call.is_write() { Fault::DropReply } else { Fault::None });
    site.request(&Bid::new(1), 2, None).await;
    assert_eq!(
        site.until_event(&Bid::new(1), "Reserved").await,
        "Holding 30018,30019 until the bid is decided."
    );
    let calls = proxy.take_calls();
    let count =
        |end| calls.iter().filter(|call| call.is_write() && call.path.ends_with(end)).count();
    assert_eq!((count(HOLDS), count("/status")), (0, 1));
    site.check().await;
}

#[tokio::test]
async fn one_broken_lease_backs_off_and_delays_no_other() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let [failing, garbled, healthy] = [1, 2, 3].map(Bid::new);
    site.provider.deploy(&garbled, &bew_and_web()).await.unwrap();
    let nonsense = json!({"spec": {"group": {"services": [{"name": "web", "expose": SECRET}]}}});
    site.kube.patch(&garbled.manifest_path(), &nonsense).await.unwrap();
    let launch = site.operator(OURS).env("RUST_LOG", "trace").through(&proxy);
    let operator = launch.start(&site).await;

    let name = failing.namespace();
    proxy.spoil(
        move |call| if call.path.contains(&name) { Fault::Refuse(500) } else { Fault::None },
    );
    site.request(&failing, 1, None).await;
    let state = operator
        .until_state("it fails", |state| state["failing"][0]["attempts"].as_u64() >= Some(3))
        .await;
    assert_eq!(state["failing"][0]["lease"], failing.namespace());
    assert_eq!(state["unreadable"], json!([format!("Manifest {}", garbled.namespace())]));
    site.reserve(&healthy, 1).await;
    assert!(!operator.process.log().contains(SECRET));

    proxy.heal();
    site.until_reason(&failing, "Reserved").await;
    site.provider.send_manifest(&garbled, &bew_and_web()).await.unwrap();
    operator
        .until_state("all is well", |state| {
            state["failing"] == json!([]) && state["unreadable"] == json!([])
        })
        .await;
    site.check().await;
}

#[tokio::test]
async fn a_start_outlasts_a_busy_apiserver_and_a_list_that_never_answers() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let mut tried = std::collections::HashSet::new();
    proxy.spoil(move |call| match tried.insert(call.path.clone()) {
        true if call.path == MANIFESTS => Fault::Hang,
        true => Fault::Refuse(429),
        false => Fault::None,
    });
    let _operator = site.operator(OURS).with_webhooks().through(&proxy).start(&site).await;
    site.check().await;
}

#[tokio::test]
async fn watches_that_a_busy_apiserver_keeps_refusing_are_reported() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    proxy.spoil(|call| if call.is_watch() { Fault::Refuse(429) } else { Fault::None });
    let operator = site.operator(OURS).through(&proxy).spawn(&site);
    let is_reported = || async { when(operator.process.log(), |log| log.contains("cannot watch")) };
    until("the refusals are reported", is_reported).await;
    proxy.heal();
    site.reserve(&Bid::new(1), 1).await;
}
