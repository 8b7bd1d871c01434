//! An entry that ends on another port than it was promised is moved back, or else reported.

use serde_json::json;

use crate::testbed::*;

/// Each of the two Services needs a port that the other has, so neither can be repaired.
#[tokio::test]
async fn an_update_that_puts_entries_on_each_others_ports_is_reported_as_a_broken_promise() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 3).await;
    let [first, second, spare] = promised[..].try_into().unwrap();
    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    site.until_allocated(&bid, &promised).await;
    let launch = operator.kill();

    let apps = [app("bew").tcp(80, 9090), app("web").tcp(80, 8081).tcp(81, 0)];
    let version = site.provider.begin(&bid, &apps).await;
    // As the apiserver might have chosen.
    for (app, chosen) in apps.iter().zip([vec![spare], vec![second, first]]) {
        let path = bid.service_path(&app.name);
        let mut service = site.kube.get(&path).await.unwrap();
        update_service(&mut service, &Parts { bid: &bid, app, version: &version }.service(true));
        for (index, port) in chosen.into_iter().enumerate() {
            service["spec"]["ports"][index]["nodePort"] = json!(port);
        }
        site.kube.put(&path, &service).await.unwrap();
    }

    let _operator = launch.start(&site).await;
    let is_broken = |found: &_| condition(found, "PromiseBroken")["status"] == "True";
    let reservation = site.until(&bid.reservation_path(), is_broken).await;
    let message = condition(&reservation, "PromiseBroken")["message"].to_string();
    for port in [first, spare] {
        assert!(message.contains(&port.to_string()), "{message}");
    }
    site.check().await;
}

/// Two leases, each with a pair on the returned port.
async fn deploy_pairs(site: &Site) -> Vec<(Bid, u16)> {
    let mut leases = Vec::new();
    for bid in [1, 2].map(Bid::new) {
        let promised = site.reserve(&bid, 1).await;
        let born = site.provider.deploy(&bid, &[app("p2p").tcp(4001, 0).udp(4001, 0)]).await;
        assert_eq!(born.unwrap().ports(), [promised[0]; 2]);
        site.until_allocated(&bid, &promised).await;
        leases.push((bid, promised[0]));
    }
    leases
}

/// Moves the first lease's first protocol to another port, and the second lease's second.
async fn split_pairs(site: &Site, leases: &[(Bid, u16)]) {
    for (entry, (bid, _)) in leases.iter().enumerate() {
        let field = format!("/spec/ports/{entry}/nodePort");
        let patch = json!([{"op": "replace", "path": field, "value": 31000 + entry}]);
        site.kube.patch(&bid.service_path("p2p"), &patch).await.unwrap();
    }
}

async fn until_pairs_are_whole(site: &Site, leases: &[(Bid, u16)]) {
    for (bid, port) in leases {
        site.until_ports(&bid.service_path("p2p"), &[*port; 2]).await;
        let reservation = site.until_allocated(bid, &[*port]).await;
        assert!(condition(&reservation, "PromiseBroken").is_null(), "{reservation}");
    }
    site.check().await;
}

#[tokio::test]
async fn a_pair_that_a_patch_splits_is_put_back_on_its_promised_port() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let leases = deploy_pairs(&site).await;
    split_pairs(&site, &leases).await;
    until_pairs_are_whole(&site, &leases).await;
}

#[tokio::test]
async fn a_pair_that_is_split_while_the_operator_is_down_is_put_back_at_its_start() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let leases = deploy_pairs(&site).await;
    let launch = operator.kill();
    split_pairs(&site, &leases).await;
    let _operator = launch.start(&site).await;
    until_pairs_are_whole(&site, &leases).await;
}
