//! Memory, and the cost of doing nothing.

use std::{ops::Range, time::Duration};

use futures::{StreamExt, stream};

use crate::{
    DEFAULT, FULL, bids,
    measure::{Figure, Report, Target::AtMost, until_quiet},
    serving,
    testbed::*,
};

/// Half of the chart's limit on memory, in MB.
pub const HALF_THE_LIMIT: f64 = 134.0;

/// A field of `/proc/PID/status`, in MB.
pub fn memory(operator: &Operator, field: &str) -> f64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", operator.process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches([':', '\t', ' ', 'k', 'B']).parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Of all its threads.
fn cpu_seconds(operator: &Operator) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", operator.process.id())).unwrap();
    let stats = threads
        .map(|thread| std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap());
    stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

pub async fn full_range(report: &mut Report) {
    let site = Site::start("30000-32767").await;
    let operator = site.operator(DEFAULT).with_webhooks().start(&site).await;
    bids::reserve_all(&site, 0..FULL, 1).await;
    let apps = [app("web").tcp(80, 8080).env("BALLAST", &"x".repeat(10_000))];
    let deploy = async |bid: Bid| {
        let service = site.provider.first_service(&bid, &apps).await;
        site.kube.post(&bid.services_path(), &service).await.unwrap();
    };
    stream::iter((0..FULL as u64).map(Bid::new)).for_each_concurrent(8, deploy).await;
    operator.until_state("all are leased", |state| state["ports"]["leased"] == FULL).await;
    site.check().await;
    report.add("full range", &serving::queries(&operator, FULL).await);

    let before = memory(&operator, "VmHWM");
    let launch = operator.kill();
    report.add("full range", &serving::start(&site, &launch).await);
    let operator = launch.start(&site).await;
    until_quiet().await;
    let peak = before.max(memory(&operator, "VmHWM"));
    report.add(
        "full range",
        &Figure::new("Peak memory, through a restart", "MB", peak, None, AtMost(30.0)),
    );

    operator.kill();
    let proxy = Proxy::start(&site).await;
    let operator = launch.through(&proxy).start(&site).await;
    until_quiet().await;
    proxy.take_calls();
    let before = cpu_seconds(&operator);
    tokio::time::sleep(Duration::from_secs(60)).await;
    let share = (cpu_seconds(&operator) - before) / 60.0 * 100.0;
    let writes = proxy.take_calls().iter().filter(|call| call.is_write()).count() as f64;
    report.add(
        "full range",
        &Figure::new("An idle minute: writes but the Lease's", "", writes, None, AtMost(0.0)),
    );
    report.add(
        "full range",
        &Figure::new("An idle minute: share of a core", "%", share, None, AtMost(1.0)),
    );
}

/// The operator's CPU time for a bid of ten ports that comes and goes, in ms.
async fn cpu_for_a_bid(site: &Site, operator: &Operator) -> f64 {
    const ROUNDS: u32 = 500;
    let mut reserved = bids::reaching(site, "Reserved").await;
    until_quiet().await;
    let before = cpu_seconds(operator);
    for bid in (0..ROUNDS).map(|n| Bid::new(100_000 + u64::from(n))) {
        site.request(&bid, 10, None).await;
        assert_eq!(reserved.next().await, Some(bid.namespace()));
        site.kube.delete(&bid.reservation_path()).await.unwrap();
    }
    (cpu_seconds(operator) - before) * 1000.0 / f64::from(ROUNDS)
}

