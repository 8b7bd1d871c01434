//! Leased IPs in variables. The test writes the addresses here, and MetalLB on the real node.

use serde_json::{Value, json};

use crate::testbed::*;

const IP: &str = "AKASH_EXTERNAL_IP";

async fn until_it_has(site: &Site, bid: &Bid, service: &str, line: &str) {
    let variables = || async { environment(&site.until_pod(bid, service).await) };
    until(line, || async { when(variables().await, |all| all.iter().any(|one| one == line)) })
        .await;
}

async fn uid(site: &Site, bid: &Bid, service: &str) -> Value {
    site.until_pod(bid, service).await["metadata"]["uid"].take()
}

#[tokio::test]
async fn only_the_pods_that_use_a_leased_ip_are_made_again_when_it_comes_or_changes() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let launch = pods.launch(&site).await;
    let operator = launch.start(&site).await;
    let [bid, never, by_hostname] = [1, 2, 3].map(Bid::new);
    let game = app("game").tcp(7777, 0).on_leased_ip().env("AT", "$(AKASH_EXTERNAL_IP)");
    let apps = [
        app("default").env("AKASH_PORT_DEFAULTS", "true").env("AKASH_EXTERNAL_IP_GAME", "0.0.0.0"),
        game.clone(),
        app("own")
            .env("AKASH_EXTERNAL_IP_GAME", "192.0.2.99")
            .env("AT", "$(AKASH_EXTERNAL_IP_GAME)"),
        app("plain").env("AT", "$(AKASH_EXTERNAL_IP)"),
        App { args: vec!["ping ${AKASH_EXTERNAL_IP_GAME}".into()], ..app("shell") },
    ];
    site.provider.deploy(&bid, &apps).await.unwrap();
    site.provider.deploy(&never, &apps[1..2]).await.unwrap();
    site.provider.lease_ips(&never, &game).await;
    let balancer = &site.provider.lease_ips(&bid, &game).await[0];
    let staying = [(&bid, "own"), (&bid, "plain"), (&never, "game")];
    let uids = || futures::future::join_all(staying.map(|(bid, service)| uid(&site, bid, service)));
    let before = uids().await;
    site.until_pod(&bid, "shell").await;

    for ip in ["192.0.2.7", "192.0.2.8"] {
        site.assign_ips(balancer, &[ip]).await;
        until_it_has(&site, &bid, "game", &format!("AT={ip}")).await;
        for sibling in ["default", "shell"] {
            until_it_has(&site, &bid, sibling, &format!("{IP}_GAME={ip}")).await;
        }
    }
    assert!(
        site.until_told(&bid, "game", "PodEvicted").await.contains("without AKASH_EXTERNAL_IP")
    );
    assert_eq!(operator.metric("akash_ports_evictions_total").await, 6.0);
    operator.stop().await;

    // This lease needs no NodePort, and so has no reservation. No replica sees its pod made.
    site.until_after_the_install().await;
    let web = [app("web").tcp(8080, 80).on_leased_ip().env("AT", "$(AKASH_EXTERNAL_IP)")];
    site.provider.deploy(&by_hostname, &web).await.unwrap();
    site.until_pod(&by_hostname, "web").await;
    let balancer = &site.provider.lease_ips(&by_hostname, &web[0]).await[0];
    let operator = launch.start(&site).await;
    site.assign_ips(balancer, &["192.0.2.9"]).await;
    until_it_has(&site, &by_hostname, "web", "AT=192.0.2.9").await;

    let_the_leader_look().await;
    assert_eq!((uids().await, operator.metric("akash_ports_evictions_total").await), (before, 1.0));
    site.check().await;
}

const LEASED: &str = "192.0.2.7";

/// Deploys a lease whose pod has its leased IP, and returns the LoadBalancer's path.
async fn deploy_game(site: &Site, bid: &Bid) -> String {
    let apps = [app("game").tcp(7777, 0).on_leased_ip().env("AT", "$(AKASH_EXTERNAL_IP)")];
    site.provider.deploy(bid, &apps).await.unwrap();
    let balancer = site.provider.lease_ips(bid, &apps[0]).await.remove(0);
    site.assign_ips(&balancer, &[LEASED]).await;
    site.until_variable(bid, "game", "AT", LEASED).await;
    balancer
}

#[tokio::test]
async fn a_pod_that_is_made_while_its_leased_ip_is_blank_gets_it() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let balancer = deploy_game(&site, &bid).await;

    site.assign_ips(&balancer, &[]).await;
    site.remake_pod(&bid, "game").await;
    site.assign_ips(&balancer, &[LEASED]).await;
    site.until_variable(&bid, "game", "AT", LEASED).await;

    // This replica has never seen the address.
    site.assign_ips(&balancer, &[]).await;
    let _operator = operator.restart(&site).await;
    assert_eq!(variable(&site.remake_pod(&bid, "game").await, IP), None);
    site.assign_ips(&balancer, &[LEASED]).await;
    site.until_variable(&bid, "game", "AT", LEASED).await;
    site.check().await;
}

/// k3s's ServiceLB and MetalLB overwrite each other's status.
#[tokio::test]
async fn a_nodes_address_or_a_blank_in_the_status_reaches_no_pod_and_evicts_none() {
    let site = Site::with_chart(&[]).await;
    let node_address = "192.0.2.1";
    site.add_worker(json!({}), node_address).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let balancer = deploy_game(&site, &bid).await;
    let right = site.until_pod(&bid, "game").await;
    let evictions = operator.metric(EVICTIONS).await;

    for status in [&[][..], &[LEASED], &[node_address, LEASED], &[node_address]] {
        site.assign_ips(&balancer, status).await;
    }
    let_the_leader_look().await;
    assert!(site.still_has(&bid, &right).await);
    assert_eq!(variable(&site.remake_pod(&bid, "game").await, IP).unwrap(), LEASED);
    assert_eq!(operator.metric(EVICTIONS).await, evictions);

    assert!(!site.until_green().await.contains("ServiceLB"));
    let ports = json!([{"containerPort": 7777, "hostPort": 7777}]);
    let service_lb = json!({
        "metadata": {"name": "svclb", "labels": {"svccontroller.k3s.cattle.io/svcname": "game"}},
        "spec": {"containers": [{"name": "lb", "image": "lb", "ports": ports}]},
    });
    site.kube.post(&format!("{NAMESPACES}/default/pods"), &service_lb).await.unwrap();
    assert!(site.until_green().await.contains("--disable=servicelb"));
}
