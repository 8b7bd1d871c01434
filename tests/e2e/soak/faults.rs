//! What goes wrong during a soak. The pauses here are the lengths of faults, not waits for results.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use fastrand::Rng;
use futures::future::join_all;
use tokio::time::sleep;

use super::{LEASES_PER_ROUND, Soak, repair::KILLS_IN_A_REPAIR};
use crate::testbed::*;

pub const ROUNDS: &str = "rounds of faults";
pub const ROLLING_RESTARTS: &str = "rolling restarts";

/// Records a fault's span, which is open for as long as this lives.
struct Recording<'a>(&'a RefCell<Vec<Span>>);

fn record(spans: &RefCell<Vec<Span>>) -> Recording<'_> {
    spans.borrow_mut().push(Span { began: wall_clock(), ended: Duration::MAX });
    Recording(spans)
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        self.0.borrow_mut().last_mut().unwrap().ended = wall_clock();
    }
}

/// Marks a fault as on, for as long as it lives.
struct During<'a>(&'a Cell<u64>);

fn during(marker: &Cell<u64>) -> During<'_> {
    marker.set(marker.get() + 1);
    During(marker)
}

impl Drop for During<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() + 1);
    }
}

impl Soak {
    pub(super) async fn start_replicas(&self) {
        for (replica, proxy) in self.replicas.iter().zip(&self.proxies) {
            let operator =
                self.pods.launch(&self.site).await.through(proxy).start(&self.site).await;
            replica.replace(Some(operator));
        }
    }

    /// As a kubelet would, starts again a replica that has exited: a start can meet a fault too.
    pub(super) async fn supervise(&self) {
        loop {
            for replica in &self.replicas {
                let exited = replica
                    .borrow_mut()
                    .take_if(|operator| operator.process.exit_status().is_some());
                if let Some(exited) = exited {
                    assert_ne!(
                        exited.process.exit_status().unwrap().code(),
                        Some(101),
                        "it panicked"
                    );
                    replica.replace(Some(exited.kill().spawn(&self.site)));
                }
            }
            self.proxies.iter().for_each(|proxy| drop(proxy.take_calls()));
            sleep(Duration::from_millis(200)).await;
        }
    }

    pub(super) fn launch_of(&self, index: usize) -> Launch {
        self.replicas[index].borrow().as_ref().unwrap().launch.clone()
    }

    fn signal(&self, index: usize, name: &str) {
        self.replicas[index].borrow().as_ref().unwrap().process.signal(name);
    }

    async fn state(&self, index: usize) -> serde_json::Value {
        http_get(&format!("http://127.0.0.1:{}/state", self.launch_of(index).admin)).await.body
    }

    /// Waits until both replicas are ready and one leads, and says which.
    pub(super) async fn leader(&self) -> usize {
        let probe = || async {
            let states = [self.state(0).await, self.state(1).await];
            states
                .iter()
                .position(|state| state["leader"] == true)
                .filter(|_| states.iter().all(|state| state["ready"] == true))
        };
        self.within(probe).await.expect("no replica leads")
    }

    /// Each round kills the leader, and ends with a pause of the leader or a kill of the apiserver.
    /// Every other round kills the follower too, cuts a repair short, and has a rolling restart.
    pub(super) async fn abuse_processes(&self, after: u64, rounds: u64, done: &Cell<bool>) {
        let mut rng = Rng::with_seed(self.seed);
        for round in 0..rounds {
            // Says whether the soak goes on, once this many of the round's leases have ended.
            let reach = async |leases: u64| {
                let due = after + round * LEASES_PER_ROUND + leases;
                let is_due =
                    || async { (done.get() || self.counted("leases") >= due).then_some(()) };
                while self.within(is_due).await.is_none() {}
                !done.get()
            };
            let is_long = round % 2 == 0;
            if !reach(10).await {
                return;
            }
            self.kill_leader(rng.bool(), is_long).await;
            if is_long && self.mode.has_kills_in_repairs() && reach(15).await {
                // Another fault can keep a repair from coming.
                let kills = self.counted(KILLS_IN_A_REPAIR);
                for attempt in (0..3).take_while(|_| self.counted(KILLS_IN_A_REPAIR) == kills) {
                    self.kill_leader_in_a_repair(round * 3 + attempt).await;
                }
            }
            if is_long && reach(20).await {
                self.roll_replicas().await;
            }
            if !reach(30).await {
                return;
            }
            match (round + self.seed) % 4 {
                0 => self.pause_leader(None).await,
                1 => self.restart_apiserver().await,
                _ => self.pause_leader(Some(Duration::from_millis(rng.u64(200..5000)))).await,
            }
            self.count(ROUNDS);
        }
    }

