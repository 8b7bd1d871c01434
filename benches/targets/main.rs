//! Measures each figure beside its baseline, in one run on a real control plane. It reads `/proc`,
//! so it needs Linux. `docs/performance.md` has the method.
//!
//! `cargo bench -- WORD…` runs only the parts named: speed, slow, bursts, hung, memory, large, pods, tenants, manifests, churn.

#[path = "../../tests/testbed/mod.rs"]
mod testbed;

mod admissions;
mod bids;
mod bursts;
mod footprint;
mod measure;
mod serving;
mod slow;
mod tenants;

use measure::{Figure, Report, Target::AtMost};
use testbed::*;

/// Room for a burst on top of 2,600 ports. Baselines use the ports above it.
const WIDE: &str = "30100-33999";
const DEFAULT: &str = "30100-32767";
const FULL: usize = 2668;

/// A baseline's Service. Left to choose its ports, the apiserver would take promised ones.
fn above_the_range(service: &serde_json::Value) -> serde_json::Value {
    let mut service = service.clone();
    for (entry, port) in service["spec"]["ports"].as_array_mut().unwrap().iter_mut().zip(35_000..) {
        entry["nodePort"] = port.into();
    }
    service
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    let parts: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let wanted = |part: &str| parts.is_empty() || parts.iter().any(|named| named == part);
    share_no_planes();
    let mut report = Report::start();
    if wanted("speed") {
        speed(&mut report).await;
    }
    if wanted("slow") {
        slow::measure(&mut report).await;
    }
    if wanted("bursts") {
        bursts::measure(&mut report).await;
    }
    if wanted("hung") {
        bursts::beside_a_hung_operator(&mut report).await;
    }
    if wanted("pods") {
        footprint::untold_pods(&mut report).await;
    }
    if wanted("tenants") {
        tenants::large_pods(&mut report).await;
    }
    if wanted("memory") {
        footprint::full_range(&mut report).await;
    }
    if wanted("large") {
        footprint::ten_times_the_range(&mut report).await;
    }
    if wanted("manifests") {
        footprint::large_manifests(&mut report).await;
    }
    if wanted("churn") {
        footprint::churn(&mut report).await;
    }
    report.finish()
}

async fn speed(report: &mut Report) {
    let site = Site::start("30000-35999").await;
    let mut operator = site.operator(WIDE).with_webhooks().start(&site).await;
    bids::install_baseline_resource(&site).await;
    let admissions = admissions::Scene::new(&site).await;

    let mut levels: Vec<Vec<Figure>> = Vec::new();
    for (from, to) in [(0, 260), (260, 2600)] {
        bids::reserve_all(&site, from..to, 1).await;
        let mut figures = vec![
            bids::reserve(&site, 1, 100).await,
            bids::reserve(&site, 11, 100).await,
            bids::burst(&site).await,
        ];
        figures.extend(admissions.measure(&site).await);
        // These two have their own targets at a full range. Here only their growth has one.
        figures.push(serving::queries(&operator, to).await.without_target());
        let launch = operator.kill();
        figures.push(serving::start(&site, &launch).await.without_target());
        operator = launch.start(&site).await;
        figures.iter().for_each(|figure| report.add(&format!("{to} promised"), figure));
        levels.push(figures);
    }
    for (few, many) in levels[0].iter().zip(&levels[1]) {
        report.add("2600 against 260", &many.against(few, AtMost(1.2)));
    }

    // The leader registers the follower's URL, so that every admission is forwarded.
    operator.stop().await;
    let follower = site.operator(WIDE).with_webhooks();
    let leader = site
        .operator(WIDE)
        .args(&["--webhook-url", &format!("https://127.0.0.1:{}", follower.webhook)])
        .spawn(&site);
    leader.until_leading().await;
    let follower = follower.start(&site).await;
    for figure in
        admissions.measure(&site).await.into_iter().chain([serving::queries(&follower, 2600).await])
    {
        report.add("through a follower", &figure.without_target());
    }
    site.check().await;
}
