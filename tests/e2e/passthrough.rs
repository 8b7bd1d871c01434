//! The same port inside and outside. Packets are sent in `real_node`.

use futures::future::join_all;
use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-39999";
const OURS: &str = "30000-30019";

/// Its container ports are 7777, in both protocols, and 8888.
fn game(list: Option<&str>) -> [App; 1] {
    let server = app("game").tcp(7777, 0).udp(7777, 0).tcp(8888, 0);
    [list.into_iter().fold(server, |server, list| server.env("AKASH_PORT_PASSTHROUGH", list))]
}

fn targets(service: &Value) -> Vec<u16> {
    numbers(&service["spec"]["ports"], "targetPort")
}

async fn listens(site: &Site, bid: &Bid) -> Vec<String> {
    let variables = environment(&site.until_pod(bid, "game").await);
    variables
        .iter()
        .filter_map(|line| line.strip_prefix("AKASH_LISTEN_PORT_"))
        .map(String::from)
        .collect()
}

/// Waits until the Service and our NetworkPolicy both have port 7777 on `port`.
async fn until_leading_to(site: &Site, bid: &Bid, port: u16) {
    site.until(&bid.service_path("game"), |service| {
        let mut targets = targets(service);
        targets.retain(|target| *target != 8888);
        targets == [port, port]
    })
    .await;
    let path = format!("{}/passthrough-game", bid.policies_path());
    if port == 7777 {
        return site.until_gone(&path).await;
    }
    let expected = json!({
        "podSelector": {"matchLabels": {"akash.network/manifest-service": "game"}},
        "policyTypes": ["Ingress"],
        "ingress": [{"ports": [{"port": port, "protocol": "TCP"}, {"port": port, "protocol": "UDP"}]}],
    });
    site.until(&path, |policy| policy["spec"] == expected).await;
}

async fn refusal(site: &Site, bid: &Bid) -> String {
    site.until_event(bid, "PassthroughRefused").await
}

/// Deploys the game, and returns its port once the Service leads there.
async fn deploy_with_passthrough(site: &Site, bid: &Bid) -> u16 {
    let port = site.reserve(bid, 3).await[0];
    site.provider.deploy(bid, &game(Some("7777"))).await.unwrap();
    until_leading_to(site, bid, port).await;
    port
}

#[tokio::test]
async fn it_lasts_through_updates_and_an_outage_and_an_update_turns_it_on_and_off() {
    let site = Site::with_chart(&["--set", &format!("portRange={OURS}")]).await;
    let pods = Pods::new(&site).await;
    let bid = Bid::new(1);
    let on = game(Some("7777"));
    let operator = pods.start(&site).await;
    let port = site.reserve(&bid, 3).await[0];
    assert_eq!(operator.until_answer(&bid, 200).await.body["passthrough"], true);
    let deploy =
        async |apps: &[App]| targets(&site.provider.deploy(&bid, apps).await.unwrap().0["game"]);
    let told = [format!("7777={port}"), "8888=8888".into()];

    // The second is the provider's restart, and the third an update.
    for apps in [&on, &on, &[on[0].clone().env("A", "b")]] {
        assert_eq!(deploy(apps).await, [port, port, 8888]);
        assert_eq!(listens(&site, &bid).await, told);
        until_leading_to(&site, &bid, port).await;
    }
    assert_eq!(deploy(&game(None)).await, [7777, 7777, 8888]);
    assert_eq!(listens(&site, &bid).await, [""; 0]);
    until_leading_to(&site, &bid, 7777).await;
    deploy(&on).await;
    assert_eq!(listens(&site, &bid).await, told);
    until_leading_to(&site, &bid, port).await;

    operator.stop().await;
    assert_eq!(deploy(&on).await, [7777, 8888]);
    site.helm("upgrade", &["--reuse-values", "--set", "passthrough=false"]).await.ok();
    let operator = pods.start(&site).await;
    until_leading_to(&site, &bid, port).await;
    assert_eq!(deploy(&[on[0].clone().env("A", "c")]).await, [port, port, 8888]);
    assert_eq!(listens(&site, &bid).await, told);

    // A new lease does not get it now, and its server is told so.
    let new = Bid::new(2);
    site.reserve(&new, 3).await;
    assert_eq!(operator.until_answer(&new, 200).await.body["passthrough"], false);
    assert_eq!(
        targets(&site.provider.deploy(&new, &on).await.unwrap().0["game"]),
        [7777, 7777, 8888]
    );
    assert_eq!(listens(&site, &new).await, ["7777=7777", "8888=8888"]);
    assert!(refusal(&site, &new).await.contains("does not offer it"));
    assert!(!operator.process.log().contains("forbidden"));
    site.check().await;
}

