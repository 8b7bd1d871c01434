//! Replicas of the last release beside this one's. Helm does the same on the real node.

use std::cell::Cell;

use crate::testbed::*;

/// A cluster with the last release's chart, from which every upgrade starts.
async fn with_old_chart(args: &[&str]) -> (Site, Pods) {
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    site.helm_from(&last_release(), "install", args).await.ok();
    site.until_served(RESERVATIONS).await;
    let pods = Pods::new(&site).await;
    (site, pods)
}

async fn upgrade_chart(site: &Site) {
    site.helm("upgrade", &["--reuse-values"]).await.ok();
}

/// `launch` must be from the old chart, as the new one may have flags that the old program refuses.
fn of_last_release(launch: Launch) -> Launch {
    Launch { programs: last_release().join("bin"), ..launch }
}

/// Does not wait for the webhook, which the apiserver may not reach through this replica.
async fn start(site: &Site, launch: Launch) -> Operator {
    let operator = launch.spawn(site);
    operator.until_ready().await;
    operator
}

/// Deploys a lease with a pair, whose Services and pod must have the `promised` ports at once.
async fn deploy_as_promised(site: &Site, bid: &Bid, promised: &[u16]) {
    let apps = [app("bew").tcp(80, 8080), app("web").tcp(4001, 0).udp(4001, 0)];
    let born = site.provider.deploy(bid, &apps).await.unwrap().ports();
    assert_eq!(born, [promised[0], promised[1], promised[1]]);
    let variables = environment(&site.until_pod(bid, "web").await);
    let expected = format!("AKASH_EXTERNAL_PORT_4001={}", promised[1]);
    assert!(variables.contains(&expected), "{variables:?}");
}

async fn fallbacks(follower: &Operator) -> f64 {
    follower.metric("akash_ports_admission_fallbacks_total").await
}

#[tokio::test]
async fn a_new_follower_gets_an_old_leader_to_keep_a_promise() {
    let (site, pods) = with_old_chart(&[]).await;
    let leader = start(&site, of_last_release(pods.launch_unreached(&site).await)).await;
    leader.until_leading().await;
    let replaced = of_last_release(pods.launch(&site).await).start(&site).await;
    upgrade_chart(&site).await;
    let follower = start(&site, pods.launch(&site).await).await;
    replaced.stop().await;

    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 3).await;
    deploy_as_promised(&site, &bid, &promised).await;
    assert_eq!(follower.until_answer(&bid, 200).await.ports(), promised);
    assert_eq!(fallbacks(&follower).await, 0.0);
    site.check().await;
}

/// A leader of this release, and a follower of the last one that gets every admission.
async fn new_leader_and_old_follower() -> (Site, Pods, Operator, Operator) {
    let (site, pods) = with_old_chart(&[]).await;
    let old = of_last_release(pods.launch(&site).await);
    upgrade_chart(&site).await;
    let leader = start(&site, pods.launch_unreached(&site).await).await;
    leader.until_leading().await;
    let follower = old.start(&site).await;
    (site, pods, leader, follower)
}

#[tokio::test]
async fn an_old_follower_gets_a_new_leader_to_keep_a_promise_and_to_fill_other_services() {
    let (site, _pods, _leader, follower) = new_leader_and_old_follower().await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 3).await;
    let before = fallbacks(&follower).await;
    deploy_as_promised(&site, &bid, &promised).await;
    site.kube.post(STRANGERS, &stranger("other", &[0])).await.unwrap();
    assert_eq!(follower.until_answer(&bid, 200).await.ports(), promised);
    assert_eq!(fallbacks(&follower).await, before);
    site.check().await;
}

/// A follower of 0.3.0 withholds promised ports unless the leader's Lease says `fillsPorts`.
#[tokio::test]
async fn an_old_follower_whose_new_leader_is_killed_gives_a_lease_its_promised_ports() {
    let (site, _pods, leader, follower) = new_leader_and_old_follower().await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 3).await;
    follower.until_answer(&bid, 200).await;
    leader.kill();
    deploy_as_promised(&site, &bid, &promised).await;
    site.check().await;
}

