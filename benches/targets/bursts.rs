//! Many deploys at once, beside a second cluster that has no operator.

use std::time::Duration;

use futures::future::join_all;

use crate::{
    measure::{Figure, Report, Samples, Target::AtMost, until_quiet},
    testbed::*,
};

const AT_ONCE: u64 = 50;
const ROUNDS: u64 = 5;

pub async fn measure(report: &mut Report) {
    for (ports, delay, when, limit) in
        [(3, 0, "quick etcd", 1.2), (10, 10, "etcd 10 ms away, 200 ports to spare", 1.3)]
    {
        let range = format!("30000-{}", 30_000 + AT_ONCE as usize * ports + 199);
        let (site, plain) = tokio::join!(Site::start_relayed(&range), Site::start_relayed(&range));
        let _operator = site.operator(&range).with_webhooks().start(&site).await;
        let mut ours = Samples::default();
        let mut baseline = Samples::default();
        let apps = spread(ports, 1);
        let delay = Duration::from_millis(delay);
        for round in 0..ROUNDS {
            let bids = Vec::from_iter((round * AT_ONCE..).take(AT_ONCE as usize).map(Bid::new));
            let promised = join_all(bids.iter().map(|bid| site.reserve(bid, ports))).await;
            assert_eq!(burst(&site, &bids, &apps, delay, &mut ours).await, promised);
            burst(&plain, &bids, &apps, delay, &mut baseline).await;
        }
        report.add(
            when,
            &ours.median_against(&baseline, format!("50 deploys of {ports} ports"), limit),
        );
        site.check().await;
    }
}

/// Returns the ports that each was born on, once all are closed again.
async fn burst(
    site: &Site,
    bids: &[Bid],
    apps: &[App],
    delay: Duration,
    samples: &mut Samples,
) -> Vec<Vec<u16>> {
    until_quiet().await;
    site.slow_etcd(delay);
    let deploy =
        async |bid| site.provider.deploy(bid, apps).await.expect("no deploy fails").ports();
    let born = samples.time(join_all(bids.iter().map(deploy))).await;
    site.slow_etcd(Duration::ZERO);
    for bid in bids {
        site.provider.close(bid).await.unwrap();
    }
    for bid in bids {
        site.until_gone(&bid.namespace_path()).await;
    }
    born
}

/// Each of the ReplicaSet controller's five workers waits out the timeout for a lease's pod.
pub async fn beside_a_hung_operator(report: &mut Report) {
    let site = Site::start("30000-32767").await;
    let operator = site.operator(crate::DEFAULT).with_webhooks().start(&site).await;
    operator.process.signal("STOP");
    let bids = Vec::from_iter((0..30).map(Bid::new));
    let apps = [app("web").local(80)];
    join_all(bids.iter().map(async |bid| site.provider.deploy(bid, &apps).await.unwrap())).await;

    let workload = Parts { bid: &bids[0], app: &apps[0], version: "1" }.workload();
    let mut wait = Samples::default();
    site.kube.post("/apis/apps/v1/namespaces/default/deployments", &workload).await.unwrap();
    wait.time(
        site.until("/api/v1/namespaces/default/pods", |pods| !items(&pods["items"]).is_empty()),
    )
    .await;
    let name = "The wait of a pod of no lease, behind those of 30 leases";
    report.add(
        "the only replica hangs",
        &Figure::new(name, "ms", wait.percentile(50), None, AtMost(13_000.0)),
    );
}
