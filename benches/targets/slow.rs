//! Reserving and deploying with etcd at a distance, where round trips are nearly all the cost.

use std::time::Duration;

use crate::{
    bids,
    measure::{Report, Samples, until_quiet},
    testbed::*,
};

const DELAY: Duration = Duration::from_millis(10);
const WHEN: &str = "etcd 10 ms away";

pub async fn measure(report: &mut Report) {
    let site = Site::start_relayed("30000-35999").await;
    let _operator = site.operator(crate::WIDE).with_webhooks().start(&site).await;
    bids::install_baseline_resource(&site).await;
    site.slow_etcd(DELAY);
    for ports in [1, 256] {
        report.add(WHEN, &bids::reserve(&site, ports, 30).await);
    }
    for (ports, rounds, limit) in [(1, 30, 1.5), (11, 10, 1.2), (100, 3, 1.1)] {
        let [ours, baseline] = create(&site, ports, rounds).await;
        let name = format!(
            "Create a lease's Service of {ports} port{}",
            if ports == 1 { "" } else { "s" }
        );
        report.add(WHEN, &ours.median_against(&baseline, name, limit));
    }
    site.check().await;
}

/// The baseline is the same Service in a namespace that no webhook sees.
async fn create(site: &Site, ports: usize, rounds: usize) -> [Samples; 2] {
    let bid = Bid::new(ports as u64);
    let mut samples = <[Samples; 2]>::default();
    let promised = site.reserve(&bid, ports).await;
    let service = site.provider.first_service(&bid, &spread(ports, 1)).await;
    site.until_allocated(&bid, &promised).await;
    let sides = [(&*bid.services_path(), &service), (HOLDS, &crate::above_the_range(&service))];
    until_quiet().await;
    for _ in 0..rounds {
        for ((path, service), samples) in sides.into_iter().zip(&mut samples) {
            let born = samples.time(site.kube.post(path, service)).await.unwrap();
            assert!(path == HOLDS || node_ports(&born) == promised);
            site.kube.delete(&format!("{path}/s000-np")).await.unwrap();
        }
    }
    samples
}
