//! Deploys and repairs when each port costs the apiserver two slow round trips to etcd.

use std::time::Duration;

use futures::future::join_all;
use serde_json::Value;

use crate::testbed::*;

/// So wide that the apiserver's own choice is hardly ever a promised port.
const RANGE: &str = "30000-49999";
const OURS: &str = "30100-49999";
const NONE: [u16; 0] = [];

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn is_pending(reservation: &Value) -> bool {
    condition(reservation, "PortsPending")["status"] == "True"
}

/// Waits until the lease is on its first promised ports, and says so.
async fn until_kept(site: &Site, bid: &Bid, promised: &[u16], used: usize) {
    let on_its_ports = || async {
        let services = site.kube.list(&bid.services_path()).await;
        let live: Vec<_> = services.iter().flat_map(node_ports).collect();
        when(live, |live| *live == promised[..used])
    };
    until("the lease is on its promised ports", on_its_ports).await;
    site.until_allocated(bid, promised).await;
    let reservation = site.until(&bid.reservation_path(), |found| !is_pending(found)).await;
    assert_ne!(condition(&reservation, "PromiseBroken")["status"], "True", "{reservation}");
}

/// Waits until the apiserver has begun to take these ports for a write that it has not stored.
pub async fn until_being_taken(site: &Site, ports: &[u16]) {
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
async fn the_largest_service_is_born_on_its_ports_with_etcd_50_ms_away() {
    let site = Site::start_relayed(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    site.slow_etcd(ms(50));
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 256).await;
    assert_eq!(site.provider.deploy(&bid, &spread(256, 1)).await.unwrap().ports(), promised);
    assert_eq!(site.exposed().await, NONE);
    site.check().await;
}

/// Fifty deploys at once, in a cluster that has 200 more ports than they need.
async fn a_burst_is_born_on_its_ports(ports: usize, delay: Duration) {
    // One burst keeps two cores busy.
    let _turn = heavy_turn().await;
    let range = format!("30000-{}", 30_000 + 50 * ports + 199);
    let site = Site::start_relayed(&range).await;
    let operator = site.operator(&range).with_webhooks().start(&site).await;
    let bids = Vec::from_iter((0..50).map(Bid::new));
    let apps = spread(ports, 1);
    let promised = join_all(bids.iter().map(|bid| site.reserve(bid, ports))).await;
    site.slow_etcd(delay);
    let deploy =
        async |bid| site.provider.deploy(bid, &apps).await.expect("no deploy fails").ports();
    assert_eq!(join_all(bids.iter().map(deploy)).await, promised);
    assert_eq!(operator.metric("akash_ports_repairs_total").await, 0.0);
    site.check().await;
}

#[tokio::test]
async fn a_burst_of_small_deploys_is_born_on_its_ports() {
    a_burst_is_born_on_its_ports(3, ms(0)).await;
}

#[tokio::test]
async fn a_burst_of_large_deploys_is_born_on_its_ports_with_etcd_10_ms_away() {
    a_burst_is_born_on_its_ports(10, ms(10)).await;
}

/// It cannot end with the checker: the promised port stays leaked for minutes.
#[tokio::test]
async fn a_kill_in_the_write_of_a_repair_exposes_one_port_at_most() {
    let site = Site::start_relayed(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let launch = site.operator(OURS).through(&proxy);
    let operator = launch.start(&site).await;
    let bid = Bid::new(1);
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

/// With `-np`, a name of 61 characters is too long, which the apiserver finds after it has taken ports.
#[tokio::test]
async fn a_service_that_is_sure_to_be_refused_costs_no_bid_its_port() {
    let site = Site::start("30000-30001").await;
    let operator = site.operator("30000-30001").with_webhooks().start(&site).await;
    let [honest, doomed] = [1, 2].map(Bid::new);
    let promised = site.reserve(&honest, 1).await;
    let long = || app(&"a".repeat(61)).tcp(81, 0);
    for (app, why) in [(long(), "no more than 63"), (long().tcp(82, 0), "range is full")] {
        let service = site.provider.first_service(&doomed, &[app]).await;
        let refusal = site.kube.post(&doomed.services_path(), &service).await.unwrap_err();
        assert!(refusal.message.contains(why), "{refusal:?}");
    }
    assert_eq!(operator.ask(&honest).await.ports(), promised);
    site.check().await;
}

#[tokio::test]
async fn a_promised_port_that_the_apiserver_leaked_goes_to_the_lease_when_it_comes_free() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let plane = site.plane.as_ref().unwrap();
    let promised = site.reserve(&bid, 2).await;
    site.leak(&promised[..1]).await;
    let born = site.provider.deploy(&bid, &spread(2, 1)).await.expect("no deploy fails").ports();
    assert!(born[0] != promised[0] && born[1] == promised[1], "{born:?}");

    let reservation = site.until(&bid.reservation_path(), is_pending).await;
    // Long enough for a repair to have been refused.
    until_seconds_after(&condition(&reservation, "PortsPending")["lastTransitionTime"], 4).await;
    let reservation = site.kube.get(&bid.reservation_path()).await.unwrap();
    assert!(is_pending(&reservation), "{reservation}");

    plane.set_taken(&promised[..1], false).await;
    until_kept(&site, &bid, &promised, 2).await;
    site.check().await;
}
