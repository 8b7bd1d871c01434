//! Open bids that want more ports than there are, and leases that must find theirs among them.

use fastrand::Rng;
use serde_json::json;

use super::*;
use crate::paid_first::leased_ip;

pub const PREEMPTED: &str = "open bids that gave way";

impl Soak {
    /// Those that wait take each port that comes free.
    pub(super) async fn gather_crowd(&self) -> Vec<Bid> {
        let crowd = Vec::from_iter((1 << 32..).take(140).map(Bid::new));
        for (bid, count) in crowd.iter().zip([1, 2, 3].into_iter().cycle()) {
            self.site.request(bid, count, Some(86_400)).await;
        }
        self.site.until_reason(crowd.last().unwrap(), "InsufficientPorts").await;
        crowd
    }

    pub(super) async fn disperse(&self, crowd: &[Bid]) {
        let close = json!({"spec": {"outcome": "Closed"}});
        for bid in crowd {
            let reservation =
                self.insist("PATCH", &bid.reservation_path(), Some(&close)).await.unwrap();
            if condition(&reservation, "Preempted").is_object() {
                self.count(PREEMPTED);
            }
        }
    }

    pub(super) async fn latecomer(&self, n: u64) {
        let (bid, mut rng) = (Bid::new(n), Rng::with_seed(self.seed << 32 | n));
        let (since, mut before) = (self.version.borrow().clone(), Vec::new());
        for version in 0..=rng.u16(0..3) {
            if !self.deploy(&bid, &shape::Shape::Usual.version(version, &[0; 3]).0).await {
                break;
            }
            let at_rest = || async {
                let live = self.live_ports(&bid).await;
                let listed = ports(&self.insist("GET", &bid.reservation_path(), None).await?);
                live.iter().all(|port| listed.contains(port)).then_some(live)
            };
            let live = self.within(at_rest).await.unwrap_or_default();
            let reported = self.report(&bid).await;
            let is_kept =
                |port: &u16| live.contains(port) || reported.contains(&format!("Port {port} "));
            if live.is_empty() || !before.iter().all(is_kept) {
                self.blame(CHANGED, format!("lease {n} had {before:?}, and then {live:?}"));
            }
            before = live;
        }
        if !before.is_empty() && rng.u8(0..4) == 0 {
            self.attempt(&bid, self.provider.0.post(&bid.services_path(), &leased_ip(443))).await;
        }
        self.end(&bid, &[], &since, "leases").await;
    }
}
