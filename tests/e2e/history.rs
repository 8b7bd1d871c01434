//! Who had a port.

use serde_json::{Value, json};

use crate::testbed::*;

const PAGES: &str = "/api/v1/namespaces/akash-port-holds/configmaps";

#[tokio::test]
async fn the_leases_that_had_a_port_outlast_their_reservations_and_a_restart() {
    let site = Site::with_chart(&["--set", "portRange=30117-30119"]).await;
    let pods = Pods::new(&site).await;
    let launch = pods.launch(&site).await;
    let mut operator = launch.start(&site).await;
    let [seen, unseen, live] = [11, 12, 13].map(Bid::new);
    let mut times = Vec::new();
    for bid in [&seen, &unseen, &live] {
        let promised = site.reserve(bid, 3).await;
        site.provider.deploy(bid, &spread(3, 1)).await.unwrap();
        site.until_allocated(bid, &promised).await;
        let service = site.until_ports(&bid.service_path("s000"), &promised).await;
        until_seconds_after(&service["metadata"]["creationTimestamp"], 3).await;
        times.push(jiff::Timestamp::now().to_string());
        if bid == &live {
            break;
        }
        if bid == &unseen {
            operator.process.kill();
        }
        site.provider.close(bid).await.unwrap();
        site.until_gone(&bid.namespace_path()).await;
        if bid == &unseen {
            operator = launch.start(&site).await;
        }
        site.until_reason(bid, "LeaseClosed").await;
        let dseq = format!(r#"\"dseq\":\"{}\""#, bid.dseq);
        site.until(PAGES, |pages| pages.to_string().contains(&dseq)).await;
        site.kube.delete(&bid.reservation_path()).await.unwrap();
    }
    let log = operator.process.log();
    for what in ["a lease has its ports", "a lease has given its ports up"] {
        let parts = [what, &seen.owner, r#"dseq="11""#, "30117,30118,30119"];
        assert!(log.lines().any(|line| parts.iter().all(|part| line.contains(part))), "{log}");
    }

    let had = async |args: &[&str]| {
        let found = site.akash_ports(&[&["pool", "30118", "-o", "json"], args].concat()).await.ok();
        let found: Value = serde_json::from_str(&found).unwrap();
        Value::from_iter(items(&found["leases"]).iter().map(|one| one["bid"]["dseq"].clone()))
    };
    assert_eq!(had(&[]).await, json!(["11", "12", "13"]));
    for (time, dseq) in times.iter().zip(["11", "12", "13"]) {
        assert_eq!(had(&["--at", time]).await, json!([dseq]));
    }
    let text = site.akash_ports(&["pool", "30118"]).await.ok();
    assert!(
        text.contains(&seen.owner) && text.contains('~') && text.trim_end().ends_with("now"),
        "{text}"
    );
    let before = site.akash_ports(&["pool", "30118", "--at", "2001-01-01T00:00Z"]).await.ok();
    assert!(before.starts_with("No lease is known"), "{before}");
    site.akash_ports(&["pool", "30118", "--at", "14:05"]).await.refused("its offset");

    operator.stop().await;
    let _operator = launch.env("AKASH_PORTS_HISTORY_DAYS", "0").start(&site).await;
    site.until(PAGES, |pages| items(&pages["items"]).is_empty()).await;
    site.check().await;
}
