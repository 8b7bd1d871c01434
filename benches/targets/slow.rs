//! Reserving and handing over with etcd at a distance, where round trips are nearly all the cost.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{
    bids,
    measure::{Figure, Report, Samples, until_quiet},
    testbed::*,
};

const DELAY: Duration = Duration::from_millis(10);
const WHEN: &str = "etcd 10 ms away";
/// Above the operator's range.
const BASELINE_PORTS: u16 = 35_000;

pub async fn measure(report: &mut Report) {
    let site = Site::start_relayed("30000-35999").await;
    let _operator = site.operator(crate::WIDE).with_webhooks().start(&site).await;
    bids::install_baseline_resource(&site).await;
    site.slow_etcd(DELAY);
    let mut fresh = (0..).map(Bid::new);
    // The delay is steady, so a few samples are enough.
    for (ports, rounds) in [(1, 5), (11, 5), (100, 3)] {
        report.add(WHEN, &bids::reserve(&site, ports, rounds).await);
        let ports = usize::from(ports);
        for shape in [(ports, 0, 1), (ports, 1, 1), (ports.max(3), 0, 3)] {
            report.add(WHEN, &hand_over(&site, shape, fresh.by_ref().take(rounds)).await);
        }
    }
    site.check().await;
}

/// Each bid is one round.
async fn hand_over(
    site: &Site,
    (ports, spares, services): (usize, usize, usize),
    bids: impl Iterator<Item = Bid>,
) -> Figure {
    let (mut ours, mut baseline) = (Samples::default(), Samples::default());
    let apps = spread(ports, services);
    let copies = copies(&apps);
    let remove = async |copy: &Value| {
        let name = copy["metadata"]["name"].as_str().unwrap();
        site.kube.delete(&format!("{HOLDS}/{name}")).await.unwrap();
    };
    for copy in &copies {
        site.kube.post(HOLDS, copy).await.unwrap();
    }
    until_quiet().await;
    for bid in bids {
        let promised = site.reserve(&bid, ports + spares).await;
        let version = site.provider.begin(&bid, &apps).await;
        site.until_allocated(&bid, &promised).await;
        let create = async {
            let mut born = Vec::new();
            for app in &apps {
                let service = Parts { bid: &bid, app, version: &version }.service(true);
                let created = site.kube.post(&bid.services_path(), &service).await.unwrap();
                born.extend(node_ports(&created));
            }
            born
        };
        assert_eq!(ours.time(create).await, promised[..ports]);
        site.until_held(&bid, &promised[ports..]).await;

        let replace = async {
            for copy in &copies {
                remove(copy).await;
                site.kube.post(HOLDS, copy).await.unwrap();
            }
        };
        baseline.time(replace).await;
    }
    for copy in &copies {
        remove(copy).await;
    }
    let name = match (spares, services) {
        (0, 1) => format!("Create a lease's Service of {ports} port{}", plural(ports)),
        (_, 1) => format!("The same of {ports} port{}, with a spare", plural(ports)),
        _ => format!("The same of {ports} ports, across {services} services"),
    };
    ours.median_against(&baseline, name, 1.5)
}

fn plural(count: usize) -> &'static str {
    if count == 1 { "" } else { "s" }
}

/// Services of the same shape with ports of their own, for a namespace that no webhook sees.
fn copies(apps: &[App]) -> Vec<Value> {
    let (bid, mut numbers) = (Bid::new(0), BASELINE_PORTS..);
    let copy = |app| {
        let mut service = Parts { bid: &bid, app, version: "1" }.service(true);
        service["metadata"] = json!({"name": app.name});
        for port in service["spec"]["ports"].as_array_mut().unwrap() {
            port["nodePort"] = json!(numbers.next());
        }
        service
    };
    apps.iter().map(copy).collect()
}
