//! Installing, upgrading and removing, with real helm and the chart's own ServiceAccount.

use std::collections::BTreeSet;

use futures::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{scenarios, testbed::*};

const CONFIG: &str =
    "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/akash-port-operator";
const LAST_CONFIG: &str =
    "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/zzz-akash-port-operator";
const OUR_CRD: &str =
    "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/portreservations.akash.network";

#[tokio::test]
async fn an_install_adopts_200_leases_and_neither_it_nor_an_upgrade_nor_an_uninstall_touches_them()
{
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    let bids: Vec<_> = (0..200).map(Bid::new).collect();
    let deploy = async |bid| {
        site.provider.deploy(bid, &[app("web").tcp(81, 0).udp(81, 0)]).await.unwrap().ports()
    };
    let running: Vec<_> = stream::iter(&bids).map(deploy).buffered(8).collect().await;
    let leased = async |kind| {
        site.kube
            .list(&format!("/api/v1/{kind}?labelSelector=akash.network/manifest-service"))
            .await
    };
    until("each lease has its pod", || async {
        when(leased("pods").await.len(), |pods| *pods == 200)
    })
    .await;
    // Of a Service, the operator writes only its annotation.
    let state = async || {
        let essence = |service: Value| {
            json!([service["metadata"]["uid"], service["metadata"]["labels"], service["spec"]])
        };
        (Vec::from_iter(leased("services").await.into_iter().map(essence)), leased("pods").await)
    };
    let before = state().await;

    assert!(site.helm("install", &[]).await.ok().contains("helm test"));
    site.until_served(RESERVATIONS).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    for (bid, ports) in bids.iter().zip(&running) {
        site.until_allocated(bid, ports).await;
    }
    let open = Bid::new(200);
    let promised = site.reserve(&open, 2).await;

    // An upgrade brings the CRD up to date, and keeps what the operator wrote.
    let older = json!([{"op": "remove", "path": "/spec/names/shortNames"}]);
    site.kube.patch(OUR_CRD, &older).await.unwrap();
    let webhooks = site.kube.get(CONFIG).await.unwrap()["webhooks"].take();
    operator.stop().await;
    site.helm("upgrade", &["--set", "bidTTL=1h"]).await.ok();
    assert_eq!(
        site.kube.get(OUR_CRD).await.unwrap()["spec"]["names"]["shortNames"],
        json!(["portres"])
    );
    assert_eq!(site.kube.get(CONFIG).await.unwrap()["webhooks"], webhooks);
    let operator = pods.start(&site).await;
    assert_eq!(site.kube.get(CONFIG).await.unwrap()["webhooks"], webhooks);
    assert_eq!(operator.ask(&open).await.ports(), promised);
    site.check().await;

    operator.kill();
    site.helm("uninstall", &["--wait", "--timeout", "60s"]).await.ok();
    let kinds = "namespaces,services,secrets,leases,serviceaccounts,deployments,poddisruptionbudgets,roles,\
                 rolebindings,clusterroles,clusterrolebindings,mutatingwebhookconfigurations,\
                 validatingadmissionpolicies,validatingadmissionpolicybindings";
    let left = site.kubectl(&["get", kinds, "-A", "-o", "name"], "").await.ok();
    assert!(!left.contains("akash-port"), "{left}");
    assert_eq!(site.kube.list(RESERVATIONS).await.len(), 201);

    site.helm("install", &[]).await.ok();
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    assert_eq!(operator.ask(&open).await.ports(), promised);
    assert!(before == state().await, "a lease's Service or pod changed");
    site.check().await;
}

