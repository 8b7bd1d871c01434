//! Each state in which an admin must not be told that all is well.

use serde_json::json;

use crate::testbed::*;

const CLUSTER: &str = "30000-30999";
const OURS: &str = "30000-30009";

#[tokio::test]
async fn a_wrong_provider_or_manifest_namespace_is_named_with_the_charts_value() {
    let (site, node, [old, new]) =
        (Site::with_chart(&[]).await, Node::start().await, [1, 2].map(Bid::new));
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    site.reserve(&old, 2).await;
    site.provider.deploy(&old, &bew_and_web()).await.unwrap();
    site.until_reason(&old, "Allocated").await;
    let promised = site.reserve(&new, 2).await;
    assert!(site.until_green().await.contains("no bid will be reserved"));

    let right = operator.kill();
    let operator = right
        .clone()
        .args(&["--node", &node.url, "--provider", &address("another")])
        .start(&site)
        .await;
    let found = site.until_finding("WrongProvider").await;
    assert!(
        found.contains(&old.provider) && found.contains("the chart's value provider"),
        "{found}"
    );

    let mut mistyped = Launch { args: right.args.clone(), ..operator.kill() };
    mistyped.args.iter_mut().for_each(|arg| *arg = arg.replace("=lease", "=leases"));
    let operator = mistyped.start(&site).await;
    site.provider.deploy(&new, &bew_and_web()).await.unwrap();
    for bid in [&old, &new] {
        site.until_reason(bid, "ManifestMissing").await;
    }
    operator.until_refusal(&new, 503, "ManifestMissing").await;
    let found = site.until_finding("ManifestMissing").await;
    assert!(
        found.contains("they are in lease") && found.contains("value manifestNamespace"),
        "{found}"
    );

    operator.kill();
    let _operator = right.start(&site).await;
    site.until_ports(&new.service_path("web"), &promised[1..]).await;
    site.until_reason(&old, "Allocated").await;
    site.check().await;
}

#[tokio::test]
async fn each_hardship_of_a_tenant_fails_the_check_until_it_is_dealt_with() {
    let site = Site::start(CLUSTER).await;
    let launch = site.operator("30000-30019").with_webhooks();
    let operator = launch.start(&site).await;
    let [robbed, waiting, untold] = [1_766_000_000_000, 2, 3].map(Bid::new);
    let promised = site.reserve(&robbed, 9).await;
    site.steal(&[promised[2], promised[5]]).await;
    site.request(&waiting, 99, None).await;
    assert!(site.until_finding("InsufficientPorts").await.contains("--port-range"));
    site.until(&robbed.reservation_path(), |found| !ports(found).contains(&promised[5])).await;
    let table = site.kubectl(&["get", "portreservations"], "").await.ok();
    let shown = ["PromiseBroken", "InsufficientPorts", "30011 +8"];
    assert!(
        shown.iter().all(|text| table.contains(text))
            && table.lines().all(|line| line.len() <= 120),
        "{table}"
    );

    let found = site.until_finding("PortLost").await;
    let command = found.split_once("kubectl ").unwrap().1.split('"').next().unwrap();
    site.kubectl(&Vec::from_iter(command.split(' ')), "").await.ok();
    site.decide(&waiting, "Closed").await;
    site.until_green().await;

    let own = site.kube.get(&format!("{NAMESPACES}/akash-port-holds")).await.unwrap();
    until_seconds_after(&own["metadata"]["creationTimestamp"], 1).await;
    operator.stop().await;
    site.provider.deploy(&untold, &spread(1, 1)).await.unwrap();
    let pod = site.until_pod(&untold, "s000").await["metadata"]["name"].take();
    let _operator = launch.start(&site).await;
    assert!(site.until_finding("PodWithoutVariables").await.contains(pod.as_str().unwrap()));
    site.kube
        .delete(&format!("{}/pods/{}", untold.namespace_path(), pod.as_str().unwrap()))
        .await
        .unwrap();
    site.until_green().await;
}

