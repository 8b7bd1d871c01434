//! An owner closes a lease and deploys it again.

use crate::testbed::*;

async fn run_a_lease(site: &Site, bid: &Bid, count: usize) -> Vec<u16> {
    let promised = site.reserve(bid, count).await;
    site.provider.deploy(bid, &spread(count, 1)).await.unwrap();
    site.until_allocated(bid, &promised).await;
    promised
}

#[tokio::test]
async fn an_owners_next_bid_gets_the_ports_of_the_lease_that_it_closed() {
    let site = Site::start("30000-30999").await;
    let operator = site.operator("30000-30019").with_webhooks().start(&site).await;
    let old = Bid::new(1);
    let promised = site.reserve(&old, 2).await;
    site.provider.deploy(&old, &bew_and_web()).await.unwrap();
    site.until_allocated(&old, &promised).await;
    site.provider.close(&old).await.unwrap();
    site.until_reason(&old, "LeaseClosed").await;

    let _operator = operator.restart(&site).await;
    assert_eq!(
        site.reserve(&Bid { owner: address("other"), ..Bid::new(2) }, 2).await,
        [30016, 30017]
    );
    assert_eq!(site.reserve(&Bid::new(3), 1).await, [30015]);
    assert_eq!(site.reserve(&Bid::new(4), 2).await, promised);
    assert_eq!(site.reserve(&Bid::new(5), 2).await, [30013, 30014]);
    site.check().await;
}

#[tokio::test]
async fn each_of_several_leases_keeps_its_own_ports_unless_they_were_a_broken_run() {
    let site = Site::start("30000-30019").await;
    let [adopted, broken, first, second] =
        [1, 2, 3, 4].map(|dseq| Bid { owner: address(&dseq.min(3).to_string()), ..Bid::new(dseq) });
    let pair = [app("p2p").tcp(4001, 0).udp(4001, 0)];
    let service = site.provider.deploy(&adopted, &pair).await.unwrap().0["p2p"].clone();
    let edit =
        serde_json::json!([{"op": "replace", "path": "/spec/ports/0/nodePort", "value": 30000}]);
    assert_eq!(node_ports(&service).len(), 1);
    site.kube.patch(&adopted.service_path("p2p"), &edit).await.unwrap();
    let _operator = site.operator("30000-30009").with_webhooks().start(&site).await;
    site.until_allocated(&adopted, &[30000]).await;

    let had = [run_a_lease(&site, &second, 2).await, run_a_lease(&site, &first, 2).await];
    site.steal(&[30003]).await;
    assert_eq!(run_a_lease(&site, &broken, 3).await, [30002, 30004, 30005]);
    for bid in [&first, &second, &adopted, &broken] {
        site.provider.close(bid).await.unwrap();
        site.until(&bid.reservation_path(), |found| {
            condition(found, "Ready")["reason"] != "Allocated"
        })
        .await;
    }
    site.kube.delete(&format!("{HOLDS}/thief-30003")).await.unwrap();
    for bid in [&first, &second, &adopted, &broken] {
        site.until_reason(bid, "LeaseClosed").await;
    }

    let again = |old: &Bid| Bid { dseq: old.dseq + 10, ..old.clone() };
    assert_eq!(site.reserve(&again(&first), 2).await, had[1]);
    assert_eq!(site.reserve(&again(&second), 2).await, had[0]);
    assert_eq!(site.reserve(&again(&adopted), 2).await, [30000, 30001]);
    let run = site.reserve(&again(&broken), 3).await;
    assert_eq!(run, [run[0], run[0] + 1, run[0] + 2]);
    site.check().await;
}

#[tokio::test]
async fn after_an_update_the_api_and_a_redeploy_have_the_ports_in_the_new_manifests_order() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 2).await;
    site.provider.deploy(&bid, &[app("node").tcp(8776, 0).tcp(9000, 0)]).await.unwrap();
    site.until_allocated(&bid, &promised).await;

    let updated = [app("node").tcp(8000, 0).tcp(8776, 0)];
    let live = site.provider.deploy(&bid, &updated).await.unwrap().ports();
    assert_eq!(live, [promised[1], promised[0]]);
    site.until_allocated(&bid, &live).await;
    assert_eq!(operator.ask(&bid).await.ports(), live);
    let reservation = site.kube.get(&bid.reservation_path()).await.unwrap();
    assert!(condition(&reservation, "PromiseBroken").is_null());

    site.provider.close(&bid).await.unwrap();
    site.until_reason(&bid, "LeaseClosed").await;
    let again = Bid::new(2);
    assert_eq!(site.reserve(&again, 2).await, live);
    assert_eq!(site.provider.deploy(&again, &updated).await.unwrap().ports(), live);
    site.check().await;
}

#[tokio::test]
async fn the_random_ports_of_an_adopted_lease_are_not_offered_again() {
    let site = Site::with_chart(&[]).await;
    let adopted = Bid::new(1);
    let mut service = site.provider.first_service(&adopted, &spread(3, 1)).await;
    let random = [31723, 30367, 32766];
    for (index, port) in random.into_iter().enumerate() {
        service["spec"]["ports"][index]["nodePort"] = port.into();
    }
    site.kube.post(&adopted.services_path(), &service).await.unwrap();
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    site.until_allocated(&adopted, &random).await;
    site.provider.close(&adopted).await.unwrap();
    site.until_reason(&adopted, "LeaseClosed").await;

    let run = site.reserve(&Bid::new(2), 3).await;
    assert_eq!(run, [run[0], run[0] + 1, run[0] + 2]);
    site.check().await;
}
