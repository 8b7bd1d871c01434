//! Hand-overs and repairs when each port costs the apiserver two slow round trips to etcd.

use std::{sync::Arc, time::Duration};

use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::testbed::*;

/// So wide that the apiserver's own choice is hardly ever a port in transit.
const RANGE: &str = "30000-49999";
const OURS: &str = "30100-49999";
/// Moving 256 ports, with etcd 50 ms away, takes about two minutes.
const LONG: Duration = Duration::from_secs(400);
const NONE: [u16; 0] = [];

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn is_pending(reservation: &Value) -> bool {
    condition(reservation, "PortsPending")["status"] == "True"
}

/// Waits until the lease is on its first promised ports, holds the rest, and says so.
async fn until_kept(site: &Site, bid: &Bid, promised: &[u16], used: usize) {
    let on_its_ports = || async {
        let services = site.kube.list(&bid.services_path()).await;
        let live: Vec<_> = services.iter().flat_map(node_ports).collect();
        when(live, |live| *live == promised[..used])
    };
    until_within(LONG, "the lease is on its promised ports", on_its_ports).await;
    site.until_held(bid, &promised[used..]).await;
    site.until_allocated(bid, promised).await;
    let reservation = site.until(&bid.reservation_path(), |found| !is_pending(found)).await;
    assert_ne!(condition(&reservation, "PromiseBroken")["status"], "True", "{reservation}");
}

/// Waits until the apiserver has begun to take these ports for a write that it has not stored.
async fn until_being_taken(site: &Site, ports: &[u16]) {
    let any = |ownerless: &Vec<u16>| ownerless.iter().any(|port| ports.contains(port));
    until("a port is being taken", || async { when(site.port_table().await.ownerless(), any) })
        .await;
}

#[tokio::test]
async fn the_probe_finds_the_live_ports_that_a_cut_short_update_exposes() {
    let site = Site::bare_relayed(RANGE).await;
    let [old, new] = [31_000..31_020, 32_000..32_020].map(Vec::from_iter);
    let mut service = site.kube.post(STRANGERS, &stranger("first", &old)).await.unwrap();
    let second = stranger("second", &old[..1]);
    assert_eq!(site.exposed().await, NONE);
    let refusal = site.kube.post(STRANGERS, &second).await.unwrap_err();
    assert!(refusal.message.contains("already allocated"), "{refusal:?}");

    site.slow_etcd(ms(50));
    service["spec"]["ports"] = stranger("first", &new)["spec"]["ports"].take();
    let path = format!("{STRANGERS}/first");
    tokio::select! {
        reply = site.kube.put(&path, &service) => panic!("it was not cut short: {reply:?}"),
        () = until_being_taken(&site, &new) => {}
    }
    assert_eq!(site.exposed().await, old);
    assert_eq!(site.port_table().await.ownerless(), new);
    assert_eq!(node_ports(&site.kube.post(STRANGERS, &second).await.unwrap()), old[..1]);
}

