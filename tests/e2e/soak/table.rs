//! Compares the apiserver's table of ports with its Services, and tells what an outage did to it.

use super::*;

const LEAKED_BY_APISERVER: &str = "known limit: ports leaked by a kill of the apiserver";
const EXPOSED_BY_APISERVER: &str = "known limit: ports exposed by a kill of the apiserver";

/// Every update frees its old ports just before it is stored. That is over within this time,
/// unless it queues behind a burst.
const PASSING: Duration = Duration::from_secs(2);
const PASSING_IN_A_BURST: Duration = Duration::from_secs(10);

struct Exposure {
    since: Instant,
    cause: &'static str,
    is_counted: bool,
}

#[derive(Default)]
pub struct Findings {
    /// The marker of outages, as of the last look.
    mark: u64,
    /// By port and Service.
    exposed: HashMap<(u16, String), Exposure>,
    /// The ports that have been taken with no Service ever since an outage, and from when.
    suspects: HashMap<u16, Instant>,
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
        let (before, table) = (self.outages.get(), self.site.port_table().await);
        let mut found = self.findings.take();
        let outage = found.mark % 2 == 1 || found.mark != self.outages.get();
        found.mark = before;

        let ownerless = table.ownerless();
        found.suspects.retain(|port, _| ownerless.contains(port));
        found.leaked.retain(|port| ownerless.contains(port));
        for port in ownerless.into_iter().filter(|_| outage) {
            found.suspects.entry(port).or_insert_with(Instant::now);
        }
        // The apiserver gives a write 34 s, and then frees its ports as slowly as it took them.
        let longest_write = Duration::from_secs(if self.mode == Mode::SlowEtcd { 45 } else { 10 });
        for (port, since) in &found.suspects {
            if since.elapsed() > longest_write && found.leaked.insert(*port) {
                self.count(LEAKED_BY_APISERVER);
            }
        }

        let passing = if self.mode == Mode::Bursts { PASSING_IN_A_BURST } else { PASSING };
        let blamed = self.counted(EXPOSED);
        let exposed = table.exposed();
        // A second Service that takes an exposed port hides the fault, and its delete shows it again.
        found.exposed.retain(|key, exposure| {
            exposed.contains(&key.0) || (exposure.is_counted && table.live.contains(key))
        });
        for port in exposed {
            let owner = table.owner(port).unwrap();
            let new = Exposure { since: Instant::now(), cause: EXPOSED, is_counted: false };
            let exposure = found.exposed.entry((port, owner.to_owned())).or_insert(new);
            if outage {
                exposure.cause = EXPOSED_BY_APISERVER;
            }
            if exposure.since.elapsed() > passing && !exposure.is_counted {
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
