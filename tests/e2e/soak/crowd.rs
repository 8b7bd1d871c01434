//! Open bids that want more ports than there are, and leases that must find theirs among them.

use fastrand::Rng;
use serde_json::{Value, json};

use super::*;
use crate::{paid_first::leased_ip, slow_etcd::is_pending};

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
            let deploying = self.deploys.read().await;
            if !self.deploy(&bid, &shape::Shape::Usual.version(version, &[0; 3]).0).await {
                break;
            }
            drop(deploying);
            let Some(live) = self.at_rest(&bid).await else { break };
            let reported = self.report(&bid).await;
            let is_kept =
                |port: &u16| live.contains(port) || reported.contains(&format!("Port {port} "));
            if live.is_empty() || !before.iter().all(is_kept) {
                self.blame(CHANGED, format!("lease {n} had {before:?}, and then {live:?}"));
            }
            before = live;
        }
        if !before.is_empty() && rng.u8(0..4) == 0 {
            let _deploying = self.deploys.read().await;
            self.attempt(&bid, self.provider.0.post(&bid.services_path(), &leased_ip(443))).await;
        }
        self.end(&bid, &[], &since, "leases").await;
    }

    /// The lease's ports, once its reservation lists them. `None` if it will not.
    async fn at_rest(&self, bid: &Bid) -> Option<Vec<u16>> {
        let look = async || {
            let live = self.live_ports(bid).await;
            (live, self.insist("GET", &bid.reservation_path(), None).await.unwrap_or_default())
        };
        let is_listed = |(live, reservation): &(Vec<u16>, Value)| {
            live.iter().all(|port| ports(reservation).contains(port))
        };
        let is_stuck = |(_, found): &(_, Value)| ports(found).iter().any(|p| self.is_leaked(*p));

        let judged = || async { Some(look().await).filter(|s| is_listed(s) || is_pending(&s.1)) };
        let mut seen = self.within(judged).await;
        if seen.as_ref().is_some_and(|seen| !is_listed(seen)) {
            // In a full range deploys go ahead of a repair, and here they would never end.
            self.count("known limit: repairs for which deploys were kept back");
            let _no_deploys = self.deploys.write().await;
            let ended = || async { Some(look().await).filter(|s| is_listed(s) || is_stuck(s)) };
            seen = self.within(ended).await;
        }
        match seen {
            Some(seen) if is_listed(&seen) => return Some(seen.0),
            Some(_) => self.count(WAITING_FOR_A_LEAK),
            None => {
                let (live, reservation) = look().await;
                let status = &reservation["status"];
                self.blame(SILENT, format!("lease {} has {live:?}, and says {status}", bid.dseq));
                self.print_log_of(bid);
            }
        }
        None
    }
}
