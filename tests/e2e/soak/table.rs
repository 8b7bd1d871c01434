//! Compares the apiserver's table of ports with its Services, and tells what a kill did to it.

use std::collections::HashSet;

use super::*;

const LEAKED_BY_APISERVER: &str = "known limit: ports leaked by a kill of the apiserver";
const EXPOSED_BY_APISERVER: &str = "known limit: ports exposed by a kill of the apiserver";
/// A write whose caller hangs up during its last round trip to etcd is stored, and the apiserver
/// treats its ports as if it had failed: a delete frees none, and a create frees all.
const LEAKED_BY_OPERATOR: &str = "known limit: ports leaked by a kill in a hold's delete";
const EXPOSED_BY_OPERATOR: &str = "known limit: held ports exposed by a kill in a hold's create";

/// Every update frees its old ports just before it is stored. That is over within this time.
const PASSING: Duration = Duration::from_secs(2);

struct Exposure {
    since: Instant,
    cause: &'static str,
    is_counted: bool,
}

#[derive(Default)]
pub struct Findings {
    /// The markers of outages and kills, as of the last look.
    marks: [u64; 2],
    /// By port and Service.
    exposed: HashMap<(u16, String), Exposure>,
    /// The ports that have been taken with no Service ever since a kill: from when, and by which.
    suspects: HashMap<u16, (Instant, &'static str)>,
    /// The suspects that have outlasted any write.
    leaked: HashSet<u16>,
}

impl Soak {
    pub(super) async fn watch_table(&self) {
        loop {
            self.look_at_table().await;
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    async fn look_at_table(&self) {
        let marks = || [&self.outages, &self.kills].map(Cell::get);
        let (before, table) = (marks(), self.site.port_table().await);
        let mut found = self.findings.take();
        let [outage, kill] =
            std::array::from_fn(|n| found.marks[n] % 2 == 1 || found.marks[n] != marks()[n]);
        found.marks = before;

        let ownerless = table.ownerless();
        found.suspects.retain(|port, _| ownerless.contains(port));
        found.leaked.retain(|port| ownerless.contains(port));
        for port in ownerless.into_iter().filter(|_| outage || kill) {
            let cause = if outage { LEAKED_BY_APISERVER } else { LEAKED_BY_OPERATOR };
            found.suspects.entry(port).or_insert((Instant::now(), cause));
        }
        // The apiserver gives a write 34 s, and then frees its ports as slowly as it took them.
        let longest_write = Duration::from_secs(if self.mode == Mode::SlowEtcd { 45 } else { 10 });
        for (port, (since, cause)) in &found.suspects {
            if since.elapsed() > longest_write && found.leaked.insert(*port) {
                self.blame(cause, format!("port {port} is still taken, with no Service"));
            }
        }

        let blamed = self.counted(EXPOSED);
        let exposed = table.exposed();
        // A second Service that takes an exposed port hides the fault, and its delete shows it again.
        found.exposed.retain(|key, exposure| {
            let is_sure = exposure.is_counted || exposure.cause == EXPOSED_BY_OPERATOR;
            exposed.contains(&key.0) || (is_sure && table.live.contains(key))
        });
        for port in exposed {
            let owner = table.owner(port).unwrap();
            let new = Exposure { since: Instant::now(), cause: EXPOSED, is_counted: false };
            let exposure = found.exposed.entry((port, owner.to_owned())).or_insert(new);
            if outage {
                exposure.cause = EXPOSED_BY_APISERVER;
            } else if kill && owner.starts_with("akash-port-holds/") {
                exposure.cause = EXPOSED_BY_OPERATOR;
            }
            if exposure.since.elapsed() > PASSING && !exposure.is_counted {
                exposure.is_counted = true;
                self.blame(exposure.cause, format!("port {port} of {owner} stays free"));
            }
        }
        self.findings.replace(found);
        if self.counted(EXPOSED) > blamed {
            let earlier = table.revision.parse::<u64>().unwrap().saturating_sub(500).max(1);
            self.print_evidence(&earlier.to_string()).await;
        }
    }

    /// Whether a kill has leaked the port, which the apiserver then refuses for minutes.
    pub(super) fn is_leaked(&self, port: u16) -> bool {
        self.findings.borrow().leaked.contains(&port)
    }

    /// As [`Self::is_leaked`], but waits for the verdict on a suspect.
    pub(super) async fn proves_leaked(&self, port: u16) -> bool {
        let is_open =
            || self.findings.borrow().suspects.contains_key(&port) && !self.is_leaked(port);
        self.within(|| async { (!is_open()).then_some(()) }).await;
        self.is_leaked(port)
    }
}
