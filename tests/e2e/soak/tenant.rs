//! One bid's life, and the record of what its tenant was told. It asks only the public API.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{
    pods::Extra,
    shape::{LARGEST, Shape},
    *,
};

impl Soak {
    pub(super) async fn tenant(&self, n: u64) {
        let bid = Bid::new(n);
        let mut rng = Rng::with_seed(self.seed << 32 | n);
        let extra = match n % 4 {
            1 => Extra::Passthrough,
            // Its LoadBalancer needs a NodePort that nobody was promised.
            2 if !self.mode.is_tight() => Extra::LeasedIp,
            _ => Extra::Nothing,
        };
        let shape = match self.mode {
            Mode::SlowEtcd => Shape::of_any_size(n, &mut rng),
            _ => Shape::Usual(extra),
        };
        let _alone = if shape.is_large() { Some(self.large.lock().await) } else { None };
        if self.mode == Mode::Bursts {
            self.keep_pace(n, 2 * BURST as u64).await;
        }
        let since = wall_clock();
        self.insist("POST", RESERVATIONS, Some(&bid.reservation(shape.count()))).await;
        let ask = || async {
            let url = format!(
                "{}/bid-proposed-ports/{}",
                self.launch_of(n as usize % 2).url(),
                bid.order()
            );
            Some(http_get(&url).await).filter(|answer| answer.status == 200)
        };
        let answer = self.within(ask).await;
        self.burst.wait().await;
        let Some(answer) = answer else {
            self.blame("waits for ports that were given up", format!("bid {n}"));
            return self.end(&bid, &[], since, "bids that got no ports").await;
        };
        let told = answer.ports();
        for port in &told {
            let earlier = self.told.borrow_mut().insert(*port, n);
            self.retold.borrow_mut().extend(earlier.map(|earlier| (earlier, *port)));
        }
        if rng.u8(0..5) == 0 && shape.count() < LARGEST {
            return self.end(&bid, &told, since, "bids lost").await;
        }
        if rng.bool() {
            self.insist(
                "PATCH",
                &bid.reservation_path(),
                Some(&json!({"spec": {"outcome": "Won"}})),
            )
            .await;
        }

        let last_version = rng.u16(0..3);
        for version in 0..=last_version {
            let (apps, expected) = shape.version(version, &told);
            if !self.deploy(&bid, &told, &apps).await {
                break;
            }
            let needs_an_ip = version == 0 && matches!(shape, Shape::Usual(Extra::LeasedIp));
            if needs_an_ip && !self.lease_ip(&bid, &apps[0]).await {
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
            if let Shape::Usual(extra) = shape
                && version == last_version
            {
                self.judge_pods(&bid, extra).await;
            }
        }
        self.end(&bid, &told, since, "leases").await;
    }

    /// Waits until the namespace of the lease that came `lead` before lease `n` is gone. A quick
    /// machine closes leases faster than Kubernetes removes their Services, which would fill the
    /// range even with no operator.
    pub(super) async fn keep_pace(&self, n: u64, lead: u64) {
        let Some(earlier) = n.checked_sub(lead) else { return };
        let path = Bid::new(earlier).namespace_path();
        self.within(|| async { self.insist("GET", &path, None).await.is_none().then_some(()) })
            .await;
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

    pub(super) async fn deploy(&self, bid: &Bid, told: &[u16], apps: &[App]) -> bool {
        self.attempt(&bid.namespace(), told, self.provider.deploy(bid, apps)).await
    }

    /// In the provider's order, which an entry's name begins with. The webhook puts an entry last if
    /// it leaves that one's port to the apiserver.
    pub(super) async fn live_ports(&self, bid: &Bid) -> Vec<u16> {
        let services = self.insist("GET", &bid.services_path(), None).await.unwrap_or_default();
        let index = |entry: &Value| entry["name"].as_str()?.split('-').next()?.parse::<u16>().ok();
        let in_order = |service: &Value| {
            let mut entries = items(&service["spec"]["ports"]).to_vec();
            entries.sort_by_key(index);
            node_ports(&json!({"spec": {"ports": entries}}))
        };
        let is_node_port = |service: &&Value| service["spec"]["type"] == "NodePort";
        items(&services["items"]).iter().filter(is_node_port).flat_map(in_order).collect()
    }

    /// What the reservation says of the ports that it no longer has.
    pub(super) async fn report(&self, bid: &Bid) -> String {
        let reservation =
            self.insist("GET", &bid.reservation_path(), None).await.unwrap_or_default();
        let message = |kind| condition(&reservation, kind)["message"].as_str().unwrap_or_default();
        // As in "Gave up 30001-30003,30007 to a lease".
        let runs = message("Preempted").split([' ', ',']).filter_map(|run| {
            let (first, last) = run.split_once('-').unwrap_or((run, run));
            Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
        });
        let given_up = runs.flatten().map(|port| format!("Port {port} gave way. "));
        given_up.chain([message("PromiseBroken").to_owned()]).collect()
    }

    /// The lease's ports, once they are as promised. `None` if they will not be.
    async fn settled(&self, bid: &Bid, expected: &[u16], was_live: bool) -> Option<Vec<u16>> {
        if self.live_ports(bid).await != expected {
            self.blame("deploys that missed their ports at first", format!("lease {}", bid.dseq));
        }
        let accounted_for = || async {
            let live = self.live_ports(bid).await;
            let report = self.report(bid).await;
            let is_fine = |(live, told): (&u16, &u16)| {
                live == told || report.contains(&format!("Port {told} "))
            };
            // The repair waits for a leaked port, which takes minutes.
            let is_stuck = expected.iter().any(|port| self.is_leaked(*port));
            let all_fine = live.len() == expected.len() && live.iter().zip(expected).all(is_fine);
            if is_stuck && !all_fine {
                self.blame(WAITING_FOR_A_LEAK, format!("lease {}", bid.dseq));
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

    /// Each port that the reservation reports as lost needs an excuse.
    async fn judge_report(&self, bid: &Bid, told: &[u16], since: Duration) {
        let report = self.report(bid).await;
        let promise = Span { began: since, ended: wall_clock() };
        // As in "Port 30001 was replaced by 30002."
        let losses = report.split("Port ").filter_map(|sentence| {
            let (port, rest) = sentence.split_once(" was ")?;
            let mut words = rest.split([' ', '.', ',']).skip_while(|word| *word != "replaced");
            Some((port.parse().ok()?, words.find_map(|word| word.parse().ok())))
        });
        let losses: Vec<(u16, Option<u16>)> = losses.collect();
        let unreplaced = losses.iter().filter(|(_, instead)| instead.is_none());
        let unreplaced = Vec::from_iter(unreplaced.map(|(port, _)| *port));
        let given_back = if unreplaced.len() == told.len() { &unreplaced[..] } else { &[] };
        let judge = |&(port, instead): &_| {
            self.judge_broken_promise(bid, port, instead, given_back, promise)
        };
        join_all(losses.iter().map(judge)).await;
        // A bid that gave way before its tenant asked has broken no promise.
        if losses.is_empty() && told.iter().any(|port| report.contains(&format!("Port {port} "))) {
            self.blame(crowd::PREEMPTED, format!("lease {} was told {told:?}: {report}", bid.dseq));
        }
    }

    pub(super) async fn end(&self, bid: &Bid, told: &[u16], since: Duration, what: &'static str) {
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
