//! What goes wrong during a soak. The pauses here are the lengths of faults, not waits for results.

use std::{cell::Cell, time::Duration};

use fastrand::Rng;
use futures::future::join_all;
use tokio::time::sleep;

use super::{LEASES_PER_KILL, Mode, Soak};
use crate::testbed::*;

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
    async fn leader(&self) -> usize {
        let probe = || async {
            let states = [self.state(0).await, self.state(1).await];
            states
                .iter()
                .position(|state| state["leader"] == true)
                .filter(|_| states.iter().all(|state| state["ready"] == true))
        };
        self.within(probe).await.expect("no replica leads")
    }

    /// Each round kills the leader, every other one the follower too, and then pauses it or restarts the apiserver.
    pub(super) async fn abuse_processes(&self, after: u64, done: &Cell<bool>) {
        let mut rng = Rng::with_seed(self.seed);
        for round in (0..).take_while(|_| self.mode != Mode::Sabotaged) {
            let is_due = |leases| async move {
                (done.get() || self.counted("leases") >= after + leases).then_some(())
            };
            while self.within(|| is_due(round * LEASES_PER_KILL + 10)).await.is_none() {}
            if done.get() {
                return;
            }
            self.kill_leader(rng.bool(), round % 2 == 0).await;
            while self.within(|| is_due(round * LEASES_PER_KILL + 30)).await.is_none() {}
            match (round + self.seed) % 4 {
                0 => self.pause_leader(None).await,
                1 => self.restart_apiserver().await,
                _ => self.pause_leader(Some(Duration::from_millis(rng.u64(200..5000)))).await,
            }
        }
    }

    /// A container that restarts in place takes its Lease back. A new pod waits for it to expire.
    async fn kill_leader(&self, in_place: bool, with_follower: bool) {
        let index = self.leader().await;
        // A kill in a repair's write can expose a port. That limit has a test of its own.
        let no_repairs = join_all(self.proxies.iter().map(Proxy::keep_repairs_back)).await;
        let _fault = during(&self.leader_faults);
        let fresh = if in_place {
            self.launch_of(index)
        } else {
            self.pods.launch(&self.site).await.through(&self.proxies[index])
        };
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

    /// With no length, until the other replica leads.
    async fn pause_leader(&self, length: Option<Duration>) {
        let (index, _fault) = (self.leader().await, during(&self.leader_faults));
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
        let _faults = (during(&self.outages), during(&self.leader_faults));
        self.site.plane.as_ref().unwrap().restart_apiserver().await;
        self.count("apiserver restarts");
        self.leader().await;
    }

    /// Spells of trouble between the operator and the apiserver, with calm between them.
    pub(super) async fn abuse_calls(&self, done: &Cell<bool>) {
        let mut rng = Rng::with_seed(!self.seed);
        while !done.get() && self.mode != Mode::Sabotaged {
            sleep(Duration::from_millis(rng.u64(1000..5000))).await;
            let (kind, watches) = (rng.u8(0..4), rng.usize(0..4));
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
