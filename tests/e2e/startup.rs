//! Starting and stopping: of the operator, and of the test bed itself.

use std::{net::TcpStream, process::Command};

use crate::testbed::*;

#[tokio::test]
async fn a_bad_setting_or_a_missing_crd_stops_the_start_and_says_what_to_do() {
    let site = Site::bare("30000-30099").await;
    let start = async |launch: Launch| run(launch.command(), b"").await;
    let good = || site.operator("30000-30099");
    start(good()).await.refused("akash-port-operator crd | kubectl apply -f -");

    let mut print = binary("akash-port-operator");
    print.arg("crd");
    site.kubectl(&["apply", "-f", "-"], &run(print, b"").await.ok()).await.ok();
    site.until_served(RESERVATIONS).await;
    start(site.operator("30099-30000")).await.refused("put the lower port first");
    start(site.operator("30000-")).await.refused("FIRST-LAST");
    start(site.operator("30050-30100")).await.refused("this cluster's NodePort range, 30000-30099");
    start(good().args(&["--bid-ttl", "0s"])).await.refused("from 1s to 24h");
    start(good().env("AKASH_PORTS_MANIFEST_TTL", "15")).await.refused("with its unit");
    start(Launch { api: site.plane.as_ref().unwrap().port, ..good() }).await.refused("--api-addr");
    start(Launch { kubeconfig: "/nonexistent".into(), ..good() }).await.refused("Set KUBECONFIG");

    let _operator = good().start(&site).await;
    assert!(site.kube.list(HOLDS).await.is_empty(), "the probe of the range leaves nothing behind");
    site.check().await;
}

/// Runs this same test in a child, which starts a cluster and is then interrupted.
#[tokio::test]
async fn the_control_plane_stops_on_ctrl_c() {
    const CHILD: &str = "AKASH_PORTS_E2E_INTERRUPTED";
    if std::env::var_os(CHILD).is_some() {
        let site = Site::bare("30000-30009").await;
        println!(
            "\nup {} {}",
            site.plane.as_ref().unwrap().port,
            site.plane.as_ref().unwrap().sandbox.folder.display()
        );
        return std::future::pending().await;
    }
    let sandbox = Sandbox::new();
    // A shell ignores SIGINT for its background jobs, and children inherit that, so SIGTERM follows.
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", "--nocapture", "startup::the_control_plane_stops_on_ctrl_c"])
        .env(CHILD, "1");
    let child = sandbox.spawn("child", &mut command);
    let line = until("the child's cluster is up", || async {
        child
            .log()
            .lines()
            .find_map(|line| Some(line.strip_prefix("up ")?.to_owned()))
            .ok_or(child.log())
    })
    .await;
    let (port, folder) = line.split_once(' ').unwrap();
    let is_up = || TcpStream::connect(format!("127.0.0.1:{port}")).is_ok();
    assert!(is_up());

    child.signal("INT");
    child.signal("TERM");
    let left = || (is_up(), std::path::Path::new(folder).exists());
    until("nothing is left", || async { when(left(), |left| *left == (false, false)) }).await;
}
