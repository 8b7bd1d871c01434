//! Who had a port.

use serde_json::{Value, json};

use crate::testbed::*;

const PAGES: &str = "/api/v1/namespaces/akash-port-holds/configmaps";

#[tokio::test]
async fn the_leases_that_had_a_port_outlast_their_reservations_and_a_restart() {
    let site = Site::with_chart(&["--set", "portRange=30117-30119"]).await;
    let pods = Pods::new(&site).await;
    let launch = pods.launch(&site).await;
    let mut operator = launch.start(&site).await;
    let [seen, unseen, live] = [11, 12, 13].map(Bid::new);
    let mut times = Vec::new();
    for bid in [&seen, &unseen, &live] {
        let promised = site.reserve(bid, 3).await;
        site.provider.deploy(bid, &spread(3, 1)).await.unwrap();
        site.until_allocated(bid, &promised).await;
        let service = site.until_ports(&bid.service_path("s000"), &promised).await;
        until_seconds_after(&service["metadata"]["creationTimestamp"], 3).await;
        times.push(jiff::Timestamp::now().to_string());
        if bid == &live {
            break;
        }
        if bid == &unseen {
            operator.process.kill();
        }
        site.provider.close(bid).await.unwrap();
        site.until_gone(&bid.namespace_path()).await;
        if bid == &unseen {
            operator = launch.start(&site).await;
        }
        site.until_reason(bid, "LeaseClosed").await;
        let dseq = format!(r#"\"dseq\":\"{}\""#, bid.dseq);
        site.until(PAGES, |pages| pages.to_string().contains(&dseq)).await;
        site.kube.delete(&bid.reservation_path()).await.unwrap();
    }
    let log = operator.process.log();
    for what in ["a lease has its ports", "a lease has given its ports up"] {
        let parts = [what, &seen.owner, r#"dseq="11""#, "30117,30118,30119"];
        assert!(log.lines().any(|line| parts.iter().all(|part| line.contains(part))), "{log}");
    }

    let had = async |args: &[&str]| {
        let found = site.akash_ports(&[&["pool", "30118", "-o", "json"], args].concat()).await.ok();
        let found: Value = serde_json::from_str(&found).unwrap();
        Value::from_iter(items(&found["leases"]).iter().map(|one| one["bid"]["dseq"].clone()))
    };
    assert_eq!(had(&[]).await, json!(["11", "12", "13"]));
    for (time, dseq) in times.iter().zip(["11", "12", "13"]) {
        assert_eq!(had(&["--at", time]).await, json!([dseq]));
    }
    let text = site.akash_ports(&["pool", "30118"]).await.ok();
    assert!(
        text.contains(&seen.owner) && text.contains('~') && text.trim_end().ends_with("now"),
        "{text}"
    );
    let before = site.akash_ports(&["pool", "30118", "--at", "2001-01-01T00:00Z"]).await.ok();
    assert!(before.starts_with("No lease is known") && before.contains("goes back to"), "{before}");
    site.akash_ports(&["pool", "30118", "--at", "9000-01-01T00:00Z"]).await.refused("future");

    let saved =
        site.kubectl(&["-n", "akash-port-holds", "get", "configmaps", "-o", "yaml"], "").await;
    let mut without_a_cluster = binary("akash-ports");
    without_a_cluster.args(["pool", "30118", "--at", &times[0], "--history"]);
    without_a_cluster.arg(site.sandbox.write("history.yaml", saved.ok()));
    let text = run(without_a_cluster, b"").await.ok();
    assert!(text.contains(&seen.owner) && text.contains("s000 1001/TCP"), "{text}");
    site.akash_ports(&["pool", "30118", "--at", "14:05"]).await.refused("its offset");

    operator.stop().await;
    let _operator = launch.env("AKASH_PORTS_HISTORY_DAYS", "0").start(&site).await;
    site.until(PAGES, |pages| items(&pages["items"]).is_empty()).await;
    site.check().await;
}

/// Each lease that `akash-ports pool` lists, as its dseq and the address.
async fn listed(site: &Site, args: &[&str]) -> Vec<String> {
    let found = site.akash_ports(&[&["pool", "-o", "json"], args].concat()).await.ok();
    let found: Value = serde_json::from_str(&found).unwrap();
    let line = |one: &Value| format!("{} {}", one["bid"]["dseq"], one["address"]).replace('"', "");
    items(&found["leases"]).iter().map(line).collect()
}

#[tokio::test]
async fn the_lease_of_a_leased_ip_and_a_tenants_ports_are_named_now_and_later() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let first = Bid::new(1);
    let second = Bid { owner: address("another"), ..Bid::new(2) };
    // The first has no NodePort Service, and so no reservation.
    let by_hostname = [app("web").tcp(8080, 80).on_leased_ip()];
    site.provider.deploy(&first, &by_hostname).await.unwrap();
    let balancer = site.provider.lease_ips(&first, &by_hostname[0]).await.remove(0);
    site.assign_ips(&balancer, &["192.0.2.7"]).await;
    let node_port = node_ports(&site.kube.get(&balancer).await.unwrap())[0].to_string();
    let now = site.akash_ports(&["pool", &node_port]).await.ok();
    assert!(now.contains("is leased") && now.contains(&first.order()), "{now}");
    assert_eq!(listed(&site, &["192.0.2.7:80"]).await, ["1 192.0.2.7:80"]);
    let while_it_ran = jiff::Timestamp::now().to_string();
    site.provider.close(&first).await.unwrap();
    site.until(PAGES, |pages| pages.to_string().contains("192.0.2.7")).await;

    until_seconds_after(&json!(while_it_ran), 1).await;
    let port = site.reserve(&second, 2).await[0];
    let game = [app("game").tcp(7777, 0).udp(7777, 0).on_leased_ip()];
    site.provider.deploy(&second, &game).await.unwrap();
    for balancer in site.provider.lease_ips(&second, &game[0]).await {
        site.assign_ips(&balancer, &["192.0.2.7"]).await;
    }
    assert_eq!(listed(&site, &["192.0.2.7"]).await, ["1 192.0.2.7:80", "2 192.0.2.7:7777"]);
    assert_eq!(listed(&site, &["192.0.2.7", "--at", &while_it_ran]).await, ["1 192.0.2.7:80"]);
    assert_eq!(listed(&site, &["192.0.2.7:22"]).await, [""; 0]);
    assert_eq!(listed(&site, &[&format!("192.0.2.1:{port}")]).await, [format!("2 {port}")]);
    assert_eq!(
        listed(&site, &["--owner", &first.owner]).await,
        [format!("1 {node_port}"), "1 192.0.2.7:80".into()]
    );
    let text = site.akash_ports(&["pool", "--dseq", "2"]).await.ok();
    let has_both = |address: &str| {
        let mut rows = text.lines().filter(|row| row.contains(address));
        rows.any(|row| row.contains("7777/TCP") && row.contains("7777/UDP"))
    };
    assert!(has_both(&port.to_string()) && has_both("192.0.2.7:7777"), "{text}");
    site.check().await;
}

#[tokio::test]
async fn a_lease_from_before_the_install_is_named_for_that_time_though_it_closes_unseen() {
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    let bid = Bid::new(1);
    let port = site.provider.deploy(&bid, &spread(1, 1)).await.unwrap().ports()[0];
    let before_the_install = jiff::Timestamp::now().to_string();
    until_seconds_after(&json!(before_the_install), 1).await;
    site.install_provider_and_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    site.until_allocated(&bid, &[port]).await;

    operator.stop().await;
    site.provider.close(&bid).await.unwrap();
    site.until_gone(&bid.namespace_path()).await;
    let _operator = pods.start(&site).await;
    site.until(PAGES, |pages| pages.to_string().contains(&bid.owner)).await;
    site.kube.delete(&bid.reservation_path()).await.unwrap();
    let then = listed(&site, &[&port.to_string(), "--at", &before_the_install]).await;
    assert_eq!(then, [format!("1 {port}")]);
    site.check().await;
}