#[tokio::test]
async fn a_lease_whose_hand_over_fits_is_born_on_its_ports_and_exposes_none() {
    let site = Site::start_relayed(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    // The delay, the ports promised, those used, and the services that use them.
    let rows =
        [(5, 149, 148, 1), (20, 60, 59, 1), (50, 25, 24, 1), (20, 10, 9, 1), (10, 120, 115, 3)];
    for ((delay, count, used, services), bid) in rows.into_iter().zip((1..).map(Bid::new)) {
        site.slow_etcd(ms(delay));
        let promised = site.reserve(&bid, count).await;
        let born = site.provider.deploy(&bid, &spread(used, services)).await.unwrap().ports();
        assert_eq!(born, promised[..used], "{count} ports at {delay} ms");
        until_kept(&site, &bid, &promised, used).await;
        assert_eq!(site.exposed().await, NONE, "{count} ports at {delay} ms");
    }
    site.check().await;
}

#[tokio::test]
async fn a_lease_too_large_to_hand_over_is_moved_afterwards_and_costs_a_small_one_nothing() {
    let site = Site::start_relayed(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    site.slow_etcd(ms(50));
    let (large, small, path) = (Bid::new(1), Bid::new(2), Bid::new(1).reservation_path());
    let one = site.reserve(&small, 1).await;
    site.request(&large, 256, None).await;
    let is_reserved = |found: &Value| found["status"]["phase"] == "Reserved";
    let reserved = || async { when(site.kube.get(&path).await.unwrap(), is_reserved) };
    let promised = ports(&until_within(LONG, "256 ports are reserved", reserved).await);

    let meanwhile = async {
        let reservation = site.until(&path, is_pending).await;
        assert_eq!(condition(&reservation, "PortsPending")["reason"], "HandOverDeferred");
        site.provider.deploy(&small, &spread(1, 1)).await.expect("the small deploy succeeds");
        until_kept(&site, &small, &one, 1).await;
        assert!(is_pending(&site.kube.get(&path).await.unwrap()), "it waited for the large one");
    };
    let apps = spread(256, 1);
    let deploy = async { site.provider.deploy(&large, &apps).await.expect("no deploy fails") };
    tokio::join!(deploy, meanwhile);
    site.until_event(&large, "HandOverDeferred").await;

    // The apiserver mends its table every three minutes, so one look at the end could miss a fault.
    let watch = async {
        let mut earlier = Vec::new();
        loop {
            let exposed = site.port_table().await.exposed();
            assert!(exposed.iter().all(|port| !earlier.contains(port)), "{exposed:?} stay free");
            earlier = exposed;
            tokio::time::sleep(ms(2000)).await;
        }
    };
    tokio::select! { () = until_kept(&site, &large, &promised, 256) => {}, () = watch => {} }
    assert_eq!(site.exposed().await, NONE);
    site.check().await;
}

#[tokio::test]
async fn a_kill_in_a_hand_over_exposes_no_port_and_the_lease_ends_on_its_own() {
    let site = Site::start_relayed(RANGE).await;
    let launch = site.operator(OURS).with_webhooks().args(&["--transit-window", "2s"]);
    let operator = launch.start(&site).await;
    site.slow_etcd(ms(50));
    let (bid, apps) = (Bid::new(1), spread(19, 1));
    let promised = site.reserve(&bid, 20).await;

    let kill = async {
        let one_is_free = |table: &PortTable| promised.iter().any(|p| !table.taken.contains(p));
        until("ports are being freed", || async { when(site.port_table().await, one_is_free) })
            .await;
        operator.kill();
    };
    let (deployed, ()) = tokio::join!(site.provider.deploy(&bid, &apps), kill);
    assert_ne!(deployed.expect("no deploy fails").ports(), promised[..19], "the kill came late");
    assert_eq!(site.exposed().await, NONE);

    let _operator = launch.start(&site).await;
    until_kept(&site, &bid, &promised, 19).await;
    assert_eq!(site.exposed().await, NONE);
    site.check().await;
}

/// It cannot end with the checker: the promised port stays leaked for minutes.
#[tokio::test]
async fn a_kill_in_the_write_of_a_repair_exposes_one_port_at_most() {
    let site = Site::start_relayed(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let launch = site.operator(OURS).args(&["--transit-window", "1s"]).through(&proxy);
    let (operator, bid) = (launch.start(&site).await, Bid::new(1));
    let promised = site.reserve(&bid, 8).await;
    operator.kill();
    site.provider.deploy(&bid, &spread(8, 1)).await.unwrap();

    let kept_back = proxy.keep_repairs_back().await;
    let operator = launch.spawn(&site);
    let repairs = |calls: &Vec<Call>| calls.iter().any(Call::is_repair);
    until("a repair is sent", || async { when(proxy.take_calls(), repairs) }).await;
    site.slow_etcd(ms(300));
    drop(kept_back);
    until_being_taken(&site, &promised).await;
    operator.kill();

    let exposed = site.exposed().await;
    assert!(exposed.len() <= 1, "{exposed:?}");
    let live = node_ports(&site.kube.get(&bid.service_path("s000")).await.unwrap());
    assert_ne!(live, promised, "the kill came late");
}

/// A webhook just before the operator's, which tells when a write has come.
async fn doorbell(site: &Site) -> (Hook, Arc<Notify>) {
    let hook = Hook::serve().await;
    let mut ours = site.kube.get(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap();
    for webhook in ours["webhooks"].as_array_mut().unwrap() {
        webhook["clientConfig"] = hook.client_config.clone();
    }
    // Configurations are called in the order of their names.
    let first = json!({"metadata": {"name": "aa-doorbell"}, "webhooks": ours["webhooks"]});
    hook.judge(|_| async { false });
    site.kube.post(WEBHOOKS, &first).await.unwrap();
    until("it is called", || async { when(site.webhook_answers().await, |ours| !ours) }).await;
    let bell = Arc::new(Notify::new());
    let ring = bell.clone();
    hook.judge(move |_| {
        ring.notify_one();
        async { true }
    });
    (hook, bell)
}

/// With `-np`, a name of 61 characters is too long, which the apiserver finds after admission.
#[tokio::test]
async fn tenants_whose_services_are_sure_to_be_refused_do_not_cost_an_honest_lease_its_port() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let mut creates = Vec::new();
    for bid in (1..=3).map(Bid::new) {
        site.reserve(&bid, 1).await;
        let service = site.provider.first_service(&bid, &[app(&"a".repeat(61)).tcp(81, 0)]).await;
        creates.push((bid.services_path(), service));
        creates.push((STRANGERS.to_owned(), stranger(&format!("foreign-{}", bid.dseq), &[0])));
    }
    let honest = Bid::new(4);
    let promised = site.reserve(&honest, 1).await;
    let service = site.provider.first_service(&honest, &spread(1, 1)).await;

    // They must come to the fence in this order, and none may wait for an earlier one's reply.
    let ((_hook, bell), mut replies) = (doorbell(&site).await, Vec::new());
    for (path, service) in creates {
        let kube = site.kube.clone();
        replies.push(tokio::spawn(async move { kube.post(&path, &service).await }));
        bell.notified().await;
        // A round trip gives it a head start from the doorbell to the operator.
        site.until_served(&honest.reservation_path()).await;
    }
    let born = site.kube.post(&honest.services_path(), &service).await.unwrap();
    assert_eq!(node_ports(&born), promised);
    for pair in futures::future::try_join_all(replies).await.unwrap().chunks(2) {
        let refusal = pair[0].as_ref().unwrap_err();
        assert!(refusal.message.contains("no more than 63"), "{refusal:?}");
        pair[1].as_ref().expect("a stranger is never refused");
    }
    site.check().await;
}

#[tokio::test]
async fn a_promised_port_that_the_apiserver_leaked_goes_to_the_lease_when_it_comes_free() {
    let site = Site::start(RANGE).await;
    let launch = site.operator(OURS).with_webhooks().args(&["--transit-window", "1s"]);
    let (operator, bid) = (launch.start(&site).await, Bid::new(1));
    let promised = site.reserve(&bid, 1).await;
    operator.kill();
    site.provider.deploy(&bid, &spread(1, 1)).await.unwrap();

    // As if the apiserver had died between deleting the hold and freeing its port.
    let plane = site.plane.as_ref().unwrap();
    let leaking = plane.read_key(PORT_TABLE).await;
    site.kube.delete(&bid.hold_path()).await.unwrap();
    let mended = plane.read_key(PORT_TABLE).await;
    plane.write_key(PORT_TABLE, &leaking).await;
    assert_eq!(site.port_table().await.ownerless(), promised);

    let _operator = launch.start(&site).await;
    let reservation = site.until(&bid.reservation_path(), is_pending).await;
    // Longer than a port is refused for when a write is merely under way.
    until_seconds_after(&condition(&reservation, "PortsPending")["lastTransitionTime"], 6).await;
    let reservation = site.kube.get(&bid.reservation_path()).await.unwrap();
    assert!(is_pending(&reservation), "{reservation}");

    plane.write_key(PORT_TABLE, &mended).await;
    until_kept(&site, &bid, &promised, 1).await;
    site.check().await;
}

#[tokio::test]
async fn a_hand_over_is_not_left_to_an_apiserver_whose_last_ports_only_seem_free() {
    let site = Site::start_relayed("30000-30069").await;
    let _operator = site.operator("30000-30069").with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 34).await;

    // All the other ports are leaked, which no list of Services shows.
    site.leak(&Vec::from_iter((30000..=30069).filter(|port| !promised.contains(port)))).await;

    // From these writes the operator learns that the hand-over would take too long.
    site.slow_etcd(ms(50));
    for waiting in (2..=4).map(Bid::new) {
        site.request(&waiting, 256, None).await;
        site.until_reason(&waiting, "InsufficientPorts").await;
    }
    assert_eq!(site.provider.deploy(&bid, &spread(34, 1)).await.unwrap().ports(), promised);
    site.check().await;
}