#[tokio::test]
async fn leases_are_born_on_their_ports_through_a_rolling_upgrade_and_a_rollback() {
    let _turn = heavy_turn().await;
    // `--reuse-values` carries this value along to a chart that no longer has it.
    let (site, pods) = with_old_chart(&["--set", "serviceCIDR=10.96.0.0/12"]).await;
    let mut replicas = Vec::new();
    for _ in 0..2 {
        replicas.push(of_last_release(pods.launch(&site).await).start(&site).await);
    }
    let open = Bid::new(1 << 32);
    let told = site.reserve(&open, 20).await;

    let is_over = Cell::new(false);
    let deployed = Cell::new(0);
    let deploys = async {
        let mut leases = Vec::new();
        for bid in (0..).map(Bid::new).take_while(|_| !is_over.get()) {
            let promised = site.reserve(&bid, 2).await;
            let born = site.provider.deploy(&bid, &bew_and_web()).await.expect("no deploy fails");
            assert_eq!(born.ports(), promised, "lease {}", bid.dseq);
            leases.push((bid, promised));
            deployed.set(deployed.get() + 1);
        }
        leases
    };
    let some_deploys = async || {
        let enough = deployed.get() + 4;
        until("deploys are made", || async { when(deployed.get(), |count| *count >= enough) })
            .await;
    };
    let mut replace_replicas = async |release: fn(Launch) -> Launch| {
        // The other release's replicas serve this chart's webhooks alone at first.
        some_deploys().await;
        for _ in 0..2 {
            replicas.push(start(&site, release(pods.launch(&site).await)).await);
            some_deploys().await;
            replicas.remove(0).stop().await;
            some_deploys().await;
        }
        site.until_webhook_answers().await;
        assert_eq!(replicas[0].ask(&open).await.ports(), told);
    };
    let roll = async {
        upgrade_chart(&site).await;
        replace_replicas(std::convert::identity).await;
        site.helm("rollback", &[]).await.ok();
        replace_replicas(of_last_release).await;
        is_over.set(true);
    };
    let ((), leases) = tokio::join!(roll, deploys);
    for (bid, promised) in &leases {
        site.until_allocated(bid, promised).await;
    }
    site.check().await;
}

#[tokio::test]
async fn an_upgrade_evicts_no_pod_that_is_right_and_mends_one_that_is_wrong() {
    let (site, pods) = with_old_chart(&[]).await;
    let old = of_last_release(pods.launch(&site).await).start(&site).await;
    site.until_after_the_install().await;
    let bid = Bid::new(1);
    site.reserve(&bid, 5).await;
    let address = "$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_81)";
    let server = |name| app(name).tcp(81, 0).env("AT", address);
    let leased = app("leased").tcp(81, 0).on_leased_ip().env("AT", "$(AKASH_EXTERNAL_IP)");
    let apps = [
        server("defaults").env("AKASH_PORT_DEFAULTS", "true").env("AKASH_EXTERNAL_PORT_81", "81"),
        leased.clone(),
        server("own").env("AKASH_EXTERNAL_PORT_81", "81").env("AKASH_EXTERNAL_HOST", "mine"),
        server("passed").env("AKASH_PORT_PASSTHROUGH", "81"),
        server("plain"),
    ];
    site.provider.deploy(&bid, &apps).await.unwrap();
    let balancer = site.provider.lease_ips(&bid, &leased).await.remove(0);
    site.assign_ips(&balancer, &["192.0.2.7"]).await;
    site.until_variable(&bid, "leased", "AT", "192.0.2.7").await;
    let passed = site.kube.get(&bid.service_path("passed")).await.unwrap();
    let before = site.kube.list(&bid.pods_path()).await;
    assert_eq!(before.len(), apps.len());

    upgrade_chart(&site).await;
    let new = start(&site, pods.launch(&site).await).await;
    old.stop().await;
    new.until_leading().await;
    let_the_leader_look().await;
    for pod in &before {
        assert!(site.still_has(&bid, pod).await, "{}", pod["metadata"]["name"]);
    }
    assert_eq!(site.kube.get(&bid.service_path("passed")).await.unwrap()["spec"], passed["spec"]);

    site.assign_ips(&balancer, &["192.0.2.8"]).await;
    site.until_variable(&bid, "leased", "AT", "192.0.2.8").await;
    assert_eq!(new.metric(EVICTIONS).await, 1.0);
    site.check().await;
}
