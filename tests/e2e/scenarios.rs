//! What must hold in any cluster that has the chart: the test bed's, kind, or one that you name.

use std::{collections::HashSet, process::Command};

use axum::Router;

use crate::testbed::*;

const KUBECONFIG: &str = "AKASH_PORTS_E2E_KUBECONFIG";
/// The URL of the tenants' API.
const API: &str = "AKASH_PORTS_E2E_API";
/// The address at which the cluster's NodePorts can be dialled.
const NODE: &str = "AKASH_PORTS_E2E_NODE";

#[tokio::test]
#[ignore = "SKIPPED: it needs a running cluster, named by AKASH_PORTS_E2E_KUBECONFIG; see `just e2e-kind`"]
async fn in_a_running_cluster() {
    let variable = |name| std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set"));
    let site = Site::at(variable(KUBECONFIG).into(), None, Sandbox::new()).await;
    let (api, node) = (variable(API), variable(NODE));
    site.install_provider().await;
    site.until_webhook_answers().await;
    let mut bids =
        (u64::try_from(jiff::Timestamp::now().as_millisecond()).unwrap()..).map(Bid::new);
    let mut bid = || bids.next().unwrap();

    a_promised_port_reaches_the_pod(&site, &api, &bid(), &node).await;
    a_lease_keeps_its_ports_until_it_closes(&site, &api, &bid()).await;
    bids_that_lose_or_expire_give_their_ports_back(&site, &bid(), &bid()).await;
    site.check().await;
}

async fn promise(site: &Site, api: &str, bid: &Bid, count: usize) -> Vec<u16> {
    site.request(bid, count, None).await;
    until("the API has ports", || async {
        when(ask(api, bid).await, |answer| answer.status == 200)
    })
    .await
    .ports()
}

async fn a_promised_port_reaches_the_pod(site: &Site, api: &str, bid: &Bid, node: &str) {
    let port = promise(site, api, bid, 1).await[0];
    site.provider.deploy(bid, &[app("web").tcp(80, 8080)]).await.unwrap();
    let url = format!("http://{node}:{port}/");
    let is_nginx = |answer: &Answer| answer.body.to_string().contains("Welcome to nginx");
    until("the pod answers", || async { when(http_get(&url).await, is_nginx) }).await;
    site.provider.close(bid).await.unwrap();
}

pub async fn a_lease_keeps_its_ports_until_it_closes(site: &Site, api: &str, bid: &Bid) {
    let [a, b, c] = promise(site, api, bid, 3).await[..] else { panic!("three ports") };
    site.decide(bid, "Won").await;
    let mut apps = [app("bew").tcp(80, 8080), app("web").tcp(4001, 0).udp(4001, 0)];
    assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [a, b, b]);
    let variables = environment(&site.until_pod(bid, "web").await);
    assert!(variables.contains(&format!("AKASH_EXTERNAL_PORT_4001_UDP={b}")), "{variables:?}");

    apps[0] = app("bew").tcp(22, 0).tcp(80, 9090);
    assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [c, a, b, b]);
    site.kube.delete(&bid.service_path("bew")).await.unwrap();
    assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [c, a, b, b]);

    site.provider.close(bid).await.unwrap();
    site.until_event(bid, "LeaseClosed").await;
    until("the API has none", || async {
        when(ask(api, bid).await, |answer| answer.status == 404)
    })
    .await;
}

async fn bids_that_lose_or_expire_give_their_ports_back(site: &Site, loser: &Bid, forgotten: &Bid) {
    site.reserve(loser, 2).await;
    site.request(forgotten, 1, Some(2)).await;
    site.decide(loser, "Closed").await;
    for (bid, reason) in [(loser, "BidClosed"), (forgotten, "BidExpired")] {
        site.until_reason(bid, reason).await;
        site.until_gone(&bid.hold_path()).await;
    }
}

/// Runs the test above as `just e2e-kind` does, so that only kind's own steps go untried.
#[tokio::test]
async fn the_scenarios_pass_against_a_control_plane_that_already_runs() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let (_leader, follower) = (pods.start(&site).await, pods.start(&site).await);
    let node = format!("127.97.0.{}", std::process::id() % 250 + 1);

    // With no kubelet and no kube-proxy, this answers on the ports of leases' Services.
    let nodes = async {
        let mut served = HashSet::new();
        loop {
            let leased = "/api/v1/services?labelSelector=akash.network/manifest-service";
            let is_new = |service: &serde_json::Value| {
                node_ports(service).iter().any(|port| !served.contains(port))
            };
            let probe = || async {
                site.kube.list(leased).await.into_iter().find(is_new).ok_or(String::new())
            };
            for port in node_ports(&until("a lease has a new port", probe).await) {
                if served.insert(port) {
                    let listener =
                        tokio::net::TcpListener::bind((node.as_str(), port)).await.unwrap();
                    tokio::spawn(
                        axum::serve(listener, Router::new().fallback(async || "Welcome to nginx"))
                            .into_future(),
                    );
                }
            }
        }
    };
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--ignored", "--exact", "scenarios::in_a_running_cluster"]);
    command.env(KUBECONFIG, &site.kubeconfig).env(API, follower.url()).env(NODE, &node);
    tokio::select! {
        output = run(command, b"") => assert!(output.ok().contains("1 passed")),
        () = nodes => {}
    }
    site.check().await;
}