    async fn kill_leader(&self, in_place: bool, with_follower: bool) {
        let index = self.leader().await;
        let fresh = if in_place { self.launch_of(index) } else { self.new_pod(index).await };
        // A kill in a repair's write is a fault of its own, which knows the ports that it harms.
        let no_repairs = join_all(self.proxies.iter().map(Proxy::keep_repairs_back)).await;
        let _fault = record(&self.leader_faults);
        self.replicas[index].take();
        if with_follower {
            self.signal(1 - index, "KILL");
            self.count("kills of both replicas");
        }
        drop(no_repairs);
        self.replicas[index].replace(Some(fresh.spawn(&self.site)));
        self.count("kills");
        self.leader().await;
    }

    /// Kills a replica at once, and starts it again in place.
    pub(super) async fn kill_replica(&self, index: usize) {
        let _fault = record(&self.leader_faults);
        let launch = self.replicas[index].take().unwrap().kill();
        self.replicas[index].replace(Some(launch.spawn(&self.site)));
        self.leader().await;
    }

    /// A container that restarts in place takes its Lease back. A new pod waits for it to expire.
    async fn new_pod(&self, index: usize) -> Launch {
        self.pods.launch(&self.site).await.through(&self.proxies[index])
    }

    /// As a Deployment does it: an old pod gets SIGTERM when its successor is ready, and the next
    /// successor starts while that pod drains.
    async fn roll_replicas(&self) {
        self.leader().await;
        let _fault = record(&self.leader_faults);
        let mut draining = Vec::new();
        for index in 0..self.replicas.len() {
            let successor = self.new_pod(index).await.spawn(&self.site);
            let old = self.replicas[index].replace(Some(successor)).unwrap();
            let is_ready = || async { (self.state(index).await["ready"] == true).then_some(()) };
            self.within(is_ready).await.expect("a new replica does not become ready");
            if old.process.exit_status().is_none() {
                old.process.signal("TERM");
                draining.push(old);
            }
        }
        for old in draining {
            let status = self.within(|| async { old.process.exit_status() }).await;
            assert!(status.is_some_and(|status| status.success()), "it stopped with {status:?}");
        }
        self.count(ROLLING_RESTARTS);
        self.leader().await;
    }

    /// With no length, until the other replica leads.
    async fn pause_leader(&self, length: Option<Duration>) {
        let index = self.leader().await;
        let _fault = record(&self.leader_faults);
        self.signal(index, "STOP");
        match length {
            Some(length) => sleep(length).await,
            None => self
                .within(|| async { (self.state(1 - index).await["leader"] == true).then_some(()) })
                .await
                .unwrap(),
        }
        self.signal(index, "CONT");
        self.count("pauses");
        self.leader().await;
    }

    async fn restart_apiserver(&self) {
        let _outage = during(&self.outages);
        let _fault = record(&self.leader_faults);
        let down = record(&self.apiserver_kills);
        self.site.plane.as_ref().unwrap().restart_apiserver().await;
        drop(down);
        self.count("apiserver restarts");
        self.leader().await;
    }

    /// Spells of trouble between the operator and the apiserver, with calm between them.
    pub(super) async fn abuse_calls(&self, done: &Cell<bool>) {
        let mut rng = Rng::with_seed(!self.seed);
        while !done.get() {
            sleep(Duration::from_millis(rng.u64(1000..5000))).await;
            let kind = rng.u8(0..4);
            let watches = rng.usize(0..4);
            for proxy in &self.proxies {
                let mut rng = rng.fork();
                match kind {
                    0 => proxy.spoil(move |call| {
                        if call.method != "GET" && rng.u8(0..4) == 0 {
                            Fault::DropReply
                        } else {
                            Fault::None
                        }
                    }),
                    1 => proxy.spoil(move |call| match rng.u8(0..12) {
                        0 if call.method != "GET" => Fault::Refuse(409),
                        1 => Fault::Refuse(429),
                        2 => Fault::Refuse(500),
                        _ => Fault::None,
                    }),
                    2 => proxy.stall_watches(Some(
                        ["/", "services", "manifests", "portreservations"][watches],
                    )),
                    _ => {
                        proxy.spoil(move |call| {
                            if call.is_watch() && rng.bool() {
                                Fault::Refuse(410)
                            } else {
                                Fault::None
                            }
                        });
                        proxy.cut_watches();
                    }
                }
            }
            self.count(
                [
                    "spells of lost replies",
                    "spells of 409, 429 and 500",
                    "spells of stalled watches",
                    "spells of 410",
                ][usize::from(kind)],
            );
            sleep(Duration::from_millis(rng.u64(500..2500))).await;
            self.proxies.iter().for_each(Proxy::heal);
        }
    }
}