#[tokio::test]
async fn the_operator_has_only_the_rights_that_it_needs_and_its_pods_are_restricted() {
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    let restricted =
        json!({"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}});
    site.kube.patch(OWN_NAMESPACE, &restricted).await.unwrap();
    site.helm("install", &[]).await.ok();
    site.until(&format!("{OWN_NAMESPACE}/pods"), |pods| items(&pods["items"]).len() == 2).await;

    let cases = [
        ("yes", "get secret/akash-port-operator-tls -n akash-services"),
        ("no", "get secret/akash-provider-keys -n akash-services"),
        ("no", "list secrets -n akash-services"),
        ("no", "create secrets -n akash-services"),
        ("no", "get secret/akash-port-operator-tls -n lease"),
        ("yes", "create services -n akash-port-holds"),
        ("no", "create services -n default"),
        ("no", "delete services -n default"),
        ("no", "create manifests.akash.network -n lease"),
        ("no", "update manifests.akash.network -n lease"),
        ("no", "patch manifests.akash.network -n lease"),
        ("no", "delete manifests.akash.network -n lease"),
        ("no", "delete pods -A"),
        ("no", "update mutatingwebhookconfigurations/other"),
    ];
    for (expected, action) in cases {
        let line = format!(
            "auth can-i {action} --as system:serviceaccount:akash-services:akash-port-operator"
        );
        assert_eq!(
            site.kubectl(&line.split(' ').collect::<Vec<_>>(), "").await.stdout.trim(),
            expected,
            "{action}"
        );
    }

    // Those rights do for a repair, too.
    let pods = Pods::new(&site).await;
    let bid = Bid::new(1);
    let operator = pods.start(&site).await;
    let promised = site.reserve(&bid, 2).await;
    let launch = operator.kill();
    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    let operator = launch.start(&site).await;
    site.until_ports(&bid.service_path("web"), &promised[1..]).await;
    site.until_event(&bid, "PortRepaired").await;
    assert!(!operator.process.log().contains("forbidden"));
    site.check().await;
}

#[tokio::test]
async fn the_operator_may_write_only_where_it_must_and_nobody_else_is_affected() {
    let site = Site::with_chart(&[]).await;
    let bid = Bid::new(1);
    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    site.kube.post(STRANGERS, &stranger("foreign", &[0])).await.unwrap();
    let try_as = async |account: &str, line: &str, stdin: &str| {
        let user = format!("--as=system:serviceaccount:akash-services:{account}");
        site.kubectl(&Vec::from_iter(line.split(' ').chain([&*user])), stdin).await
    };
    let operator = "akash-port-operator";
    let confined = "may write only in its own namespace for ports and in leases' namespaces";
    let patch = |namespace: &str, name| {
        format!(r#"patch service {name} -n {namespace} -p {{"metadata":{{"labels":{{"a":"b"}}}}}}"#)
    };
    let dry_run = patch("default", "foreign") + " --dry-run=server";
    until("the policy is in force", || async {
        when(try_as(operator, &dry_run, "").await, |out| !out.success)
    })
    .await;

    try_as(operator, &patch("default", "foreign"), "").await.refused(confined);
    try_as(operator, &patch("akash-services", operator), "").await.refused(confined);
    try_as(operator, &patch(&bid.namespace(), "web-np"), "").await.ok();
    let own = site
        .until(&format!("{OWN_NAMESPACE}/pods"), |pods| !items(&pods["items"]).is_empty())
        .await;
    for (pod, is_allowed) in
        [(own["items"][0].clone(), false), (site.until_pod(&bid, "web").await, true)]
    {
        let [namespace, name] =
            ["namespace", "name"].map(|field| pod["metadata"][field].as_str().unwrap());
        let eviction =
            json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}});
        let line = format!("create --raw {NAMESPACES}/{namespace}/pods/{name}/eviction -f -");
        let output = try_as(operator, &line, &eviction.to_string()).await;
        if is_allowed { drop(output.ok()) } else { output.refused(confined) }
    }
    let theirs = format!(
        "delete networkpolicy akash-deployment-restrictions -n {} --wait=false",
        bid.namespace()
    );
    try_as(operator, &theirs, "").await.refused("only its own NetworkPolicies");
    let create = "create service nodeport probe --tcp=1";
    try_as("akash-port-operator-check", create, "").await.refused(confined);
    try_as("akash-port-operator-check", &format!("{create} --dry-run=server"), "").await.ok();

    // Another account with the very same role.
    let bind = "create clusterrolebinding other --clusterrole=akash-port-operator --serviceaccount=akash-services:other";
    site.kubectl(&Vec::from_iter(bind.split(' ')), "").await.ok();
    let line = patch("default", "foreign");
    until("it may", || async { when(try_as("other", &line, "").await, |out| out.success) }).await;
    site.kube.delete(&format!("{STRANGERS}/foreign")).await.unwrap();
}

