//! Somebody else's webhook changes which NodePorts a LoadBalancer needs.

use serde_json::{Value, json};

use crate::testbed::*;

/// Creates a LoadBalancer of two ports, in whose spec a policy engine changes `field`.
async fn create_changed(site: &Site, field: &str, from: Value, to: Value) -> Reply {
    let engine = Hook::named(site, "policy-engine").await;
    let patch = json!([{"op": "add", "path": format!("/spec/{field}"), "value": to}]);
    engine.patch("balancer", &patch);
    let mut balancer = stranger("balancer", &[0, 0]);
    balancer["spec"]["type"] = json!("LoadBalancer");
    balancer["spec"][field] = from;
    site.kube.post(STRANGERS, &balancer).await
}

#[tokio::test]
async fn a_load_balancer_whose_node_ports_are_turned_off_gets_none() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let born = create_changed(&site, "allocateLoadBalancerNodePorts", json!(true), json!(false));
    assert_eq!(node_ports(&born.await.unwrap()), [0_u16; 0]);
    site.check().await;
}

#[tokio::test]
async fn a_load_balancer_whose_traffic_policy_becomes_cluster_is_created_with_no_health_check() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let born = create_changed(&site, "externalTrafficPolicy", json!("Local"), json!("Cluster"));
    let born = born.await.expect("the create succeeds");
    assert_eq!(born["spec"]["healthCheckNodePort"], Value::Null);
    site.check().await;
}

#[tokio::test]
async fn a_load_balancer_whose_node_ports_are_turned_on_takes_none_of_a_won_lease() {
    // The apiserver chooses the lowest 16 ports last, so by itself it would take the lease's.
    let site = Site::with_chart_in("30000-30039", "30016-30039").await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let won = Bid::new(1);
    let promised = site.reserve(&won, 24).await;
    site.decide(&won, "Won").await;
    site.until_reason(&won, "Allocated").await;

    let born = create_changed(&site, "allocateLoadBalancerNodePorts", json!(false), json!(true));
    let taken = node_ports(&born.await.unwrap());
    assert_eq!(taken.len(), 2);
    assert!(taken.iter().all(|port| !promised.contains(port)), "it has the promised {taken:?}");
    site.check().await;
}
