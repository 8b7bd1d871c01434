//! A real Prometheus, and the chart's dashboard and alerts.

use std::process::Command;

use serde_json::{Value, json};

use super::as_a_service;
use crate::testbed::*;

const PROMETHEUS: &str = "127.0.0.1:9999";

/// Every `expr` in a document.
fn queries(document: &Value) -> Vec<&str> {
    match document {
        Value::Object(fields) => fields
            .get("expr")
            .and_then(Value::as_str)
            .into_iter()
            .chain(fields.values().flat_map(queries))
            .collect(),
        other => items(other).iter().flat_map(queries).collect(),
    }
}

/// What an alert looks at, without the condition that keeps it quiet.
fn watched(alert: &str) -> &str {
    let absent = alert.strip_prefix("absent").or(alert.rsplit_once(" > ").map(|(left, _)| left));
    absent.unwrap_or_else(|| panic!("this test cannot read {alert}"))
}

async fn evaluate(query: &str) -> Result<Vec<Value>, String> {
    let url = reqwest::Url::parse_with_params(
        &format!("http://{PROMETHEUS}/api/v1/query"),
        [("query", query)],
    );
    let answer = when(http_get(url.unwrap().as_str()).await, |answer| answer.status == 200)?;
    Ok(items(&answer.body["data"]["result"]).to_vec())
}

/// The addresses that Prometheus' operator would take from the ServiceMonitor.
async fn targets(site: &Site) -> Vec<String> {
    let monitor = "/apis/monitoring.coreos.com/v1/namespaces/akash-services/servicemonitors";
    let spec = site.kube.list(monitor).await[0]["spec"].take();
    let labels = spec["selector"]["matchLabels"].as_object().unwrap().iter();
    let selector: Vec<_> =
        labels.map(|(key, value)| format!("{key}={}", value.as_str().unwrap())).collect();
    let slices = "/apis/discovery.k8s.io/v1/namespaces/akash-services/endpointslices";
    let mut targets = Vec::new();
    for slice in site.kube.list(&format!("{slices}?labelSelector={}", selector.join(","))).await {
        for port in items(&slice["ports"])
            .iter()
            .filter(|port| port["name"] == spec["endpoints"][0]["port"])
        {
            let addresses =
                items(&slice["endpoints"]).iter().flat_map(|e| e["addresses"][0].as_str());
            targets.extend(addresses.map(|address| format!("{address}:{}", port["port"])));
        }
    }
    targets
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn prometheus_finds_the_series_of_every_panel_and_alert() {
    let crds = script("tools/crds", &[]);
    on_a_node(async |host| {
        let site = &host.site;
        let chain = Node::start().await;
        let bid = Bid::new(1);
        site.install_crds(&crds).await;
        let _chain = as_a_service(site, &chain).await;
        let values = format!(
            "node=http://akash-node-1:26657,provider={},monitoring.serviceMonitor=true,\
             monitoring.prometheusRule=true,monitoring.dashboard=true",
            bid.provider
        );
        host.helm("install", &["--set", &values]).await;

        let rules = "/apis/monitoring.coreos.com/v1/namespaces/akash-services/prometheusrules";
        let alerts = site.kube.list(rules).await[0]["spec"].take();
        let targets = until("both are listed", || async { when(targets(site).await, |t| t.len() == 2) }).await;
        let config = json!({
            "global": {"scrape_interval": "1s"},
            "rule_files": [site.sandbox.write("alerts.json", alerts.to_string())],
            "scrape_configs": [{"job_name": "akash-port-operator", "static_configs": [{"targets": targets}]}],
        });
        site.sandbox.write("prometheus.json", config.to_string());
        let mut prometheus = Command::new("prometheus");
        prometheus.args(["--config.file=prometheus.json", "--storage.tsdb.path=series"]);
        let _prometheus = site.sandbox.spawn("prometheus", prometheus.args(["--web.listen-address", PROMETHEUS]));
        until("both are scraped", || async { when(evaluate("up == 1").await?, |up| up.len() == 2) }).await;

        chain.bid(&bid, 1);
        let api = host.api().await;
        until("it has ports", || async { when(ask(&api, &bid).await, |answer| answer.status == 200) }).await;
        let promised = ports(&site.until_reason(&bid, "Reserved").await);
        chain.lease(&bid);
        assert_eq!(site.provider.deploy(&bid, &spread(1, 1)).await.unwrap().ports(), promised);

        let map = site.kube.get(&format!("{OWN_NAMESPACE}/configmaps/akash-port-operator")).await.unwrap();
        let dashboard = serde_json::from_str(map["data"]["akash-ports.json"].as_str().unwrap()).unwrap();
        let panels = queries(&dashboard);
        let alerts = queries(&alerts);
        assert!(panels.len() > 10 && alerts.len() > 3, "{panels:?} {alerts:?}");
        // A healthy operator has no findings, so `alerts.rs` tests that metric with real faults.
        let always_exported = alerts.iter().copied().filter(|alert| !alert.contains("akash_ports_findings"));
        for query in panels.into_iter().chain(always_exported.map(watched)) {
            until(query, || async { when(evaluate(query).await?, |series| !series.is_empty()) }).await;
        }
        for alert in alerts {
            assert_eq!(evaluate(alert).await, Ok(Vec::new()), "{alert}");
        }
        site.check().await;
    })
    .await;
}