#[tokio::test]
async fn a_request_to_the_webhook_port_without_its_token_does_nothing() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let apps = bew_and_web();
    site.reserve(&bid, 2).await;
    let mut service = site.provider.first_service(&bid, &apps).await;

    service["metadata"]["namespace"] = json!(bid.namespace());
    let request = json!({
        "uid": "1",
        "kind": {"group": "", "version": "v1", "kind": "Service"},
        "resource": {"group": "", "version": "v1", "resource": "services"},
        "operation": "CREATE",
        "userInfo": {},
        "object": service,
    });
    let review =
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request});
    let post = async |path: &str| {
        send(
            HTTP.post(format!("https://127.0.0.1:{}{path}", operator.launch.webhook)).json(&review),
        )
        .await
    };
    for path in ["/", "/guess", "/guess/leader", "//leader"] {
        let answer = post(path).await;
        assert_eq!((answer.status, answer.body), (404, json!("")), "{path}");
    }
    assert!(!operator.admin("/metrics").await.body.as_str().unwrap().contains("kind=\"service\""));

    // The same request is a good one, given the path that only the apiserver knows.
    let config = site.kube.get(CONFIG).await.unwrap();
    let path = config["webhooks"][0]["clientConfig"]["service"]["path"].as_str().unwrap();
    assert_eq!(post(path).await.body["response"]["patchType"], "JSONPatch");
    let url = format!("https://127.0.0.1:{}{path}", operator.launch.webhook);
    assert_eq!(send(HTTP.post(url).json(&json!({"request": "a secret"}))).await.status, 400);
    let log = operator.process.log();
    assert!(log.contains("cannot read an admission") && !log.contains("a secret"), "{log}");
    site.provider.deploy(&bid, &apps).await.unwrap();
    site.check().await;
}

/// What a stream of YAML says, whichever helm laid it out.
fn objects(yaml: &str) -> BTreeSet<String> {
    let read = |document| Value::deserialize(document).unwrap();
    let objects = serde_yaml::Deserializer::from_str(yaml).map(read);
    objects.filter(Value::is_object).map(|object| object.to_string()).collect()
}

/// Argo CD would call the application out of sync for ever otherwise.
#[tokio::test]
async fn the_cluster_stores_the_crd_just_as_it_is_rendered() {
    let site = Site::with_chart(&[]).await;
    let version = format!("--kube-version=1.{}.0", site.minor_version().await);
    let rendered = site.helm("template", &[&version, "--show-only=templates/crd.yaml"]).await.ok();
    let rendered: Value = serde_json::from_str(objects(&rendered).first().unwrap()).unwrap();
    assert_eq!(site.kube.get(OUR_CRD).await.unwrap()["spec"], rendered["spec"]);
}

#[tokio::test]
async fn the_generated_install_is_current_and_works_with_kubectl() {
    let site = Site::bare("30000-32767").await;
    let read = |path: &str| std::fs::read_to_string(format!("{ROOT}/{path}")).unwrap();
    let stale = "is stale: run `just generate`";
    assert!(
        read("charts/akash-port-operator/files/portreservations.yaml")
            == read("crds/portreservations.yaml"),
        "the chart's CRD {stale}"
    );
    let rendered = site.helm("template", &["--kube-version=1.34.0"]).await.ok();
    assert!(objects(&read("deploy/install.yaml")) == objects(&rendered), "deploy/ {stale}");
    assert!(
        read("charts/akash-port-operator/Chart.yaml")
            .contains(&format!("appVersion: {}\n", env!("CARGO_PKG_VERSION")))
    );

    site.install_provider().await;
    site.kubectl(&["apply", "-k", "deploy"], "").await.ok();
    site.until_served(RESERVATIONS).await;
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    site.kubectl(&["apply", "-f", "-"], &rendered).await.ok();
    let chain = read("deploy/kustomization.yaml").replace("#   patches", "patches");
    site.sandbox.write("kustomization.yaml", chain);
    for file in ["install.yaml", "chain.yaml"] {
        site.sandbox.write(file, read(&format!("deploy/{file}")));
    }
    let patched =
        site.kubectl(&["kustomize", site.sandbox.folder.to_str().unwrap()], "").await.ok();
    assert!(patched.contains("AKASH_PORTS_PROVIDER") && patched.contains("AKASH_PORTS_POD_IP"));
    scenarios::a_lease_keeps_its_ports_until_it_closes(&site, &operator.url(), &Bid::new(1)).await;
    site.check().await;

    // Outside a cluster, the operator registers the same webhooks as the chart does.
    let rules = async || {
        let mut webhooks = Vec::new();
        for path in [CONFIG, LAST_CONFIG] {
            webhooks.extend_from_slice(items(&site.kube.get(path).await.unwrap()["webhooks"]));
        }
        webhooks.iter_mut().for_each(|webhook| webhook["clientConfig"] = Value::Null);
        webhooks
    };
    let charts = rules().await;
    operator.kill();
    let outside = site.operator("30100-32767").with_webhooks();
    run(outside.command(), b"").await.refused("belongs to an install in the cluster");
    site.kube.delete(CONFIG).await.unwrap();
    site.kube.delete(LAST_CONFIG).await.unwrap();
    let _operator = outside.start(&site).await;
    assert_eq!(rules().await, charts);
    site.check().await;
}