#[tokio::test]
async fn an_edit_of_a_leases_service_is_undone_with_a_warning_or_shown_in_a_condition() {
    let site = Site::start(CLUSTER).await;
    let bid = Bid::new(1);
    let apps = spread(2, 1);
    let _operator =
        site.operator(OURS).with_webhooks().args(&["--in-flight-timeout=2s"]).start(&site).await;
    let promised = site.reserve(&bid, 2).await;
    let path = bid.service_path("s000");
    site.provider.deploy(&bid, &apps).await.unwrap();
    let edit = async |op: &str, field: &str, value| {
        let patch =
            json!([{"op": op, "path": format!("/spec/{field}"), "value": value}]).to_string();
        let done = site
            .kubectl(
                &["patch", "service/s000-np", "-n", &bid.namespace(), "--type=json", "-p", &patch],
                "",
            )
            .await;
        assert!(done.success, "{done:?}");
        done.stderr
    };
    let warning = edit("replace", "ports/0/nodePort", json!(30500)).await;
    assert!(warning.contains(&format!("Warning: port {} is promised", promised[0])), "{warning}");
    site.until_ports(&path, &promised).await;

    for (op, field, value, said) in [
        ("replace", "ports/0/targetPort", json!(9), "has the unlisted port"),
        ("remove", "ports/1", json!(null), "s000-np has no NodePort for 1001/TCP"),
        ("replace", "type", json!("ClusterIP"), "s000-np has no NodePort for 1000/TCP"),
    ] {
        assert_eq!(edit(op, field, value).await, "");
        let says_so = |found: &_| condition(found, "ServiceDiffers").to_string().contains(said);
        site.until(&bid.reservation_path(), says_so).await;
        site.until_finding("ServiceDiffers").await;
        site.kube.delete(&path).await.unwrap();
        site.provider.deploy(&bid, &apps).await.unwrap();
        site.until_ports(&path, &promised).await;
        site.until_green().await;
    }
}

#[tokio::test]
async fn a_shared_port_a_host_port_and_ports_outside_the_range_are_told() {
    let site = Site::start(CLUSTER).await;
    let bid = Bid::new(1);
    let host_pod = async |name: &str, port: u16| {
        let container =
            json!({"name": "c", "image": "i", "ports": [{"containerPort": 1, "hostPort": port}]});
        let pod = json!({"metadata": {"name": name}, "spec": {"containers": [container]}});
        site.kube.post("/api/v1/namespaces/default/pods", &pod).await.unwrap();
    };
    host_pod("early", 30009).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    assert_eq!(site.reserve(&bid, 9).await, Vec::from_iter(30000..=30008));
    assert!(site.until_green().await.contains("30009 is a hostPort of the pod default/early"));
    assert!(site.akash_ports(&["pool", "30009"]).await.ok().contains("default/early"));
    site.request(&Bid::new(2), 1, None).await;
    site.until_reason(&Bid::new(2), "InsufficientPorts").await;
    site.kube.delete("/api/v1/namespaces/default/pods/early").await.unwrap();
    assert_eq!(ports(&site.until_reason(&Bid::new(2), "Reserved").await), [30009]);
    host_pod("late", 30004).await;
    assert!(site.until_finding("HostPortTaken").await.contains("default/late"));
    site.kube.delete("/api/v1/namespaces/default/pods/late").await.unwrap();

    site.steal(&[30500]).await;
    site.plane.as_ref().unwrap().set_taken(&[30500], false).await;
    // Taking a port makes the apiserver read its table again.
    site.steal(&[30501]).await;
    site.kube.post(HOLDS, &stranger("twin", &[30500])).await.unwrap();
    assert!(site.until_finding("PortShared").await.contains("akash-port-holds/twin"));
    site.kube.delete(&format!("{HOLDS}/twin")).await.unwrap();

    operator.stop().await;
    let _operator = site.operator("30003-30019").with_webhooks().start(&site).await;
    assert!(site.until_green().await.contains("open in the firewall: 30000-30002"));
    let map = site.akash_ports(&["pool"]).await.ok();
    assert!(map.contains("h held 10") && map.contains("3 of these are outside the range"), "{map}");
}

#[tokio::test]
async fn each_own_object_that_is_gone_is_named_and_an_upgrade_brings_it_back() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    for (kind, name, said) in [
        ("secret", "akash-port-operator-tls", "Secret akash-port-operator-tls"),
        ("service", "akash-port-operator", "Service akash-port-operator is missing"),
        ("validatingadmissionpolicybinding", "akash-port-operator", "Binding"),
        ("mutatingwebhookconfiguration", "akash-port-operator", "MutatingWebhookConfiguration"),
        ("mutatingwebhookconfiguration", "zzz-akash-port-operator", "zzz-akash-port-operator"),
        ("namespace", "akash-port-holds", "akash-port-holds"),
    ] {
        site.until_green().await;
        site.kubectl(&["delete", kind, name, "-n", "akash-services"], "").await.ok();
        let found = site.until_finding("OwnObjectBroken").await;
        assert!(found.contains(said) && found.contains("helm upgrade"), "{found}");
        site.helm("upgrade", &[]).await.ok();
    }
    site.until_green().await;
}

