//! Replicas of the last release beside this one's. Helm does the same on the real node.

use std::cell::Cell;

use serde_json::json;

use crate::testbed::*;

/// Which replica the apiserver reaches is up to the test: one with another admin port is never ready.
async fn start(site: &Site, pods: &Pods, is_old: bool, is_reached: bool) -> Operator {
    let launch = pods.launch(site).await;
    let programs = if is_old { last_release().join("bin") } else { programs() };
    let admin = if is_reached { launch.admin } else { free_port() };
    let operator = Launch { programs, admin, ..launch }.spawn(site);
    operator.until_ready().await;
    operator
}

async fn until_no_hold(site: &Site) {
    site.until(HOLDS, |holds| items(&holds["items"]).is_empty()).await;
}

#[tokio::test]
async fn a_follower_of_either_release_gets_a_leader_of_the_other_to_keep_a_promise() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let apps = [app("bew").tcp(80, 8080), app("web").tcp(4001, 0).udp(4001, 0)];
    let is_born_right = async |bid: &Bid, told: &[u16]| {
        assert_eq!(
            site.provider.deploy(bid, &apps).await.unwrap().ports(),
            [told[0], told[1], told[1]]
        );
        let variables = environment(&site.until_pod(bid, "web").await);
        assert!(variables.contains(&format!("AKASH_EXTERNAL_PORT_4001={}", told[1])));
        site.kube.post(STRANGERS, &stranger(&format!("s{}", bid.dseq), &[0])).await.unwrap();
    };
    let [first, second, open, late] = [1, 2, 3, 4].map(Bid::new);
    let old = start(&site, &pods, true, false).await;
    let follower = start(&site, &pods, false, true).await;
    site.until_webhook_answers().await;
    is_born_right(&first, &site.reserve(&first, 3).await).await;
    assert_eq!(follower.metric("akash_ports_admission_fallbacks_total").await, 0.0);
    let told = [site.reserve(&second, 20).await, site.reserve(&open, 2).await];
    follower.stop().await;
    old.stop().await;

    // The pod that stands for the old follower.
    let labels = json!({"app.kubernetes.io/name": "akash-port-operator", "app.kubernetes.io/version": "0.2.0"});
    let containers = json!([{"name": "operator", "image": "none"}]);
    let pod =
        json!({"metadata": {"name": "old", "labels": labels}, "spec": {"containers": containers}});
    let path = format!("{OWN_NAMESPACE}/pods");
    site.kube.post(&path, &pod).await.unwrap();
    site.kube
        .patch(&format!("{path}/old/status"), &json!({"status": {"phase": "Running"}}))
        .await
        .unwrap();
    let _leader = start(&site, &pods, false, false).await;
    let follower = start(&site, &pods, true, true).await;
    site.until_webhook_answers().await;
    is_born_right(&second, &told[0]).await;
    is_born_right(&late, &site.reserve(&late, 2).await).await;
    assert_eq!(follower.metric("akash_ports_admission_fallbacks_total").await, 0.0);
    site.until(HOLDS, |holds| items(&holds["items"]).len() == 1).await;
    assert_eq!(follower.ask(&open).await.ports(), told[1]);

    site.kube.delete(&format!("{path}/old")).await.unwrap();
    until_no_hold(&site).await;
    assert_eq!(ports(&site.until_reason(&open, "Reserved").await), told[1]);
    site.check().await;
}

/// Ports that have left a hold are free, so the apiserver would choose them for another deploy.
#[tokio::test]
async fn a_follower_leaves_no_choice_to_the_apiserver_when_an_old_leader_does_not_answer() {
    // The apiserver takes the lowest 16 ports last.
    let site = Site::bare("30000-30039").await;
    site.install_provider_and_chart(&["--set", "portRange=30016-30039"]).await;
    let pods = Pods::new(&site).await;
    let old = start(&site, &pods, true, false).await;
    let follower = start(&site, &pods, false, true).await;
    site.until_webhook_answers().await;
    let [handed_over, deployed] = [1, 2].map(Bid::new);
    let theirs = site.reserve(&handed_over, 23).await;
    let own = site.reserve(&deployed, 1).await;
    follower.until_answer(&deployed, 200).await;

    old.kill();
    for hold in site.kube.list(HOLDS).await {
        let name = hold["metadata"]["name"].as_str().unwrap();
        site.kube.delete(&format!("{HOLDS}/{name}")).await.unwrap();
    }
    let born = site.provider.deploy(&deployed, &[app("web").tcp(80, 8080)]).await.unwrap().ports();
    assert!(!theirs.contains(&born[0]), "{born:?}");
    // That leader could have been about to hold it again. Only its successor may give it.
    assert!(born != own || follower.admin("/state").await.body["leader"] == true);
}

#[tokio::test]
async fn deploys_go_on_through_a_rolling_upgrade_and_a_rollback() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let mut replicas =
        vec![start(&site, &pods, true, true).await, start(&site, &pods, true, true).await];
    site.until_webhook_answers().await;
    let open = Bid::new(1 << 32);
    let told = site.reserve(&open, 20).await;

    let (is_over, deployed) = (Cell::new(false), Cell::new(0));
    let deploys = async |first: u64| {
        let mut leases = Vec::new();
        for bid in (first..).map(Bid::new).take_while(|_| !is_over.get()) {
            let promised = site.reserve(&bid, 3).await;
            site.provider.deploy(&bid, &bew_and_web()).await.expect("no deploy fails");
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
    let roll = async {
        for is_old in [false, true, false] {
            for _ in 0..2 {
                replicas.push(start(&site, &pods, is_old, true).await);
                some_deploys().await;
                replicas.remove(0).stop().await;
                some_deploys().await;
            }
            if is_old {
                site.until_served(&format!("{HOLDS}/h-{}", open.namespace())).await;
            }
        }
        is_over.set(true);
    };
    let ((), first, second) = tokio::join!(roll, deploys(0), deploys(10_000));
    for (bid, promised) in first.iter().chain(&second) {
        site.until_ports(&bid.service_path("bew"), &promised[..1]).await;
        site.until_ports(&bid.service_path("web"), &promised[1..2]).await;
        site.until_allocated(bid, promised).await;
    }
    until_no_hold(&site).await;
    assert_eq!(replicas[0].ask(&open).await.ports(), told);
    site.check().await;
}
