//! What must hold in any cluster that has the chart: the test bed's node, kind, or one that you name.

pub mod continuity;

use crate::testbed::*;

#[tokio::test]
#[ignore = "SKIPPED: it needs a running cluster, named by AKASH_PORTS_E2E_KUBECONFIG; see `just e2e-kind`"]
async fn in_a_running_cluster() {
    let cluster = Running::join().await;
    all(&cluster.stage().await).await;
}

/// They only add leases, and close them again.
pub async fn all(stage: &Stage<'_>) {
    let Stage { site, api, .. } = stage;
    site.until_webhook_answers().await;
    a_container_announces_the_port_that_it_is_dialled_on(stage, &Bid::fresh()).await;
    a_lease_keeps_its_ports_until_it_closes(site, api, &Bid::fresh()).await;
    bids_that_lose_or_expire_give_their_ports_back(site, &Bid::fresh(), &Bid::fresh()).await;
    site.check().await;
}

pub async fn promise(site: &Site, api: &str, bid: &Bid, count: usize) -> Vec<u16> {
    site.request(bid, count, None).await;
    promised_by(api, bid).await
}

pub async fn promised_by(api: &str, bid: &Bid) -> Vec<u16> {
    until("the API has ports", || async {
        when(ask(api, bid).await, |answer| answer.status == 200)
    })
    .await
    .ports()
}

async fn a_container_announces_the_port_that_it_is_dialled_on(stage: &Stage<'_>, bid: &Bid) {
    let Stage { site, api, clients } = stage;
    let port = promise(site, api, bid, 2).await[0];
    // A node remembers that this source leads nowhere, for as long as it keeps knocking.
    let peer = By::UdpFrom(20_000);
    for client in clients {
        let refusal = client.dial(By::Tcp, port).await.unwrap_err();
        assert!(refusal.contains("Connection refused"), "{refusal}");
        client.dial(peer, port).await.unwrap_err();
    }

    site.provider.deploy(bid, &[announcer("web")]).await.unwrap();
    for client in clients {
        for by in [peer, By::Udp, By::Tcp] {
            let answer = client.until_answer(by, port).await;
            assert_eq!(answer, announcement(port), "{by:?} through {}", client.node);
        }
    }
    site.provider.close(bid).await.unwrap();
}

pub async fn a_lease_keeps_its_ports_until_it_closes(site: &Site, api: &str, bid: &Bid) {
    let [a, b, c] = promise(site, api, bid, 3).await[..] else { panic!("three ports") };
    site.decide(bid, "Won").await;
    let mut apps = [app("bew").tcp(80, 8080), app("web").tcp(4001, 0).udp(4001, 0)];
    assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [a, b, b]);
    let variables = environment(&site.until_pod(bid, "web").await);
    assert!(variables.contains(&format!("AKASH_EXTERNAL_PORT_4001_UDP={b}")), "{variables:?}");

    apps[0] = app("bew").tcp(22, 0).tcp(80, 9090);
    assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [c, a, b, b]);
    site.kube.delete(&bid.service_path("bew")).await.unwrap();
    assert_eq!(site.provider.deploy(bid, &apps).await.unwrap().ports(), [c, a, b, b]);

    site.provider.close(bid).await.unwrap();
    site.until_event(bid, "LeaseClosed").await;
    until("the API has none", || async {
        when(ask(api, bid).await, |answer| answer.status == 404)
    })
    .await;
}

async fn bids_that_lose_or_expire_give_their_ports_back(site: &Site, loser: &Bid, forgotten: &Bid) {
    site.reserve(loser, 2).await;
    site.request(forgotten, 1, Some(2)).await;
    site.decide(loser, "Closed").await;
    for (bid, reason) in [(loser, "BidClosed"), (forgotten, "BidExpired")] {
        site.until_reason(bid, reason).await;
    }
}
