//! A lasting fault shows in the metric that the alerts go by, and goes when its remedy is followed.
//! `tests/alerts.yaml` tests the rules themselves.

use serde_json::json;

use crate::testbed::*;

const CONFIG: &str =
    "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/akash-port-operator";

/// Waits until the metric has this reason, or with `None` until it has none.
async fn until_metric_has(operator: &Operator, reason: Option<&str>) {
    let is_so = |text: &String| match reason {
        Some(reason) => text.contains(&format!("akash_ports_findings{{reason=\"{reason}\"}}")),
        None => !text.contains("akash_ports_findings{"),
    };
    let probe = || async {
        let metrics = operator.admin("/metrics").await.body;
        let findings = metrics.as_str().unwrap().lines().filter(|line| line.contains("_findings"));
        when(String::from_iter(findings), is_so)
    };
    until(&format!("the metric has {reason:?}"), probe).await;
}

#[tokio::test]
async fn each_lasting_fault_has_a_metric_until_its_remedy_is_followed() {
    let values = ["--set", "api.hostname=ports.example.com,api.ingress.enabled=true"];
    let site = Site::with_chart(&values).await;
    let pods = Pods::new(&site).await;
    let operator = pods.launch(&site).await.args(&["--check-pause=1s"]).start(&site).await;
    let ingress =
        "/apis/networking.k8s.io/v1/namespaces/akash-services/ingresses/akash-port-operator";
    let binding = "/apis/rbac.authorization.k8s.io/v1/clusterrolebindings/akash-port-operator";

    for (path, said) in [(CONFIG, "MutatingWebhookConfiguration"), (ingress, "Ingress")] {
        site.kube.delete(path).await.unwrap();
        until_metric_has(&operator, Some("OwnObjectBroken")).await;
        let found = site.until_finding("OwnObjectBroken").await;
        assert!(found.contains(said) && found.contains("Run helm upgrade"), "{found}");
        site.helm("upgrade", &values).await.ok();
        until_metric_has(&operator, None).await;
    }

    site.kube.delete(binding).await.unwrap();
    until_metric_has(&operator, Some("CannotWatch")).await;
    site.helm("upgrade", &values).await.ok();
    until_metric_has(&operator, None).await;

    let nothing = json!({"nobody": "has-this"});
    let edit =
        json!([{"op": "add", "path": "/webhooks/1/objectSelector/matchLabels", "value": nothing}]);
    site.kube.patch(CONFIG, &edit).await.unwrap();
    until_metric_has(&operator, Some("WebhookChanged")).await;
    let found = site.until_finding("WebhookChanged").await;
    assert!(
        found.contains("sees no pods") && found.contains("Delete that configuration"),
        "{found}"
    );
    site.kube.delete(CONFIG).await.unwrap();
    site.helm("upgrade", &values).await.ok();
    until_metric_has(&operator, None).await;
    site.until_green().await;
}

#[tokio::test]
async fn with_the_webhooks_port_blocked_there_is_a_metric_and_no_advice_to_delete_a_pod() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.launch_unreached(&site).await.args(&["--check-pause=1s"]).spawn(&site);
    operator.until_leading().await;
    until_metric_has(&operator, Some("WebhookDown")).await;
    site.until_after_the_install().await;
    let bid = Bid::new(1);
    site.provider.deploy(&bid, &spread(1, 1)).await.unwrap();
    assert!(site.until_finding("PodWithoutVariables").await.contains("other findings first"));

    let _reached = pods.start(&site).await;
    assert!(site.until_finding("PodWithoutVariables").await.contains("Delete the pod"));
    site.remake_pod(&bid, "s000").await;
    until_metric_has(&operator, None).await;
    site.until_green().await;
}

#[tokio::test]
async fn a_broken_promise_that_left_a_bid_with_no_ports_can_be_accepted() {
    let site = Site::start("30000-30999").await;
    let _operator = site.operator("30000-30000").start(&site).await;
    let bid = Bid::new(1);
    site.steal(&site.reserve(&bid, 1).await).await;
    let found = site.until_finding("PortLost").await;
    let command = found.split_once("kubectl ").unwrap().1.split('"').next().unwrap();
    assert!(command.ends_with("=none"), "{command}");
    site.kubectl(&Vec::from_iter(command.split(' ')), "").await.ok();
    assert!(!site.look().await.to_string().contains("PortLost"));
}
