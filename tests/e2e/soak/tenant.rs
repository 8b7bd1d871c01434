//! One bid's life, and the record of what its tenant was told. It asks only the public API.

use fastrand::Rng;
use futures::future::join_all;
use serde_json::{Value, json};

use super::{
    shape::{LARGEST, Shape},
    *,
};

impl Soak {
    pub(super) async fn tenant(&self, n: u64) {
        let (bid, mut rng) = (Bid::new(n), Rng::with_seed(self.seed << 32 | n));
        let shape = match self.mode {
            Mode::SlowEtcd => Shape::of_any_size(n, &mut rng),
            _ => Shape::Usual,
        };
        let _alone = if shape.is_large() { Some(self.large.lock().await) } else { None };
        let since = self.version.borrow().clone();
        self.insist("POST", RESERVATIONS, Some(&bid.reservation(shape.count()))).await;
        let ask = || async {
            let url = format!(
                "{}/bid-proposed-ports/{}",
                self.launch_of(n as usize % 2).url(),
                bid.order()
            );
            Some(http_get(&url).await).filter(|answer| answer.status == 200)
        };
        let Some(answer) = self.within(ask).await else {
            return self.end(&bid, &[], &since, "bids that got no ports").await;
        };
        let told = answer.ports();
        for port in &told {
            let earlier = self.told.borrow_mut().insert(*port, n);
            self.retold.borrow_mut().extend(earlier.map(|earlier| (earlier, *port)));
        }
        if rng.u8(0..5) == 0 && shape.count() < LARGEST {
            return self.end(&bid, &told, &since, "bids lost").await;
        }
        if rng.bool() {
            self.insist(
                "PATCH",
                &bid.reservation_path(),
                Some(&json!({"spec": {"outcome": "Won"}})),
            )
            .await;
        }

        for version in 0..=rng.u16(0..3) {
            let (apps, expected) = shape.version(version, &told);
            if !self.deploy(&bid, &apps).await {
                break;
            }
            if version == 0 && shape.count() == LARGEST {
                self.count(LARGEST_DEPLOYED);
            }
            let Some(live) = self.settled(&bid, &expected, version > 0).await else { break };
            // Nothing but the provider's own writes may move a port that is right.
            tokio::time::sleep(Duration::from_millis(rng.u64(0..300))).await;
            let later = self.live_ports(&bid).await;
            if later != live {
                self.blame(CHANGED, format!("lease {n} had {live:?}, and then {later:?}"));
            }
        }
        self.end(&bid, &told, &since, "leases").await;
    }

    /// Repeats a call until the apiserver has taken it. `None` if there is no such object.
    pub(super) async fn insist(
        &self,
        method: &str,
        path: &str,
        body: Option<&Value>,
    ) -> Option<Value> {
        let attempt = || async {
            match self.site.kube.call(method, path, body).await {
                Ok(reply) => Some(Some(reply)),
                Err(error) if error.code == 404 || (error.code == 409 && method == "POST") => {
                    Some(None)
                }
                Err(_) => None,
            }
        };
        self.within(attempt).await.unwrap_or_else(|| panic!("{method} {path} keeps failing"))
    }

    pub(super) async fn deploy(&self, bid: &Bid, apps: &[App]) -> bool {
        self.attempt(bid, self.provider.deploy(bid, apps)).await
    }

    /// Says whether a step of the provider's succeeded, and judges it if not.
    pub(super) async fn attempt<T>(
        &self,
        bid: &Bid,
        step: impl Future<Output = Result<T, Failure>>,
    ) -> bool {
        let marks = || [&self.outages, &self.leader_faults].map(Cell::get);
        let (before, version) = (marks(), self.version.borrow().clone());
        let Err(error) = step.await else { return true };
        let [outage, no_leader] =
            std::array::from_fn(|n| before[n] % 2 == 1 || before[n] != marks()[n]);
        let says = |text| error.message.contains(text);
        let at_the_limits = self.mode.is_tight() && no_leader;
        let about_ports = ["already allocated", "range is full", "nodePort"].into_iter().any(says);
        if outage && !about_ports && error.code != 409 {
            self.count("deploys failed by the apiserver's restart");
        } else if at_the_limits && says("range is full") {
            self.count("known limit: deploys failed with no leader and no free port");
        } else if at_the_limits && says("already allocated") {
            self.count("known limit: deploys failed as the leader was lost in a hand-over");
        } else {
            self.blame(FAILED, format!("lease {}: {error:?}", bid.dseq));
            self.print_evidence(&version).await;
        }
        false
    }

