//! A Service gets back from its intent what an unseen update or a restore took from it.

use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-39999";
const OURS: &str = "30000-30019";
const INTENT: &str = "ports.akash.network/intent";

async fn until_intent(site: &Site, path: &str) -> Value {
    site.until(path, |service| service["metadata"]["annotations"][INTENT].is_string()).await
}

#[tokio::test]
async fn a_pair_that_an_unseen_update_broke_comes_back_and_a_service_that_had_none_gains_none() {
    let site = Site::start(RANGE).await;
    let ([single, old, new], apps) =
        ([1, 2, 3].map(Bid::new), [app("web").tcp(4001, 0).udp(4001, 0)]);
    let deploy = async |bid| site.provider.deploy(bid, &apps).await.unwrap().ports();
    let lone = deploy(&single).await;
    site.until_pod(&single, "web").await;

    let launch = site.operator(OURS).with_webhooks();
    for bid in [&old, &new] {
        let operator = launch.start(&site).await;
        let port = site.reserve(bid, 2).await[0];
        assert_eq!(deploy(bid).await, [port, port]);
        site.until_pod(bid, "web").await;
        operator.stop().await;
        if bid == &old {
            // As 0.1.0 made it.
            let no_intent = json!({"metadata": {"annotations": null}});
            site.kube.patch(&bid.service_path("web"), &no_intent).await.unwrap();
        }
        // The provider starts first, as it may after a reboot.
        assert_eq!(deploy(bid).await, [port]);
        let read_before = site.kube.get(&bid.service_path("web")).await.unwrap();

        let operator = site.operator(OURS).with_webhooks().start(&site).await;
        let service = site.until_ports(&bid.service_path("web"), &[port, port]).await;
        assert_eq!(service["spec"]["ports"][1]["protocol"], "UDP");
        assert!(
            site.until_event(bid, "PortRepaired").await.contains(&format!("UDP on port {port}"))
        );
        // An update of the provider's that ours has outdated neither fails nor undoes it.
        let updated = site.kube.put(&bid.service_path("web"), &read_before).await.unwrap();
        assert_eq!(node_ports(&updated), [port, port]);

        assert_eq!(node_ports(&until_intent(&site, &single.service_path("web")).await), lone);
        assert_eq!(deploy(&single).await, lone);
        site.check().await;
        operator.stop().await;
    }
}

#[tokio::test]
async fn the_intent_is_written_under_an_update_of_the_providers_without_failing_it() {
    let site = Site::start(RANGE).await;
    let path = Bid::new(1).service_path("s000");
    let read_before =
        site.provider.deploy(&Bid::new(1), &spread(2, 1)).await.unwrap().0["s000"].clone();
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let recorded = until_intent(&site, &path).await;
    let updated = site.kube.put(&path, &read_before).await.unwrap();
    assert_eq!(updated["metadata"]["annotations"], recorded["metadata"]["annotations"]);
    assert_eq!(updated["spec"], read_before["spec"]);
    site.check().await;
}

/// Deletes an object, and returns what Velero would create in its place.
async fn back_up_and_lose(site: &Site, path: &str) -> Value {
    let mut object = site.kube.get(path).await.unwrap();
    site.kube.delete(path).await.unwrap();
    object["status"] = Value::Null;
    let kept = ["name", "labels", "annotations"];
    object["metadata"].as_object_mut().unwrap().retain(|field, _| kept.contains(&&**field));
    if let Some(ports) = object["spec"].get_mut("ports").and_then(Value::as_array_mut) {
        ports.iter_mut().for_each(|port| port["nodePort"] = Value::Null);
        (object["spec"]["clusterIP"], object["spec"]["clusterIPs"]) = (Value::Null, Value::Null);
    }
    object
}

#[tokio::test]
async fn a_restored_lease_gets_its_own_ports_back_or_reports_those_that_are_taken() {
    let site = Site::start(RANGE).await;
    let launch = site.operator(OURS).with_webhooks();
    let operator = launch.start(&site).await;
    let apps = [app("bew").tcp(80, 8080), app("web").tcp(4001, 0).udp(4001, 0)];
    let bids = [1, 2, 3].map(Bid::new);
    // So that a new reservation does not get the same ports by chance.
    site.reserve(&Bid::new(0), 2).await;
    for bid in &bids {
        let promised = site.reserve(bid, 2).await;
        site.provider.deploy(bid, &apps).await.unwrap();
        site.until_allocated(bid, &promised).await;
    }
    site.decide(&Bid::new(0), "Closed").await;
    site.until_reason(&Bid::new(0), "BidClosed").await;
    operator.stop().await;

    let mut backups = Vec::new();
    for bid in &bids {
        backups.push([
            (RESERVATIONS.to_owned(), back_up_and_lose(&site, &bid.reservation_path()).await),
            (bid.services_path(), back_up_and_lose(&site, &bid.service_path("bew")).await),
            (bid.services_path(), back_up_and_lose(&site, &bid.service_path("web")).await),
        ]);
    }
    let restore = async |objects: &[(String, Value)]| {
        for (collection, object) in objects {
            site.kube.post(collection, object).await.unwrap();
        }
    };
    site.kube.post(STRANGERS, &stranger("squatter", &[30014])).await.unwrap();
    restore(&backups[0]).await;
    restore(&backups[1]).await;
    let [free, robbed, late] = &bids;
    let random = node_ports(&site.kube.get(&robbed.service_path("bew")).await.unwrap())[0];

    let _operator = launch.start(&site).await;
    // This one is restored while the operator runs, which has made its reservation again by then.
    site.until_allocated(late, &[]).await;
    restore(&backups[2][1..]).await;
    for (bid, [bew, web]) in
        [(free, [30016, 30017]), (robbed, [random, 30015]), (late, [30012, 30013])]
    {
        site.until_ports(&bid.service_path("bew"), &[bew]).await;
        site.until_ports(&bid.service_path("web"), &[web, web]).await;
        let broken =
            condition(&site.until_allocated(bid, &[bew, web]).await, "PromiseBroken")["message"]
                .clone();
        assert_eq!(
            broken,
            json!((bid == robbed).then(|| format!("Port 30014 was replaced by {random}.")))
        );
    }
    site.check().await;
}
