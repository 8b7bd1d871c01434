//! Leased IPs in variables. The test writes the addresses here, and MetalLB on the real node.

use serde_json::{Value, json};

use crate::testbed::*;

const IP: &str = "AKASH_EXTERNAL_IP";

async fn assign(site: &Site, balancer: &str, ip: &str) {
    let status = json!({"status": {"loadBalancer": {"ingress": [{"ip": ip}]}}});
    site.kube.patch(&format!("{balancer}/status"), &status).await.unwrap();
}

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
    let launch = pods.launch(&site).await.args(&["--eviction-pause", "100ms"]);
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
        assign(&site, balancer, ip).await;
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
    let holds = site.kube.get(&format!("{NAMESPACES}/akash-port-holds")).await.unwrap();
    until_seconds_after(&holds["metadata"]["creationTimestamp"], 1).await;
    let web = [app("web").tcp(8080, 80).on_leased_ip().env("AT", "$(AKASH_EXTERNAL_IP)")];
    site.provider.deploy(&by_hostname, &web).await.unwrap();
    site.until_pod(&by_hostname, "web").await;
    let balancer = &site.provider.lease_ips(&by_hostname, &web[0]).await[0];
    let operator = launch.start(&site).await;
    assign(&site, balancer, "192.0.2.9").await;
    until_it_has(&site, &by_hostname, "web", "AT=192.0.2.9").await;

    // The new leader has then looked at every pod many times.
    until_seconds_after(&json!(jiff::Timestamp::now()), 2).await;
    assert_eq!((uids().await, operator.metric("akash_ports_evictions_total").await), (before, 1.0));
    site.check().await;
}