/// Each range is promised but for 68 ports.
pub async fn ten_times_the_range(report: &mut Report) {
    const WHEN: &str = "26,600 promised";
    let site = Site::start("30000-56767").await;
    let fill = async |range: &str, bids: Range<usize>| {
        let operator = site.operator(range).with_webhooks().start(&site).await;
        bids::reserve_all(&site, bids, 10).await;
        (cpu_for_a_bid(&site, &operator).await, operator)
    };
    let (baseline, operator) = fill(DEFAULT, 0..260).await;
    operator.stop().await;
    let (cpu, operator) = fill("30100-56767", 260..2660).await;
    report.add(WHEN, &Figure::new("CPU for a bid", "ms", cpu, Some(baseline), AtMost(1.2)));

    let before = memory(&operator, "VmHWM");
    let operator = operator.kill().start(&site).await;
    operator.until_leading().await;
    until_quiet().await;
    let peak = before.max(memory(&operator, "VmHWM"));
    report
        .add(WHEN, &Figure::new("Peak memory, through a restart", "MB", peak, None, AtMost(30.0)));
    assert_eq!(operator.admin("/state").await.body["ports"]["held"], 26_600);
    site.check().await;
}

pub async fn large_manifests(report: &mut Report) {
    let site = Site::start("30000-32767").await;
    let apps = [app("web").tcp(80, 8080).env("BALLAST", &"x".repeat(1_400_000))];
    for (from, to) in [(0, 100), (100, 200)] {
        for bid in (from..to).map(Bid::new) {
            site.provider.send_manifest(&bid, &apps).await.unwrap();
        }
        let operator = site.operator(DEFAULT).with_webhooks().start(&site).await;
        let peak = Figure::new(
            "Peak memory of a start",
            "MB",
            memory(&operator, "VmHWM"),
            None,
            AtMost(HALF_THE_LIMIT),
        );
        report.add(&format!("{to} Manifests of 1.4 MB"), &peak);
        operator.stop().await;
    }
}

/// Pods that were made with no operator, and refer to none of its variables.
pub async fn untold_pods(report: &mut Report) {
    let site = Site::start("30000-32767").await;
    let bid = Bid::new(1);
    let apps = spread(1, 1);
    let operator = site.operator(DEFAULT).with_webhooks().start(&site).await;
    site.reserve(&bid, 1).await;
    site.provider.deploy(&bid, &apps).await.unwrap();
    let first = site.until_pod(&bid, "s000").await;
    until_seconds_after(&first["metadata"]["creationTimestamp"], 1).await;
    let launch = operator.kill();
    let mut pod = Parts { bid: &bid, app: &apps[0], version: "1" }.pod();
    pod["metadata"]["generateName"] = "untold-".into();
    let path = format!("{}/pods", bid.namespace_path());
    let create = async |_| drop(site.kube.post(&path, &pod).await.unwrap());
    stream::iter(0..10_000).for_each_concurrent(8, create).await;

    let operator = launch.start(&site).await;
    for name in ["Its first minute: share of a core", "Its second"] {
        let before = cpu_seconds(&operator);
        tokio::time::sleep(Duration::from_secs(60)).await;
        let share = (cpu_seconds(&operator) - before) / 60.0 * 100.0;
        report.add("10,000 untold pods", &Figure::new(name, "%", share, None, AtMost(10.0)));
    }
}

pub async fn churn(report: &mut Report) {
    let site = Site::start("30000-32767").await;
    let operator = site.operator(DEFAULT).with_webhooks().start(&site).await;
    let mut readings = Vec::new();
    for end in (100..=10_000).step_by(100) {
        bids::reserve_all(&site, end - 100..end, 1).await;
        bids::drive(&site, end - 100..end, "Released", async |bid| {
            site.decide(bid, "Closed").await
        })
        .await;
        if [2000, 10_000].contains(&end) {
            until_quiet().await;
            let metrics = operator.admin("/metrics").await.body;
            let series =
                metrics.as_str().unwrap().lines().filter(|line| !line.starts_with('#')).count();
            readings.push([
                ("Memory", "MB", memory(&operator, "VmRSS")),
                ("Metric series", "", series as f64),
            ]);
        }
    }
    for ((name, unit, early), (_, _, late)) in readings[0].into_iter().zip(readings[1]) {
        report.add(
            "10,000 bids against 2,000",
            &Figure::new(name, unit, late, Some(early), AtMost(1.1)),
        );
    }
    site.check().await;
}
