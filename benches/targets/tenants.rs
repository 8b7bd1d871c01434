//! What tenants with very large pods cost the others.

use futures::{StreamExt, stream};
use serde_json::json;

use crate::{
    DEFAULT, bids,
    footprint::{HALF_THE_LIMIT, memory},
    measure::{Figure, Report, Samples, Target::AtMost, until_quiet},
    testbed::*,
};

const STARTS: u64 = 3;
const BIDS_PER_START: u64 = 50;

/// Each needs a variable, so that the leader has to read and evict its pods.
fn large_apps() -> [App; 2] {
    let server = app("web").tcp(81, 0).env("AKASH_PORT_PASSTHROUGH", "81");
    let references = "$AKASH_EXTERNAL_PORT_81 $AKASH_EXTERNAL_PORT_82";
    let many = (0..10_000).fold(server.clone(), |app, n| app.env(&format!("V{n}"), references));
    [many, server.env("BALLAST", &"x".repeat(1_200_000))]
}

/// Makes pods that have missed the webhook. Their owner never makes a successor.
async fn make_pods(site: &Site, bid: &Bid, app: &App, count: usize, phase: &str) {
    let manifest = site.kube.get(&bid.manifest_path()).await.unwrap();
    let version = manifest["metadata"]["resourceVersion"].as_str().unwrap();
    let namespace = site.kube.get(&bid.namespace_path()).await.unwrap()["metadata"].take();
    let mut pod = Parts { bid, app, version }.pod();
    pod["metadata"]["generateName"] = "large-".into();
    pod["metadata"]["ownerReferences"] = json!([{
        "apiVersion": "v1", "kind": "Namespace", "controller": true,
        "name": namespace["name"], "uid": namespace["uid"],
    }]);
    let make = async |_| {
        let made = site.kube.post(&bid.pods_path(), &pod).await.unwrap();
        let status = format!("{}/status", bid.pod_path(&made));
        site.kube.patch(&status, &json!({"status": {"phase": phase}})).await.unwrap();
    };
    stream::iter(0..count).for_each_concurrent(2, make).await;
}

#[derive(Default)]
struct Waits {
    /// From the start of the process until a bid has its ports.
    first: Samples,
    later: Samples,
}

/// Starts the operator, and makes bids one after another.
async fn start_and_bid(
    site: &Site,
    launch: &Launch,
    first_dseq: u64,
    waits: &mut Waits,
) -> Operator {
    let mut reserved = bids::reaching(site, "Reserved").await;
    let mut reserve = async |dseq| {
        let bid = Bid::new(dseq);
        site.request(&bid, 1, None).await;
        while reserved.next().await != Some(bid.namespace()) {}
    };
    until_quiet().await;
    let operator = launch.spawn(site);
    waits.first.time(reserve(first_dseq)).await;
    for dseq in first_dseq + 1..first_dseq + BIDS_PER_START {
        waits.later.time(reserve(dseq)).await;
    }
    operator
}

pub async fn large_pods(report: &mut Report) {
    const WHEN: &str = "15 pods of 10,000 variables; 50 running and 50 failed of 1.2 MB";
    let site = Site::start("30000-32767").await;
    let launch = site.operator(DEFAULT).with_webhooks();
    let operator = launch.start(&site).await;
    let [many, ballast] = large_apps();
    let [first, second] = [1, 2].map(Bid::new);
    for (bid, app) in [(&first, &many), (&second, &ballast)] {
        site.reserve(bid, 1).await;
        let service = site.provider.first_service(bid, std::slice::from_ref(app)).await;
        site.kube.post(&bid.services_path(), &service).await.unwrap();
    }
    site.until_after_the_install().await;
    operator.stop().await;

    let mut baseline = Waits::default();
    for start in 0..STARTS {
        start_and_bid(&site, &launch, 1000 + start * 100, &mut baseline).await.stop().await;
    }
    make_pods(&site, &second, &ballast, 50, "Failed").await;
    let mut ours = Waits::default();
    let mut peak = 0.0_f64;
    for start in 0..STARTS {
        make_pods(&site, &first, &many, 15, "Running").await;
        make_pods(&site, &second, &ballast, 50, "Running").await;
        let operator = start_and_bid(&site, &launch, 2000 + start * 100, &mut ours).await;
        let evicted = || async { when(operator.metric(EVICTIONS).await, |count| *count == 65.0) };
        until("all are evicted", evicted).await;
        peak = peak.max(memory(&operator, "VmHWM"));
        operator.stop().await;
    }
    let name = "A bid's wait while the leader evicts them";
    report.add(WHEN, &ours.later.median_against(&baseline.later, name, 2.0));
    let name = "From the start to the first promise";
    report.add(WHEN, &ours.first.median_against(&baseline.first, name, 2.0));
    report.add(WHEN, &Figure::new("Peak memory", "MB", peak, None, AtMost(HALF_THE_LIMIT)));
}