#[tokio::test]
async fn what_cannot_have_it_keeps_its_container_port_and_the_reservation_says_why() {
    let site = Site::start(RANGE).await;
    let earlier = Bid::new(0);
    let on = game(Some("7777"));
    site.provider.deploy(&earlier, &on).await.unwrap();
    site.until_pod(&earlier, "game").await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    assert!(refusal(&site, &earlier).await.contains("its pods were made without it"));
    assert_eq!(
        targets(&site.provider.deploy(&earlier, &on).await.unwrap().0["game"]),
        [7777, 8888]
    );

    let asks =
        |list| app("game").tcp(7777, 0).env("AKASH_PORT_PASSTHROUGH", list).env("KEY", SECRET);
    let cases = [
        (asks("7777").local(30018), "another of the container's ports"),
        (asks("7777").local(7777), "to the lease's other services"),
        (asks("7777").tcp(7777, 80), "by hostname"),
        (asks("7777").udp(7777, 7778), "under two numbers"),
        (asks(SECRET), "something that is no port"),
    ];
    for ((app, why), bid) in cases.into_iter().zip((1..).map(Bid::new)) {
        site.reserve(&bid, 2).await;
        let deployed = site.provider.deploy(&bid, &[app]).await.unwrap();
        assert!(targets(&deployed.0["game"]).iter().all(|target| *target == 7777), "{why}");
        assert_eq!(listens(&site, &bid).await, ["7777=7777"], "{why}");
        assert!(refusal(&site, &bid).await.contains(why), "{why}");
        assert!(
            !site.kube.get(&bid.reservation_path()).await.unwrap().to_string().contains(SECRET)
        );
        assert_eq!(site.kube.list(&bid.policies_path()).await.len(), 1);
    }
    site.check().await;
}

#[tokio::test]
async fn our_policy_exists_only_beside_the_providers() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let on = game(Some("7777"));
    let port = site.reserve(&bid, 3).await[0];
    site.provider.deploy(&bid, &on).await.unwrap();
    until_leading_to(&site, &bid, port).await;
    site.kube
        .delete(&format!("{}/akash-deployment-restrictions", bid.policies_path()))
        .await
        .unwrap();
    let _operator = operator.restart(&site).await;
    site.until(&bid.policies_path(), |policies| items(&policies["items"]).is_empty()).await;

    // The provider starts again, now with its policies turned on.
    site.provider.deploy(&bid, &on).await.unwrap();
    until_leading_to(&site, &bid, port).await;
    site.check().await;
}

#[tokio::test]
async fn after_a_broken_promise_the_service_the_policy_and_the_pod_all_move_to_the_new_port() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let on = game(Some("7777"));
    let lost = site.reserve(&bid, 2).await[0];
    site.provider.deploy(&bid, &on).await.unwrap();
    assert_eq!(listens(&site, &bid).await[0], format!("7777={lost}"));
    let launch = operator.kill();
    site.kube.delete(&bid.service_path("game")).await.unwrap();
    site.kube.post(STRANGERS, &stranger("thief", &[lost])).await.unwrap();

    let _operator = launch.start(&site).await;
    site.until_event(&bid, "PortLost").await;
    let port = site.provider.deploy(&bid, &on).await.unwrap().ports()[0];
    assert_ne!(port, lost);
    until_leading_to(&site, &bid, port).await;
    assert!(
        site.until_event(&bid, "PodEvicted").await.contains("with another AKASH_LISTEN_PORT_7777")
    );
    assert_eq!(listens(&site, &bid).await[0], format!("7777={port}"));
    site.check().await;
}

#[tokio::test]
async fn a_tenant_may_give_a_default_for_other_providers_and_later_pin_the_outside_number() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    let port = site.reserve(&bid, 1).await[0];
    let server = app("game").tcp(7777, 0).env("AKASH_PORT_PASSTHROUGH", "7777");
    site.provider.deploy(&bid, &[server.env("AKASH_LISTEN_PORT_7777", "7777")]).await.unwrap();
    assert_eq!(listens(&site, &bid).await, [format!("7777={port}")]);

    let pinned = site.provider.deploy(&bid, &[app("game").tcp(port, 7777)]).await.unwrap();
    assert_eq!((targets(&pinned.0["game"]), pinned.ports()), (vec![port], vec![port]));
    site.check().await;
}

#[tokio::test]
async fn our_policy_goes_even_if_the_leader_dies_just_after_passthrough_is_turned_off() {
    let site = Site::start(RANGE).await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator(OURS).with_webhooks().through(&proxy).start(&site).await;
    let bid = Bid::new(1);
    deploy_with_passthrough(&site, &bid).await;

    let is_its_delete =
        |call: &Call| call.method == "DELETE" && call.path.contains("networkpolicies");
    proxy.spoil(move |call| if is_its_delete(call) { Fault::Hang } else { Fault::None });
    site.provider.deploy(&bid, &game(None)).await.unwrap();
    proxy.until_a_call_hangs().await;
    let launch = operator.kill();
    proxy.heal();
    let _operator = launch.start(&site).await;
    until_leading_to(&site, &bid, 7777).await;
    site.check().await;
}