#[tokio::test]
async fn a_bad_certificate_is_told_from_a_bad_network() {
    let site = Site::start(CLUSTER).await;
    let identity = rcgen::generate_simple_self_signed(["elsewhere.example".to_owned()]).unwrap();
    site.sandbox.write("tls.crt", identity.cert.pem());
    site.sandbox.write("tls.key", identity.signing_key.serialize_pem());
    let files = ["--tls-cert-file=tls.crt", "--tls-key-file=tls.key"];
    let operator = site.operator(OURS).with_webhooks().args(&files).spawn(&site);
    assert!(site.until_finding("BadCertificate").await.contains("not valid for name"));
    assert!(!site.look().await.to_string().contains("WebhookDown"));
    operator.stop().await;

    let nowhere = format!("--webhook-url=https://127.0.0.1:{}", free_port());
    let operator = site.operator(OURS).args(&[&nowhere]).spawn(&site);
    operator.until_leading().await;
    site.until_finding("WebhookDown").await;
    let look = site.look().await.to_string();
    assert!(!look.contains("BadCertificate") && !look.contains("Start the operator"), "{look}");
}

#[tokio::test]
async fn the_cli_goes_through_the_proxy_that_kubectl_would() {
    let site = Site::start(CLUSTER).await;
    let port = site.plane.as_ref().unwrap().port;
    let proxy = Tunnel::to_apiserver(&site).await;
    let direct = std::fs::read_to_string(&site.kubeconfig).unwrap();
    // Only the proxy can take a client to this name.
    let server = format!(r#""https://apiserver.invalid:{port}","tls-server-name":"127.0.0.1""#);
    let hidden = direct.replace(&format!(r#""https://127.0.0.1:{port}""#), &server);
    let named = hidden.replace(r#""server""#, &format!(r#""proxy-url":"{}","server""#, proxy.url));
    let dead = format!("http://127.0.0.1:{}", free_port());
    for (config, variable) in [(named, ""), (hidden, &proxy.url), (direct, &dead)] {
        let mut command = binary("akash-ports");
        command.arg("pool").env("KUBECONFIG", site.sandbox.write("proxied", config));
        command.env("HTTPS_PROXY", variable).env_remove("NO_PROXY").env_remove("no_proxy");
        assert!(run(command, b"").await.ok().contains("free"));
    }
}

#[tokio::test]
async fn a_mistyped_manifest_namespace_is_found_before_the_first_lease() {
    let site = Site::start(CLUSTER).await;
    let _operator = site.operator(OURS).args(&["--manifest-namespace=leases"]).start(&site).await;
    assert!(site.until_finding("ManifestMissing").await.contains("leases, which does not exist"));
}

#[tokio::test]
async fn a_kubeconfig_and_a_context_can_be_named_and_an_error_names_the_part_that_is_at_fault() {
    let site = Site::start(CLUSTER).await;
    let good: serde_json::Value =
        serde_json::from_str(&std::fs::read_to_string(&site.kubeconfig).unwrap()).unwrap();
    let context = good["current-context"].as_str().unwrap();
    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap().cert.pem();
    let stranger = data_encoding::BASE64.encode(stranger.as_bytes());
    let server = &good["clusters"][0]["cluster"]["server"];
    let nowhere = format!("https://127.0.0.1:{}", free_port());
    let cases = [
        ("/current-context", json!("another"), None),
        ("/contexts/0/name", json!("another"), Some("failed to load current context")),
        ("/clusters/0/cluster/server", json!(nowhere), Some("the server of the cluster")),
        (
            "/clusters/0/cluster",
            json!({"server": server, "certificate-authority-data": stranger}),
            Some("certificate-authority"),
        ),
        (
            "/clusters/0/cluster",
            json!({"server": server, "certificate-authority": "/nonexistent"}),
            Some("No such file"),
        ),
        ("/users/0/user", json!({"token": "wrong"}), Some("the credentials of the user")),
    ];
    for (part, value, said) in cases {
        let mut config = good.clone();
        *config.pointer_mut(part).unwrap() = value;
        let mut command = binary("akash-ports");
        command.args(["pool", "--context", context, "--kubeconfig"]);
        command.arg(site.sandbox.write("edited", config.to_string()));
        let output = run(command, b"").await;
        match said {
            Some(said) => assert_eq!(output.stderr.matches(said).count(), 1, "{output:?}"),
            None => assert!(output.ok().contains("free")),
        }
    }
}
