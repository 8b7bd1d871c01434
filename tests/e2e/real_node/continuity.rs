//! Traffic and deploys go on, whatever becomes of the operator's pods.

use std::{cell::Cell, time::Duration};

use crate::{
    scenarios::{promise, promised_by},
    testbed::*,
};

/// A lease that runs throughout, and others that come and go.
struct Business<'a> {
    host: &'a Host,
    port: u16,
    bids: Cell<u64>,
}

impl<'a> Business<'a> {
    async fn open(host: &'a Host) -> Self {
        let (site, bid) = (&host.site, Bid::new(0));
        let port = promise(site, &host.api().await, &bid, 2).await[0];
        site.provider.deploy(&bid, &[announcer("web")]).await.unwrap();
        host.outside().until_answer(By::Tcp, port).await;
        Self { host, port, bids: Cell::new(0) }
    }

    fn bid(&self) -> Bid {
        self.bids.set(self.bids.get() + 1);
        Bid::new(self.bids.get())
    }

    /// Dials, and repeats `deploy`, until after `event`. Not one dial may fail.
    async fn goes_on_through(&self, event: impl Future<Output = ()>, deploy: impl AsyncFn()) {
        let is_over = Cell::new(false);
        let dial = async || {
            assert_eq!(
                self.host.outside().dial(By::Tcp, self.port).await,
                Ok(announcement(self.port))
            );
            // Two cores have more to do than this.
            tokio::time::sleep(Duration::from_millis(100)).await;
        };
        let event = async {
            event.await;
            is_over.set(true);
        };
        tokio::join!(event, repeat(&is_over, dial), repeat(&is_over, deploy));
    }

    /// The lease ends on its promised port, and is reached there.
    async fn deploy(&self, bid: &Bid, port: u16) {
        let site = &self.host.site;
        site.provider.deploy(bid, &[announcer("web")]).await.expect("no deploy fails");
        self.host.outside().until_answer(By::Tcp, port).await;
        assert_eq!(node_ports(&site.kube.get(&bid.service_path("web")).await.unwrap())[0], port);
        site.provider.close(bid).await.unwrap();
    }

    async fn bid_and_deploy(&self) {
        let bid = self.bid();
        self.deploy(&bid, self.host.site.reserve(&bid, 2).await[0]).await;
    }
}

/// The last round begins when all is over.
async fn repeat(is_over: &Cell<bool>, action: impl AsyncFn()) {
    while !is_over.get() {
        action().await;
    }
    action().await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn traffic_and_deploys_go_on_through_the_leaders_death_and_an_uninstall() {
    on_a_node(async |host| {
        host.helm("install", &[]).await;
        let (site, business) = (&host.site, Business::open(host).await);
        let bid = business.bid();
        let port = site.reserve(&bid, 2).await[0];
        let death = async {
            let leader = host.until_leader().await;
            let container =
                leader["status"]["containerStatuses"][0]["containerID"].as_str().unwrap();
            let container = container.trim_start_matches("containerd://");
            host.run(&format!("ctr --namespace k8s.io tasks kill --signal KILL {container}")).await;
            let name = leader["metadata"]["name"].as_str().unwrap();
            site.kube.delete(&format!("{OWN_NAMESPACE}/pods/{name}")).await.unwrap();
            // This one comes while nobody leads.
            business.deploy(&bid, port).await;
            assert_ne!(host.until_leader().await["metadata"]["name"], name);
        };
        business.goes_on_through(death, async || business.bid_and_deploy().await).await;
        site.check().await;

        let uninstall = async { drop(site.helm("uninstall", &["--wait"]).await.ok()) };
        let unreserved = async || {
            let bid = business.bid();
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
        host.load_operator("0.2.0", &release.join("bin")).await;
        site.helm_from(&release, "install", &["--wait"]).await.ok();
        site.until_webhook_answers().await;
        let business = Business::open(host).await;
        let [small, large, later] = [(); 3].map(|()| business.bid());
        let promised = (site.reserve(&small, 2).await, site.reserve(&large, 40).await);
        let deploys = async || business.bid_and_deploy().await;
        let until_holds =
            |any: bool| site.until(HOLDS, move |holds| items(&holds["items"]).is_empty() != any);

        business.goes_on_through(host.helm("upgrade", &["--reuse-values"]), deploys).await;
        until_holds(false).await;
        let unheld = site.reserve(&later, 40).await;
        business.deploy(&small, promised.0[0]).await;
        site.helm("test", &[]).await.ok();

        let rollback = async {
            site.helm("rollback", &["--wait"]).await.ok();
            until_holds(true).await;
        };
        business.goes_on_through(rollback, deploys).await;
        for (bid, told) in [(&large, promised.1), (&later, unheld)] {
            assert_eq!(promised_by(&host.api().await, bid).await, told);
        }
        site.check().await;
    })
    .await;
}
