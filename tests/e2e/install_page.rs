//! The commands of `docs/install.md` that change a provider, run as the page has them.

use std::process::Command;

use serde_json::{Value, json};

use crate::testbed::*;

/// The code block of the page that has this text.
fn block(text: &str) -> &'static str {
    let blocks = include_str!("../../docs/install.md").split("```").skip(1).step_by(2);
    let mut code = blocks.map(|block| block.split_once('\n').unwrap().1);
    code.find(|code| code.contains(text)).unwrap()
}

#[tokio::test]
async fn the_price_lines_decline_only_what_cannot_fit_and_hand_the_order_on() {
    let site = Site::start("30000-30999").await;
    let operator = site.operator("30100-30399").start(&site).await;
    let bids = async |url: &str, endpoints: u32, ips: u32, count: u32| {
        let lines =
            block("/capacity |").replace("http://akash-port-operator.akash-services:8080", url);
        let resource =
            json!({"endpoint_quantity": endpoints, "ip_lease_quantity": ips, "count": count});
        let order = json!({"resources": [resource]}).to_string();
        let mut bash = Command::new("bash");
        bash.args(["-euo", "pipefail", "-c", &format!("{lines}cat")]).env("no_proxy", "*");
        let output = run(bash, order.as_bytes()).await;
        assert!(!output.success || output.stdout.trim() == order, "{output:?}");
        output.success
    };
    let url = operator.url();
    // A port on a leased IP is two endpoints. No bid is promised more than 256 ports.
    assert!(bids(&url, 260, 1, 1).await && bids(&url, 400, 0, 1).await);

    site.reserve(&Bid::new(1), 256).await;
    site.reserve(&Bid::new(2), 43).await;
    // One port is free, and each replica may have an endpoint that goes by hostname.
    for (endpoints, ips, count, expected) in [
        (0, 0, 1, true),
        (2, 0, 1, true),
        (3, 0, 1, false),
        (3, 0, 2, true),
        (4, 1, 1, true),
        (6, 1, 1, false),
    ] {
        assert_eq!(bids(&url, endpoints, ips, count).await, expected, "{endpoints} {ips} {count}");
    }
    assert!(bids(&format!("http://127.0.0.1:{}", free_port()), 3, 0, 1).await);
}

/// It has the two places in which the provider's chart blocks hostnames.
const STAND_IN_CHART: &str = r#"apiVersion: v1
kind: ConfigMap
metadata: {name: provider}
data:
  AKASH_DEPLOYMENT_BLOCKED_HOSTNAMES: ""
  env: |
    - name: AKASH_DEPLOYMENT_BLOCKED_HOSTNAMES
      value: ""
"#;

/// `AKASH_PORTS_PROVIDER_CHART` names a folder with Akash's own chart, to use in place of a stand-in.
#[tokio::test]
async fn steps_6_and_7_keep_the_providers_attributes_and_its_own_script() {
    let site = Site::start("30000-30999").await;
    std::fs::create_dir_all(site.sandbox.folder.join("provider/templates")).unwrap();
    site.sandbox.write("provider/Chart.yaml", "{apiVersion: v2, name: provider, version: 1.0.0}");
    site.sandbox.write("provider/templates/main.yaml", STAND_IN_CHART);
    let chart = std::env::var("AKASH_PORTS_PROVIDER_CHART").unwrap_or("provider".into());
    // Akash's own chart has routes of the Gateway API.
    if chart != "provider" {
        site.install_crds(&script("tools/crds", &[])).await;
    }
    let shell = async |script: &str| {
        // There is no repository to pull the chart from.
        let helm = format!(
            r#"helm() {{ if [[ $1 == pull ]]; then cp -r {chart} "${{@: -1}}/provider"; else {} "$@"; fi; }}"#,
            tool("helm").display()
        );
        let mut bash = Command::new("bash");
        bash.args(["-c", &format!("{helm}\n{script}")]).current_dir(&site.sandbox.folder);
        bash.env("KUBECONFIG", &site.kubeconfig).env("TMPDIR", &site.sandbox.folder);
        run(bash, b"").await.ok()
    };
    let values = async || {
        let text = shell("helm get values akash-provider -n akash-services -o json").await;
        serde_json::from_str::<Value>(&text).unwrap()
    };

    let gpu = json!({"key": "capabilities/gpu/vendor/nvidia/model/h100", "value": true});
    let base64 = |text: &str| data_encoding::BASE64.encode(text.as_bytes());
    for script in [None, Some("#!/bin/bash\necho 42\n")] {
        let mut before = json!({"attributes": [gpu], "domain": "example.com", "from": "a", "key": "YQ==", "keysecret": "YQ=="});
        script.inspect(|script| before["bidpricescript"] = json!(base64(script)));
        site.sandbox.write("before.json", before.to_string());
        shell(&format!(
            "helm upgrade --install akash-provider {chart} -n akash-services -f before.json"
        ))
        .await;

        // The page has them run again after each upgrade.
        for _ in 0..2 {
            shell(block("base64 -d")).await;
            shell(block("helm pull")).await;
        }
        let url = json!({"key": "port-reservations", "value": "https://ports.ingress.example.com"});
        before["attributes"] = json!([gpu, url, {"key": "port-promises", "value": "true"}]);
        assert_eq!(values().await, before);
        let manifest = shell("helm get manifest akash-provider -n akash-services").await;
        assert!(manifest.contains("BLOCKED_HOSTNAMES: ports.ingress.example.com"), "{manifest}");
        assert!(manifest.contains("value: ports.ingress.example.com"), "{manifest}");
    }
}