#[tokio::test]
async fn bad_values_are_refused_and_every_option_installs() {
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    let bad = [
        ("replica=3", "replica"),
        ("portRange=all", "portRange must be a port or FIRST-LAST"),
        ("portRange=32767-30100", "lower port first, as in 30100-32767."),
        ("portRange=30100-70000", "no port above 65535"),
        ("portRange=30100-30200\\,30200", "overlap"),
        ("publicHost=provider.example.com:8443", "no scheme and no port"),
        ("provider=akash1", "your provider's address"),
        ("bidTTL=15", "bidTTL must be a duration"),
        ("node=http://node:26657", "set both node"),
        ("api.auth=owner", "needs node"),
        ("webhookTimeoutSeconds.pods=0", "pods"),
        ("log.format=xml", "format"),
        ("api.ingress.enabled=true", "set api.hostname"),
        ("holdNamespace=akash-services", "a namespace of its own"),
    ];
    for (value, message) in bad {
        site.helm("template", &["--set", value]).await.refused(message);
    }

    for value in ["portRange=30100", "publicHost=2001:db8::1", "publicHost=192.0.2.1"] {
        site.helm("template", &["--set", value]).await.ok();
    }

    let chain = format!(
        "nodeSecret=rpc,provider={},limits.ownerPorts=7,limits.openBidShare=9",
        address("provider")
    );
    let rendered = site.helm("template", &["--set", &chain]).await.ok();
    for text in [r#"{name: "rpc", key: node}"#, "--owner-port-limit=7", "--open-bid-share=9"] {
        assert!(rendered.contains(text), "{text}");
    }

    site.install_crds(&script("tools/crds", &[])).await;
    let values = json!({
        "disruptionBudget": true,
        "image": {"pullSecrets": ["registry"]},
        "portRange": "31000-31009",
        "holdNamespace": "elsewhere",
        "publicHost": PUBLIC_HOST,
        "protocolPairs": false,
        "webhookTimeoutSeconds": {"services": 1},
        "log": {"format": "json"},
        "tls": {"existingSecret": "mine"},
        "api": {"hostname": "ports.example.com", "httpRoute": {"enabled": true}, "ingress": {"enabled": true, "tlsSecret": "api", "annotations": {"example.com/ingress": "marked"}}},
        "monitoring": {"serviceMonitor": true, "prometheusRule": true, "dashboard": true, "labels": {"release": "p"}, "poolAlertThreshold": 0.75},
        "networkPolicy": {"enabled": true, "apiserverCIDRs": ["192.0.2.0/24"]},
        "nodeSelector": {"a": "b"},
        "tolerations": [{"operator": "Exists"}],
        "priorityClassName": "system-cluster-critical",
        "podAnnotations": {"example.com/pod": "marked"},
    });
    let values = site.sandbox.write("values.json", values.to_string());
    // A field that a CRD does not know would be dropped in silence.
    let foreign = ["--show-only=templates/routes.yaml", "--show-only=templates/monitoring.yaml"];
    let rendered = site
        .helm("template", &[&["-f", values.to_str().unwrap()], &foreign[..]].concat())
        .await
        .ok();
    let strictly = ["create", "--dry-run=server", "--validate=strict", "-f", "-"];
    site.kubectl(&strictly, &rendered).await.ok();
    for field in ["backendRefs", "endpoints", "annotations"] {
        let misspelt = rendered.replace(&format!(" {field}:"), &format!(" {field}z:"));
        site.kubectl(&strictly, &misspelt).await.refused(&format!("{field}z"));
    }
    assert!(
        site.helm("install", &["-f", values.to_str().unwrap()])
            .await
            .ok()
            .contains("value: https://ports.example.com")
    );
    site.until_served(RESERVATIONS).await;
    let optional = "httproute,ingress,networkpolicy,servicemonitor,prometheusrule,configmap,pdb";
    let optional = site
        .kubectl(
            &["get", optional, "akash-port-operator", "-n", "akash-services", "-o", "json"],
            "",
        )
        .await
        .ok();
    assert!(optional.contains(" 0.75") && optional.contains("example.com/ingress"));
    let path = "/apis/apps/v1/namespaces/akash-services/deployments/akash-port-operator";
    let pod = &site.kube.get(path).await.unwrap()["spec"]["template"];
    assert_eq!(pod["metadata"]["annotations"]["example.com/pod"], "marked");
    assert_eq!(pod["spec"]["priorityClassName"], "system-cluster-critical");

    let pods = Pods::new(&site).await;
    let mut launch = pods.launch(&site).await;
    let identity = rcgen::generate_simple_self_signed([
        "akash-port-operator-webhook.akash-services.svc".to_owned(),
    ])
    .unwrap();
    for (name, pem) in [
        ("tls.crt", identity.cert.pem()),
        ("ca.crt", identity.cert.pem()),
        ("tls.key", identity.signing_key.serialize_pem()),
    ] {
        site.sandbox.write(name, pem);
    }
    launch.args.iter_mut().for_each(|arg| *arg = arg.replace("=/tls/", "="));
    let operator = launch.start(&site).await;
    assert_eq!(site.reserve(&Bid::new(1), 1).await, [31009]);
    assert_eq!(operator.admin("/state").await.body["clusterRange"], "30000-32767");
    assert_eq!(
        numbers(&site.kube.get(CONFIG).await.unwrap()["webhooks"], "timeoutSeconds"),
        [1, 1, 1]
    );
    for line in operator.process.log().lines() {
        assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string(), "{line}");
    }
    assert!(site.until_finding("BadCertificate").await.contains("the Secret mine is missing"));
    site.kube
        .post(&format!("{OWN_NAMESPACE}/secrets"), &json!({"metadata": {"name": "mine"}}))
        .await
        .unwrap();
    site.check().await;
}

