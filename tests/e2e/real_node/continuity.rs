//! What becomes of the operator's pods on one node.

use crate::{
    scenarios::continuity::{Business, through_an_upgrade_and_a_rollback},
    testbed::*,
};

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn traffic_and_deploys_go_on_through_the_leaders_death_and_an_uninstall() {
    on_a_node(async |host| {
        host.helm("install", &[]).await;
        let site = &host.site;
        let stage = host.stage().await;
        let business = Business::open(&stage).await;
        let bid = Bid::fresh();
        let port = site.reserve(&bid, 2).await[0];
        let death = async {
            let leader = host.site.until_leader().await;
            let container =
                leader["status"]["containerStatuses"][0]["containerID"].as_str().unwrap();
            let container = container.trim_start_matches("containerd://");
            host.run(&format!("ctr --namespace k8s.io tasks kill --signal KILL {container}")).await;
            let name = leader["metadata"]["name"].as_str().unwrap();
            site.kube.delete(&format!("{OWN_NAMESPACE}/pods/{name}")).await.unwrap();
            // This one comes while nobody leads.
            business.deploy(&bid, port).await;
            assert_ne!(host.site.until_leader().await["metadata"]["name"], name);
        };
        business.goes_on_through(death, async || business.bid_and_deploy().await).await;
        site.check().await;

        let uninstall = async { drop(site.helm("uninstall", &["--wait"]).await.ok()) };
        let unreserved = async || {
            let bid = Bid::fresh();
            site.provider.deploy(&bid, &[announcer("web")]).await.expect("no deploy fails");
            let service = site.kube.get(&bid.service_path("web")).await.unwrap();
            host.outside().until_answer(By::Tcp, node_ports(&service)[0]).await;
            site.provider.close(&bid).await.unwrap();
        };
        business.goes_on_through(uninstall, unreserved).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn traffic_and_deploys_go_on_through_an_upgrade_from_the_last_release_and_a_rollback() {
    let release = last_release();
    on_a_node(async |host| {
        let site = &host.site;
        load_archive(&operator_image("0.3.0", &release.join("bin")).await).await;
        site.helm_from(&release, "install", &["--wait"]).await.ok();
        let upgrade = host.helm("upgrade", &["--reuse-values"]);
        through_an_upgrade_and_a_rollback(&host.stage().await, upgrade).await;
    })
    .await;
}
