//! From a new reservation to seeing it Reserved, beside a client that does the writes itself.

use std::{collections::HashSet, ops::Range};

use futures::{AsyncBufReadExt, Stream, StreamExt, stream};
use serde_json::{Value, json};

use crate::{
    measure::{Figure, RATE, Samples, Target, until_quiet},
    testbed::*,
};

/// The same schema under another name, which the operator does not watch.
const COPIES: &str = "/apis/baseline.example.com/v1alpha1/portreservations";
const BASELINE_PORTS: u16 = 34_100;
const AT_ONCE: usize = 8;
const BURST: usize = 1000;
const BURSTS: usize = 5;
/// For the bids that fill a range. A run can take longer than the default TTL.
const LASTING: Option<u32> = Some(86_400);

pub async fn install_baseline_resource(site: &Site) {
    let crd = include_str!("../../crds/portreservations.yaml")
        .replace("akash.network", "baseline.example.com");
    site.kube.post(CRDS, &serde_yaml::from_str(&crd).unwrap()).await.unwrap();
    site.until_served(COPIES).await;
}

/// The name of each reservation that reaches `phase` from now on.
pub async fn reaching(site: &Site, phase: &str) -> impl Stream<Item = String> + Unpin + use<> {
    let list = site.kube.get(&format!("{RESERVATIONS}?limit=1")).await.unwrap();
    let version = list["metadata"]["resourceVersion"].as_str().unwrap();
    let path = format!(
        "{RESERVATIONS}?watch=true&resourceVersion={version}&fieldSelector=status.phase={phase}"
    );
    let lines = site
        .kube
        .0
        .request_stream(axum::http::Request::get(path).body(Vec::new()).unwrap())
        .await
        .unwrap()
        .lines();
    Box::pin(lines.filter_map(async |line| {
        let event: Value = serde_json::from_str(&line.unwrap()).unwrap();
        (event["type"] == "ADDED")
            .then(|| event["object"]["metadata"]["name"].as_str().unwrap().to_owned())
    }))
}

/// Does `write` for each bid, eight at a time, and returns when all have reached `phase`.
pub async fn drive(site: &Site, bids: Range<usize>, phase: &str, write: impl AsyncFn(&Bid)) {
    let mut seen = reaching(site, phase).await;
    let bids: Vec<_> = bids.map(|n| Bid::new(n as u64)).collect();
    let mut waiting: HashSet<_> = bids.iter().map(Bid::namespace).collect();
    let watch = async {
        while !waiting.is_empty() {
            waiting.remove(&seen.next().await.unwrap());
        }
    };
    tokio::join!(watch, stream::iter(&bids).for_each_concurrent(AT_ONCE, |bid| write(bid)));
}

pub async fn reserve_all(site: &Site, bids: Range<usize>, ports: usize) {
    drive(site, bids, "Reserved", async |bid| site.request(bid, ports, LASTING).await).await;
}

/// The resource, and its status.
async fn two_writes(site: &Site, n: usize, ports: &[u16]) {
    let mut resource = Bid::new(n as u64).reservation(ports.len());
    resource["apiVersion"] = json!("baseline.example.com/v1alpha1");
    let mut resource = site.kube.post(COPIES, &resource).await.unwrap();
    let now = &resource["metadata"]["creationTimestamp"];
    let ready = json!({"type": "Ready", "status": "True", "reason": "Reserved", "message": "Held.", "lastTransitionTime": now});
    let ports: Vec<_> = ports.iter().map(|port| json!({"port": port})).collect();
    resource["status"] =
        json!({"phase": "Reserved", "ports": ports, "expiresAt": now, "conditions": [ready]});
    site.kube
        .put(&format!("{COPIES}/{}/status", Bid::new(n as u64).namespace()), &resource)
        .await
        .unwrap();
}

async fn remove_baseline(site: &Site, n: usize) {
    site.kube.delete(&format!("{COPIES}/{}", Bid::new(n as u64).namespace())).await.unwrap();
}

async fn remove(site: &Site, n: usize) {
    site.kube.delete(&Bid::new(n as u64).reservation_path()).await.unwrap();
}

pub async fn reserve(site: &Site, count: u16, rounds: usize) -> Figure {
    let mut ours = Samples::default();
    let mut baseline = Samples::default();
    let mut seen = reaching(site, "Reserved").await;
    let ports: Vec<_> = (BASELINE_PORTS..BASELINE_PORTS + count).collect();
    until_quiet().await;
    for n in 100_000..100_000 + rounds {
        let bid = Bid::new(n as u64);
        let name = ours
            .time(async { tokio::join!(site.request(&bid, count.into(), None), seen.next()).1 })
            .await;
        assert_eq!(name, Some(bid.namespace()));
        remove(site, n).await;
        baseline.time(two_writes(site, n, &ports)).await;
        remove_baseline(site, n).await;
    }
    ours.median_against(
        &baseline,
        format!("Reserve {count} port{}", if count == 1 { "" } else { "s" }),
        1.5,
    )
}

pub async fn burst(site: &Site) -> Figure {
    let mut ours = Samples::default();
    let mut baseline = Samples::default();
    let bids = 200_000..200_000 + BURST;
    until_quiet().await;
    for _ in 0..BURSTS {
        let write = async |(n, port)| two_writes(site, n, &[port]).await;
        let writes = stream::iter(bids.clone().zip(BASELINE_PORTS..));
        baseline.time(writes.for_each_concurrent(AT_ONCE, write)).await;
        stream::iter(bids.clone()).for_each_concurrent(AT_ONCE, |n| remove_baseline(site, n)).await;
        until_quiet().await;

        ours.time(reserve_all(site, bids.clone(), 1)).await;
        stream::iter(bids.clone()).for_each_concurrent(AT_ONCE, |n| remove(site, n)).await;
        until_quiet().await;
    }
    let rate = |samples: &Samples| BURST as f64 * 1000.0 / samples.percentile(50);
    Figure::new(
        "A burst of 1,000 bids",
        RATE,
        rate(&ours),
        Some(rate(&baseline)),
        Target::AtLeast(0.8),
    )
}