#[tokio::test]
async fn the_usual_values_of_a_chart_reach_the_pod_and_cert_manager_gets_a_certificate_to_issue() {
    let site = Site::bare("30000-32767").await;
    site.install_provider().await;
    site.install_crds(&script("tools/crds", &[])).await;
    let digest = format!("sha256:{}", "a".repeat(64));
    let required =
        json!({"nodeSelectorTerms": [{"matchExpressions": [{"key": "a", "operator": "Exists"}]}]});
    let values = json!({
        "image": {"digest": digest},
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": required}},
        "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
        "podLabels": {"team": "a", "app.kubernetes.io/name": "another"},
        "extraEnv": [{"name": "HTTPS_PROXY", "value": "proxy:3128"}],
        "tls": {"certManager": {"enabled": true}},
    });
    let file = site.sandbox.write("values.json", values.to_string());
    let file = ["-f", file.to_str().unwrap()];
    let rendered = site
        .helm("template", &[&file[..], &["--show-only=templates/certificate.yaml"]].concat())
        .await;
    let strictly = ["create", "--dry-run=server", "--validate=strict", "-f", "-"];
    assert_eq!(site.kubectl(&strictly, &rendered.ok()).await.ok().lines().count(), 2);
    site.helm("install", &file).await.ok();

    let pod = site.kube.get(DEPLOYMENT).await.unwrap()["spec"]["template"].take();
    for field in ["affinity", "topologySpreadConstraints"] {
        assert_eq!(pod["spec"][field], values[field]);
    }
    let labels = &pod["metadata"]["labels"];
    assert_eq!([&labels["team"], &labels["app.kubernetes.io/name"]], ["a", "akash-port-operator"]);
    let container = &pod["spec"]["containers"][0];
    assert_eq!(container["image"], format!("akash-port-operator@{digest}"));
    assert_eq!(items(&container["env"]).last(), Some(&values["extraEnv"][0]));
    let path =
        "/apis/cert-manager.io/v1/namespaces/akash-services/certificates/akash-port-operator";
    let certificate = site.kube.get(path).await.unwrap()["spec"].take();
    assert_eq!(pod["spec"]["volumes"][0]["secret"]["secretName"], certificate["secretName"]);
    assert_eq!(certificate["dnsNames"], json!(["akash-port-operator-webhook.akash-services.svc"]));
    site.helm("template", &["--set", "image.digest=latest"]).await.refused("image.digest must be");
}
