//! The variables in a lease's containers.

use serde_json::Value;

use crate::testbed::*;

const RANGE: &str = "30000-30999";
const OURS: &str = "30000-30019";

#[tokio::test]
async fn the_first_pod_knows_the_ports_that_the_services_then_get() {
    let site = Site::start(RANGE).await;
    let _operator = site.operator(OURS).with_webhooks().start(&site).await;
    let advertise = "$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_8776)";
    let apps = [
        app("db").local(5432).env("AKASH_EXTERNAL_PORT_SEED_NODE_8776", "mine").stateful(),
        app("seed-node").tcp(8776, 0).udp(8776, 0).env("RAD_EXTERNAL_ADDR", advertise),
        app("vault").udp(53, 0).stateful(),
    ];
    let [reserved, unreserved] = [1, 2].map(Bid::new);
    site.reserve(&reserved, 3).await;

    for (bid, seed, vault) in [(&reserved, 30017, 30018), (&unreserved, 30015, 30016)] {
        // Here the pod surely comes before any Service.
        let version = site.provider.begin(bid, &apps).await;
        site.until_served(&format!("{}/serviceaccounts/default", bid.namespace_path())).await;
        let mut early = Parts { bid, app: &apps[1], version: &version }.pod();
        early["metadata"]["name"] = "early".into();
        let early =
            site.kube.post(&format!("{}/pods", bid.namespace_path()), &early).await.unwrap();
        site.kube.delete(&format!("{}/pods/early", bid.namespace_path())).await.unwrap();

        assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [seed, seed, vault]);
        let expected = [
            format!("AKASH_EXTERNAL_HOST={PUBLIC_HOST}"),
            format!("AKASH_EXTERNAL_PORT_8776={seed}"),
            format!("AKASH_EXTERNAL_PORT_8776_TCP={seed}"),
            format!("AKASH_EXTERNAL_PORT_8776_UDP={seed}"),
            format!("AKASH_EXTERNAL_PORT_SEED_NODE_8776={seed}"),
            format!("AKASH_EXTERNAL_PORT_VAULT_53={vault}"),
            format!("RAD_EXTERNAL_ADDR={PUBLIC_HOST}:{seed}"),
        ];
        let pod = site.until_pod(bid, "seed-node").await;
        assert_eq!(environment(&early)[..7], expected);
        assert_eq!(environment(&pod)[..7], expected);
        assert_eq!(
            (items(&pod["spec"]["containers"]).len(), pod["spec"].get("volumes")),
            (1, None)
        );

        let vault_pod = environment(&site.until_pod(bid, "vault").await);
        assert!(
            vault_pod.contains(&format!("AKASH_EXTERNAL_PORT_53_UDP={vault}")),
            "{vault_pod:?}"
        );
        let db = environment(&site.until_pod(bid, "db").await);
        assert_eq!(db[1..3], [expected[5].as_str(), "AKASH_EXTERNAL_PORT_SEED_NODE_8776=mine"]);
        let reservation = site.kube.get(&bid.reservation_path()).await.unwrap();
        assert_eq!(condition(&reservation, "VariablesMissing"), &Value::Null);
    }

    // The pods of an update know the port that it adds.
    let [db, seed, vault] = apps;
    let ports =
        site.provider.deploy(&unreserved, &[db, seed.tcp(9000, 0), vault]).await.unwrap().ports();
    let updated = environment(&site.until_pod(&unreserved, "seed-node").await);
    assert!(updated.contains(&format!("AKASH_EXTERNAL_PORT_9000={}", ports[2])), "{updated:?}");
    site.check().await;
}

#[tokio::test]
async fn a_pod_made_while_the_operator_was_down_is_left_running_and_reported() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(OURS).with_webhooks().start(&site).await;
    let bid = Bid::new(1);
    site.reserve(&bid, 1).await;
    let launch = operator.kill();
    site.provider.deploy(&bid, &[app("web").tcp(81, 0)]).await.unwrap();
    let pod = site.until_pod(&bid, "web").await;

    let _operator = launch.start(&site).await;
    site.until_event(&bid, "PodWithoutVariables").await;
    site.until(&bid.reservation_path(), |found| {
        condition(found, "VariablesMissing")["status"] == "True"
    })
    .await;
    site.until_ports(&bid.service_path("web"), &[30019]).await;
    assert_eq!(site.until_pod(&bid, "web").await, pod);

    let name = pod["metadata"]["name"].as_str().unwrap();
    site.kube.delete(&format!("{}/pods/{name}", bid.namespace_path())).await.unwrap();
    assert!(
        environment(&site.until_pod(&bid, "web").await)
            .contains(&"AKASH_EXTERNAL_PORT_81=30019".into())
    );
    site.until(&bid.reservation_path(), |found| condition(found, "VariablesMissing").is_null())
        .await;
    site.check().await;
}

/// With attestation on, the provider's own webhook adds a privileged container.
#[tokio::test]
async fn only_the_tenants_container_gets_variables() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let port = site.reserve(&bid, 1).await[0];
    let apps = [app("web").tcp(81, 0)];
    let version = site.provider.begin(&bid, &apps).await;
    site.until_served(&format!("{}/serviceaccounts/default", bid.namespace_path())).await;

    let mut pod = Parts { bid: &bid, app: &apps[0], version: &version }.pod();
    pod["metadata"]["name"] = "attested".into();
    let sidecar = serde_json::json!({"name": "attestation", "image": "sidecar"});
    pod["spec"]["containers"].as_array_mut().unwrap().push(sidecar);
    let pod = site.kube.post(&bid.pods_path(), &pod).await.unwrap();
    assert_eq!(variable(&pod, "AKASH_EXTERNAL_PORT_81"), Some(port.to_string()));
    assert_eq!(pod["spec"]["containers"][1]["env"], Value::Null);
    site.check().await;
}
