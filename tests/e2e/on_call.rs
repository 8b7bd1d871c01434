//! Metrics, and the admin's commands, beside an operator that runs outside the cluster.

use serde_json::{Value, json};

use crate::testbed::*;

#[tokio::test]
async fn metrics_pool_and_check_tell_the_state_of_the_cluster() {
    let site = Site::start("30000-30999").await;
    let launch = site.operator("30005-30014").with_webhooks().args(&["--namespace", "lease"]);
    let operator = launch.start(&site).await;
    let [leased, held, robbed, closed, pending] = [1, 2, 3, 4, 5].map(Bid::new);
    site.reserve(&leased, 2).await;
    site.provider.deploy(&leased, &bew_and_web()).await.unwrap();
    site.until_allocated(&leased, &[30013, 30014]).await;
    site.reserve(&held, 1).await;
    site.reserve(&robbed, 1).await;
    site.reserve(&closed, 1).await;
    site.decide(&closed, "Closed").await;
    site.until_reason(&closed, "BidClosed").await;
    site.request(&pending, 50, None).await;
    site.until_event(&pending, "InsufficientPorts").await;
    let counters = [
        (r#"grants_total{reason="Reserved"}"#, 4.0),
        (r#"refusals_total{reason="InsufficientPorts"}"#, 1.0),
        (r#"releases_total{reason="BidClosed"}"#, 1.0),
        (r#"broken_promises_total{reason="PortLost"}"#, 0.0),
        (r#"reservations{phase="Reserved"}"#, 2.0),
        (r#"pool{state="leased"}"#, 2.0),
        (r#"pool{state="free"}"#, 6.0),
    ];
    for (name, expected) in counters {
        assert_eq!(operator.metric(&format!("akash_ports_{name}")).await, expected, "{name}");
    }
    assert!(operator.metric("akash_ports_reconcile_duration_seconds_count").await > 5.0);
    site.akash_ports(&["check", "--patience", "1"]).await.refused("InsufficientPorts");
    site.decide(&pending, "Closed").await;
    site.until_reason(&pending, "BidClosed").await;
    assert!(site.akash_ports(&["check"]).await.ok().contains("the webhook answers"));

    operator.stop().await;
    site.kube.post(STRANGERS, &stranger("thief", &[30011])).await.unwrap();
    let found = site.akash_ports(&["check", "--patience", "0", "-o", "json"]).await;
    let findings: Value = serde_json::from_str(&found.stdout).unwrap();
    let reasons: Vec<_> =
        items(&findings["findings"]).iter().map(|finding| &finding["reason"]).collect();
    assert_eq!(
        (found.success, json!(reasons)),
        (false, json!(["NoLeader", "WebhookDown", "PortNotHeld"]))
    );
    site.akash_ports(&["check", "--patience", "0"]).await.refused("Start the operator");

    let operator = launch.start(&site).await;
    site.until_event(&robbed, "PortLost").await;
    assert_eq!(
        operator.metric(r#"akash_ports_broken_promises_total{reason="PortLost"}"#).await,
        1.0
    );
    let map = site.akash_ports(&["pool"]).await.ok();
    assert!(
        map.contains("\n30000      ....h.xhLL\n")
            && map.ends_with(". free 5   h held 2   L leased 2   x foreign 1\n"),
        "{map}"
    );
    assert!(site.until_finding("PortLost").await.contains("Port 30011 was replaced"));
    let who = async |port| site.akash_ports(&["pool", port]).await.ok();
    let web = who("30014").await;
    assert!(
        web.contains("is leased") && web.contains("/web-np") && web.contains(&leased.order()),
        "{web}"
    );
    assert!(who("30012").await.contains(&held.namespace()));
    assert_eq!(who("30011").await, "Port 30011 is foreign.\n  Service      default/thief\n");
    assert_eq!(who("30001").await, "Port 30001 is free, outside the operator's range.\n");
    site.check().await;
}

#[tokio::test]
async fn kubes_debug_log_shows_each_call_under_its_bid_and_no_secret() {
    let site = Site::start("30000-30999").await;
    let node = Node::start().await;
    let bid = Bid::new(1);
    let launch = site.operator("30000-30009").with_webhooks().following(&node);
    let operator = launch.env("RUST_LOG", "kube=debug").start(&site).await;
    let promised = site.reserve(&bid, 1).await;
    site.provider.deploy(&bid, &[app("web").tcp(81, 0).env("KEY", SECRET)]).await.unwrap();
    site.until_allocated(&bid, &promised).await;

    let log = operator.process.log();
    let span = format!("reconcile{{lease={}}}", bid.namespace());
    assert!(
        log.lines().any(|line| line.contains(&span) && line.contains("http.method=POST")),
        "{log}"
    );
    let config = site.kube.get(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap();
    let token =
        config["webhooks"][0]["clientConfig"]["url"].as_str().unwrap().rsplit('/').next().unwrap();
    for secret in [SECRET, NODE_KEY, token] {
        assert!(!log.contains(secret), "{secret}");
    }
    site.check().await;
}
