//! Traffic and deploys go on, whatever becomes of the operator's pods.

use std::{cell::Cell, time::Duration};

use super::{promise, promised_by};
use crate::testbed::*;

/// A lease that runs throughout, and others that come and go.
pub struct Business<'a> {
    stage: &'a Stage<'a>,
    bid: Bid,
    port: u16,
}

impl<'a> Business<'a> {
    pub async fn open(stage: &'a Stage<'a>) -> Self {
        let bid = Bid::fresh();
        let port = promise(stage.site, &stage.api, &bid, 2).await[0];
        stage.site.provider.deploy(&bid, &[announcer("web")]).await.unwrap();
        stage.clients[0].until_answer(By::Tcp, port).await;
        Self { stage, bid, port }
    }

    /// Dials, and repeats `deploy`, until after `event`. Not one dial may fail.
    pub async fn goes_on_through(&self, event: impl Future<Output = ()>, deploy: impl AsyncFn()) {
        let dial = async || {
            let answer = self.stage.clients[0].dial(By::Tcp, self.port).await;
            assert_eq!(answer, Ok(announcement(self.port)));
            // Two cores have more to do than this.
            tokio::time::sleep(Duration::from_millis(100)).await;
        };
        throughout(throughout(event, deploy), dial).await;
    }

    /// The lease ends on its promised port, and is reached there.
    pub async fn deploy(&self, bid: &Bid, port: u16) {
        let site = self.stage.site;
        site.provider.deploy(bid, &[announcer("web")]).await.expect("no deploy fails");
        self.stage.clients[0].until_answer(By::Tcp, port).await;
        assert_eq!(node_ports(&site.kube.get(&bid.service_path("web")).await.unwrap())[0], port);
        site.provider.close(bid).await.unwrap();
    }

    pub async fn bid_and_deploy(&self) {
        let bid = Bid::fresh();
        self.deploy(&bid, self.stage.site.reserve(&bid, 2).await[0]).await;
    }
}

/// Repeats `action` while `event` lasts. The last round begins when that is over.
pub async fn throughout(event: impl Future<Output = ()>, action: impl AsyncFn()) {
    let is_over = Cell::new(false);
    let event = async {
        event.await;
        is_over.set(true);
    };
    let rounds = async {
        while !is_over.get() {
            action().await;
        }
        action().await;
    };
    tokio::join!(event, rounds);
}

/// For a cluster that has the chart of the last release.
pub async fn through_an_upgrade_and_a_rollback(
    stage: &Stage<'_>,
    upgrade: impl Future<Output = ()>,
) {
    let site = stage.site;
    site.until_webhook_answers().await;
    let business = Business::open(stage).await;
    let [small, large, later] = [(); 3].map(|()| Bid::fresh());
    let promised = (site.reserve(&small, 2).await, site.reserve(&large, 40).await);
    let deploys = async || business.bid_and_deploy().await;

    business.goes_on_through(upgrade, deploys).await;
    let promised_later = site.reserve(&later, 40).await;
    business.deploy(&small, promised.0[0]).await;
    site.helm("test", &[]).await.ok();

    let rollback = async { drop(site.helm("rollback", &["--wait"]).await.ok()) };
    business.goes_on_through(rollback, deploys).await;
    for (bid, told) in [(&large, promised.1), (&later, promised_later)] {
        assert_eq!(promised_by(&stage.api, bid).await, told);
        site.decide(bid, "Closed").await;
    }
    site.provider.close(&business.bid).await.unwrap();
    site.check().await;
}
