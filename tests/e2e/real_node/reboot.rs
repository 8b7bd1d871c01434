//! The operator starts after the tenants' servers, as it does after a reboot.

use std::time::{Duration, Instant};

use futures::future::join_all;
use serde_json::Value;

use crate::testbed::*;

const LISTENS: &str = "${AKASH_LISTEN_PORT_7777:-7777}";

/// Dials until a successor of the pod `old` answers with its outside port. Returns the longest time
/// with no answer.
async fn silence(host: &Host, bid: &Bid, port: u16, old: &Value) -> Duration {
    let client = host.outside();
    let began = Instant::now();
    let mut last_answer = began;
    let mut longest = Duration::ZERO;
    loop {
        assert!(began.elapsed() < Duration::from_secs(90), "port {port} gets no new pod");
        let answer = client.dial(By::Tcp, port).await;
        let is_replaced = !host.site.still_has(bid, old).await;
        assert!(answer.is_ok() || is_replaced, "port {port} is silent while its pod runs");
        if let Ok(line) = answer {
            longest = longest.max(last_answer.elapsed());
            last_answer = Instant::now();
            if is_replaced && line == format!("on {port}") && began.elapsed().as_secs() >= 3 {
                return longest;
            }
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn a_server_that_missed_its_variables_is_silent_only_while_its_own_pod_is_replaced() {
    on_a_node(async |host| {
        let site = &host.site;
        let client = host.outside();
        host.helm("install", &[]).await;
        let server = app("game").tcp(7777, 0).env("AKASH_PORT_PASSTHROUGH", "7777");
        let apps = [App { args: vec![answering(LISTENS, &format!("on {LISTENS}"))], ..server }];
        let bids = Vec::from_iter((0..4).map(Bid::new));
        let deploy = async |bid| {
            let port = site.reserve(bid, 1).await[0];
            site.provider.deploy(bid, &apps).await.unwrap();
            assert_eq!(client.until_answer(By::Tcp, port).await, format!("on {port}"));
            (bid, port)
        };
        let leases = join_all(bids.iter().map(deploy)).await;

        host.scale_operator(0).await;
        let reboot = async |&(bid, port): &(&Bid, u16)| {
            let pod = site.remake_pod(bid, "game").await;
            site.provider.deploy(bid, &apps).await.unwrap();
            let dial =
                || async { when(client.dial(By::Tcp, port).await?, |line| line == "on 7777") };
            until("it answers on its container port", dial).await;
            pod
        };
        let untold = join_all(leases.iter().map(reboot)).await;

        host.scale_operator(2).await;
        let watches = leases.iter().zip(&untold);
        let evicted =
            join_all(watches.map(|((bid, port), old)| silence(host, bid, *port, old))).await;

        let delete = async |&(bid, port): &(&Bid, u16)| {
            let old = site.until_only_pod(bid, "game", |_| true).await;
            site.kube.delete(&bid.pod_path(&old)).await.unwrap();
            silence(host, bid, port, &old).await
        };
        let deleted = join_all(leases.iter().map(delete)).await;
        println!("Silent after our evictions: {evicted:.1?}. After plain deletes: {deleted:.1?}.");
        site.check().await;
    })
    .await;
}
