//! The chart's own pods, on a real node, with a client on a second host.

mod continuity;
mod monitoring;
mod public;
mod reboot;

use std::process::Command;

use serde_json::json;

use crate::{scenarios, testbed::*};

/// Serves the stand-in chain under the name that the README gives the provider's own node.
async fn as_a_service(site: &Site, chain: &Node) -> Process {
    let ports = json!([{"name": "", "port": 26657}]);
    let service = json!({"metadata": {"name": "akash-node-1"}, "spec": {"ports": ports}});
    site.kube.post(&format!("{OWN_NAMESPACE}/services"), &service).await.unwrap();
    let slice = json!({
        "metadata": {"name": "akash-node-1", "labels": {"kubernetes.io/service-name": "akash-node-1"}},
        "addressType": "IPv4",
        "endpoints": [{"addresses": [NODE_IP]}],
        "ports": ports,
    });
    site.kube
        .post("/apis/discovery.k8s.io/v1/namespaces/akash-services/endpointslices", &slice)
        .await
        .unwrap();
    let ends = ["TCP4-LISTEN:26657,fork".to_owned(), chain.plain_url().replace("http://", "TCP4:")];
    site.sandbox.spawn("chain", Command::new("socat").args(ends))
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn the_scenarios_pass_and_helm_test_tells_a_sound_install_from_a_broken_one() {
    on_a_node(async |host| {
        host.helm("install", &[]).await;
        let site = &host.site;
        let logs = ["--logs"];
        assert!(site.helm("test", &logs).await.ok().contains("the webhook answers"));
        scenarios::all(&host.stage().await).await;

        site.kube.delete(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap();
        site.helm("test", &logs).await.refused("WebhookDown");
        host.helm("upgrade", &[]).await;

        let replica = site.until_leader().await["metadata"]["name"].take();
        let inside = async |args: &[&str]| {
            let exec =
                ["exec", "-n", "akash-services", replica.as_str().unwrap(), "--", "akash-ports"];
            site.kubectl(&[&exec, args].concat(), "").await
        };
        let found = inside(&["check", "--patience=30"]).await;
        assert!(found.success && !found.stderr.contains("forbidden"), "{found:?}");
        let found = inside(&["pool", "32767"]).await;
        assert!(found.stdout.starts_with("Port 32767 is") && found.stderr.is_empty(), "{found:?}");

        site.helm("upgrade", &["--reuse-values", "--set", "portRange=1-2"]).await.ok();
        assert!(site.until_finding("ReplicaDown").await.contains("helm rollback"));
        site.helm("uninstall", &["--wait"]).await.ok();
        site.until_gone(&format!("{OWN_NAMESPACE}/pods/akash-port-operator-check")).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn a_drain_ends_unless_a_budget_is_asked_for() {
    on_a_node(async |host| {
        let site = &host.site;
        let drain =
            async |timeout| site.kubectl(&["drain", "node", "--timeout", timeout], "").await;
        host.helm("install", &["--set", "disruptionBudget=true"]).await;
        drain("8s").await.refused("would violate the pod's disruption budget");
        site.kubectl(&["uncordon", "node"], "").await.ok();

        host.helm("upgrade", &["--reset-values"]).await;
        // Its pod stays behind, and has no controller.
        site.helm("test", &[]).await.ok();
        drain("60s").await.ok();
        assert_eq!(host.site.replicas().await.len(), 0);
        site.kubectl(&["uncordon", "node"], "").await.ok();
        site.until_webhook_answers().await;
        site.check().await;
    })
    .await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn a_server_that_a_drain_left_without_its_address_gets_it_back() {
    on_a_node(async |host| {
        host.helm("install", &[]).await;
        let site = &host.site;
        let bid = Bid::new(1);
        let client = host.outside();
        let port = site.reserve(&bid, 2).await[0];
        site.provider.deploy(&bid, &[announcer("web")]).await.unwrap();
        assert_eq!(client.until_answer(By::Tcp, port).await, announcement(port));

        // In the order that does harm: the lease's new pod is made when no replica is left.
        let operator = "--pod-selector=app.kubernetes.io/name=akash-port-operator";
        site.kubectl(&["drain", "node", operator], "").await.ok();
        site.kubectl(&["drain", "node"], "").await.ok();
        let bare = environment(&site.until_pod(&bid, "web").await);
        assert!(bare[0].contains("$(AKASH_EXTERNAL_PORT_7777)"), "{bare:?}");

        site.kubectl(&["uncordon", "node"], "").await.ok();
        site.until_event(&bid, "PodEvicted").await;
        for by in [By::Tcp, By::Udp] {
            let is_right = |answer: &String| *answer == announcement(port);
            until("it knows its address", || async {
                when(client.dial(by, port).await?, is_right)
            })
            .await;
        }
        site.check().await;
    })
    .await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn a_server_with_passthrough_is_reached_on_the_port_that_it_listens_on() {
    tool("kube-router");
    on_a_node(async |host| {
        let site = &host.site;
        let bid = Bid::new(1);
        let client = host.outside();
        let _router = host.enforce_network_policies();
        host.helm("install", &["--set", "networkPolicy.enabled=true"]).await;
        let port = site.reserve(&bid, 2).await[0];
        let mut apps = apps_of(include_str!("../../../examples/passthrough.yaml"));
        apps[0].args = vec![answering("$SERVER_PORT", "listening on $SERVER_PORT")];
        let is_reached = async || {
            for by in [By::Tcp, By::Udp] {
                assert_eq!(client.until_answer(by, port).await, format!("listening on {port}"));
            }
        };
        site.provider.deploy(&bid, &apps).await.unwrap();
        is_reached().await;

        // It is our policy that lets the packets in.
        host.scale_operator(0).await;
        site.kube.delete(&format!("{}/passthrough-game", bid.policies_path())).await.unwrap();
        until("it is shut", || async { when(client.dial(By::Tcp, port).await, Result::is_err) })
            .await
            .ok();
        host.scale_operator(2).await;
        is_reached().await;
        site.check().await;
    })
    .await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn a_server_announces_the_ip_that_metallb_gives_its_lease() {
    let program = tool("metallb");
    let crds = script("tools/crds", &["metallb"]);
    on_a_node(async |host| {
        let site = &host.site;
        let bid = Bid::new(1);
        site.install_crds(&crds).await;
        let pool = json!({"apiVersion": "metallb.io/v1beta1", "kind": "IPAddressPool", "metadata": {"name": "default"}, "spec": {"addresses": ["192.0.2.200/32"]}});
        site.kube.post("/apis/metallb.io/v1beta1/namespaces/default/ipaddresspools", &pool).await.unwrap();
        let mut controller = Command::new(&program);
        controller.args(["--namespace=default", "--webhook-mode=disabled"]).env("KUBECONFIG", &site.kubeconfig);
        let _controller = site.sandbox.spawn("metallb", &mut controller);
        host.helm("install", &[]).await;

        let port = site.reserve(&bid, 1).await[0];
        let game = app("game").tcp(7777, 0).on_leased_ip().env("AT", "$(AKASH_EXTERNAL_IP)");
        let apps = [App { args: vec![answering("7777", "at $AT")], ..game }];
        site.provider.deploy(&bid, &apps).await.unwrap();
        assert_eq!(host.outside().until_answer(By::Tcp, port).await, "at $(AKASH_EXTERNAL_IP)");

        let balancer = &site.provider.lease_ips(&bid, &apps[0]).await[0];
        site.until(balancer, |found| found["status"]["loadBalancer"]["ingress"].is_array()).await;
        let assigned = std::time::Instant::now();
        // MetalLB's speaker, which would draw the address to this node, does not run.
        host.run(&format!("ip netns exec outside ip route add 192.0.2.200 via {NODE_IP}")).await;
        let client = Client { node: "192.0.2.200".into(), ..host.outside() };
        let dial = || async { when(client.dial(By::Tcp, 7777).await?, |line| line == "at 192.0.2.200") };
        until("it announces its IP", dial).await;
        println!("It had its IP {:.1?} after the LoadBalancer.", assigned.elapsed());
        site.check().await;
    })
    .await;
}