    pub(super) async fn live_ports(&self, bid: &Bid) -> Vec<u16> {
        let services = self.insist("GET", &bid.services_path(), None).await.unwrap_or_default();
        items(&services["items"]).iter().flat_map(node_ports).collect()
    }

    /// What the reservation has confessed to.
    pub(super) async fn report(&self, bid: &Bid) -> String {
        let reservation =
            self.insist("GET", &bid.reservation_path(), None).await.unwrap_or_default();
        condition(&reservation, "PromiseBroken")["message"].as_str().unwrap_or_default().to_owned()
    }

    /// The lease's ports, once they are as promised. `None` if they will not be.
    async fn settled(&self, bid: &Bid, expected: &[u16], was_live: bool) -> Option<Vec<u16>> {
        if self.live_ports(bid).await != expected {
            self.count("deploys that missed their ports at first");
        }
        let accounted_for = || async {
            let (live, report) = (self.live_ports(bid).await, self.report(bid).await);
            let is_fine = |(live, told): (&u16, &u16)| {
                live == told || report.contains(&format!("Port {told} "))
            };
            // The repair waits for a leaked port, which takes minutes.
            let is_stuck = expected.iter().any(|port| self.is_leaked(*port));
            let all_fine = live.len() == expected.len() && live.iter().zip(expected).all(is_fine);
            if is_stuck && !all_fine {
                self.count(WAITING_FOR_A_LEAK);
            }
            (all_fine || is_stuck).then_some(live)
        };
        let live = self.within(accounted_for).await;
        if live.is_none() {
            let detail = format!(
                "lease {} was told {expected:?}, and has {:?}",
                bid.dseq,
                self.live_ports(bid).await
            );
            self.blame(if was_live { CHANGED } else { SILENT }, detail);
        }
        live.filter(|live| live == expected)
    }

    /// A promise may be broken only for want of room, or for a port that a kill leaked.
    async fn judge_report(&self, bid: &Bid, told: &[u16], since: &str) {
        let report = self.report(bid).await;
        if report.is_empty() {
            return;
        }
        if self.mode.is_tight() {
            return self.count("promises broken with a report");
        }
        let lost: Vec<_> =
            told.iter().filter(|port| report.contains(&format!("Port {port} "))).collect();
        let table = self.site.port_table().await;
        let state = |port: &&u16| (**port, table.taken.contains(port), table.owner(**port));
        let states: Vec<_> = lost.iter().map(state).collect();
        let detail = format!("lease {}: {report} (port, taken, Service): {states:?}", bid.dseq);
        let leaked = join_all(lost.iter().map(|port| self.proves_leaked(**port))).await;
        if !leaked.is_empty() && !leaked.contains(&false) {
            self.blame("known limit: promises broken by a leaked port", detail);
        } else {
            self.blame(BROKEN, detail);
            self.print_evidence(since).await;
        }
    }

    pub(super) async fn end(&self, bid: &Bid, told: &[u16], since: &str, what: &'static str) {
        // From here on its ports may go to others.
        self.told.borrow_mut().retain(|port, holder| *holder != bid.dseq || !told.contains(port));
        let retold: Vec<_> =
            self.retold.borrow_mut().extract_if(.., |(earlier, _)| *earlier == bid.dseq).collect();
        for (_, port) in retold {
            let reported = || async {
                self.report(bid).await.contains(&format!("Port {port} ")).then_some(())
            };
            if self.within(reported).await.is_none() {
                self.blame(TWICE, format!("port {port} of bid {}", bid.dseq));
            }
        }
        self.judge_report(bid, told, since).await;
        // A lease that was deployed ends as a stock provider ends it, with no word to the operator.
        let reservation =
            self.insist("GET", &bid.reservation_path(), None).await.unwrap_or_default();
        self.insist("DELETE", &bid.namespace_path(), None).await;
        self.insist("DELETE", &bid.manifest_path(), None).await;
        if reservation["status"]["manifestSeen"] != true {
            self.insist(
                "PATCH",
                &bid.reservation_path(),
                Some(&json!({"spec": {"outcome": "Closed"}})),
            )
            .await;
        }
        self.count(what);
    }
}
