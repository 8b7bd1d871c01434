//! Open bids that want more ports than there are, and leases that must find theirs among them.

use fastrand::Rng;
use serde_json::json;

use super::{pods::Extra, *};
use crate::paid_first::leased_ip;

pub const PREEMPTED: &str = "open bids that gave way";
/// Each has at most four ports, so this many leases leave some of the range to the open bids.
const LEASES_AT_ONCE: u64 = 45;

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
        self.keep_pace(n, LEASES_AT_ONCE).await;
        let bid = Bid::new(n);
        let mut rng = Rng::with_seed(self.seed << 32 | n);
        let since = wall_clock();
        let mut before = Vec::new();
        for version in 0..=rng.u16(0..3) {
            if !self
                .deploy(
                    &bid,
                    &before,
                    &shape::Shape::Usual(Extra::Nothing).version(version, &[0; 3]).0,
                )
                .await
            {
                break;
            }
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
            let path = bid.services_path();
            let service = leased_ip(443);
            self.attempt(&bid.namespace(), &[], self.provider.0.post(&path, &service)).await;
        }
        self.end(&bid, &[], since, "leases").await;
    }

    /// The lease's ports, once its reservation lists them. `None` if it will not.
    async fn at_rest(&self, bid: &Bid) -> Option<Vec<u16>> {
        let look = async || {
            let live = self.live_ports(bid).await;
            (live, self.insist("GET", &bid.reservation_path(), None).await.unwrap_or_default())
        };
        let is_listed =
            |live: &[u16], found: &_| live.iter().all(|port| ports(found).contains(port));
        let is_stuck = |found: &_| ports(found).iter().any(|port| self.is_leaked(*port));
        let ended = || async {
            Some(look().await).filter(|(live, found)| is_listed(live, found) || is_stuck(found))
        };
        match self.within(ended).await {
            Some((live, found)) if is_listed(&live, &found) => return Some(live),
            Some(_) => self.blame(WAITING_FOR_A_LEAK, format!("lease {}", bid.dseq)),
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