#[tokio::test]
async fn after_a_reboot_forty_services_lead_to_where_their_pods_listen_until_those_are_replaced() {
    let _turn = heavy_turn().await;
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bids = Vec::from_iter((0..40).map(Bid::new));
    let apps = game(Some("7777"));
    let deploy = async |bid| {
        let port = site.reserve(bid, 3).await[0];
        site.provider.deploy(bid, &apps).await.unwrap();
        until_leading_to(&site, bid, port).await;
        port
    };
    let ports = join_all(bids.iter().map(deploy)).await;
    site.until_after_the_install().await;

    operator.stop().await;
    // The cordon keeps the new pods from being evicted, so that their Services can be looked at.
    let node = site.add_worker(json!({"unschedulable": true}), "192.0.2.1").await;
    let reboot = async |bid| {
        site.bind_to_worker(bid, &site.remake_pod(bid, "game").await).await;
        site.provider.deploy(bid, &apps).await.unwrap();
    };
    join_all(bids.iter().map(reboot)).await;
    let operator = pods.start(&site).await;
    for bid in &bids {
        site.until_pod_stays(bid, "its node is cordoned").await;
        let has_its_pair = |service: &Value| targets(service).len() == 3;
        let mut led_to = targets(&site.until(&bid.service_path("game"), has_its_pair).await);
        led_to.sort_unstable();
        assert_eq!(led_to, [7777, 7777, 8888]);
    }

    site.kube.patch(node, &json!({"spec": {"unschedulable": false}})).await.unwrap();
    // All wait together, and so for 60 s in all.
    let listens = async |(bid, port)| {
        site.until_variable(bid, "game", "AKASH_LISTEN_PORT_7777", port).await;
    };
    join_all(bids.iter().zip(&ports).map(listens)).await;
    for (bid, port) in bids.iter().zip(ports) {
        until_leading_to(&site, bid, port).await;
    }
    assert_eq!(operator.metric(EVICTIONS).await, 40.0);
    site.check().await;
}

#[tokio::test]
async fn our_policy_comes_back_when_it_is_deleted_or_edited_and_the_checker_misses_it() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let port = deploy_with_passthrough(&site, &bid).await;

    let policy = format!("{}/passthrough-game", bid.policies_path());
    site.kube.delete(&policy).await.unwrap();
    until_leading_to(&site, &bid, port).await;
    site.kube.patch(&policy, &json!({"spec": {"podSelector": null}})).await.unwrap();
    until_leading_to(&site, &bid, port).await;
    site.check().await;

    operator.stop().await;
    site.kube.delete(&policy).await.unwrap();
    assert!(site.until_finding("PolicyMissing").await.contains("passthrough ports of game"));
}

#[tokio::test]
async fn a_pod_gets_its_variables_while_its_leases_manifest_is_gone() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let port = deploy_with_passthrough(&site, &bid).await;
    let before = environment(&site.until_pod(&bid, "game").await);

    site.kube.delete(&bid.manifest_path()).await.unwrap();
    site.until_reason(&bid, "ManifestMissing").await;
    assert_eq!(environment(&site.remake_pod(&bid, "game").await), before);

    site.until_after_the_install().await;
    operator.stop().await;
    site.remake_pod(&bid, "game").await;
    let _operator = pods.start(&site).await;
    site.until_only_pod(&bid, "game", |pod| environment(pod) == before).await;
    until_leading_to(&site, &bid, port).await;
}

#[tokio::test]
async fn a_range_that_an_update_puts_out_of_order_loses_it_and_the_tenant_is_told_what_to_do() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 4).await;
    let ftp = |last: u16| {
        let server = app("game").env("AKASH_PORT_PASSTHROUGH", &format!("50000-{last}"));
        (50000..=last).fold(server, |server, port| server.tcp(port, 0))
    };
    let first = site.provider.deploy(&bid, &[ftp(50002).tcp(22, 0)]).await.unwrap();
    assert_eq!(targets(&first.0["game"]), [&[22], &promised[1..]].concat());

    let updated = site.provider.deploy(&bid, &[ftp(50003)]).await.unwrap();
    assert_eq!(updated.ports(), [&promised[1..], &promised[..1]].concat());
    assert_eq!(targets(&updated.0["game"]), [50000, 50001, 50002, 50003]);
    assert_eq!(
        listens(&site, &bid).await,
        (50000..=50003).map(|port| format!("{port}={port}")).collect::<Vec<_>>()
    );
    let told = site.until_told(&bid, "game", "PassthroughRefused").await;
    assert!(told.contains("50000-50003") && told.contains("make a new deployment"), "{told}");
    site.until(&bid.reservation_path(), |found| !condition(found, "PassthroughRefused").is_null())
        .await;
    let url = operator.url();
    let shown = site.akash_ports(&["show", &url, "--owner", &bid.owner, "--dseq", "1"]).await.ok();
    assert!(shown.contains("NOT consecutive"), "{shown}");
    site.check().await;
}
