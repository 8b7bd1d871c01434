//! Compares the apiserver's table of ports with its Services, and tells what a kill did to it.

use super::{judge::Leak, *};

const LEAKED_BY_APISERVER: &str = "known limit: ports leaked by a kill of the apiserver";
const EXPOSED_BY_APISERVER: &str = "known limit: ports exposed by a kill of the apiserver";
const LEAKED_BY_REPAIR: &str = "known limit: ports leaked by a kill in a repair";
const EXPOSED_BY_REPAIR: &str = "ports left free in the table by a kill in a repair";

/// Every update frees its old ports just before it is stored. That is over within this time,
/// unless it queues behind a burst.
const PASSING: Duration = Duration::from_secs(2);
const PASSING_IN_A_BURST: Duration = Duration::from_secs(10);

struct Exposure {
    since: Instant,
    cause: &'static str,
    is_counted: bool,
}

/// A port that has been taken with no Service ever since a kill.
struct Suspect {
    since: Instant,
    /// Which of the apiserver's kills that was. `None` for a kill in a repair.
    apiserver_kill: Option<usize>,
}

#[derive(Default)]
pub struct Findings {
    /// The marker of outages, as of the last look.
    mark: u64,
    /// By port and Service.
    exposed: HashMap<(u16, String), Exposure>,
    /// The live port and the Service of each repair that is cut short on purpose.
    in_repair: HashSet<(u16, String)>,
    suspects: HashMap<u16, Suspect>,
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
        let began = Instant::now();
        let before = self.outages.get();
        let table = self.site.port_table().await;
        let mut found = self.findings.take();
        let outage = found.mark % 2 == 1 || found.mark != self.outages.get();
        found.mark = before;

        let ownerless = table.ownerless();
        // A suspect that is newer than this look may not show in it.
        found.suspects.retain(|port, suspect| ownerless.contains(port) || suspect.since > began);
        found.leaked.retain(|port| ownerless.contains(port));
        for port in ownerless.into_iter().filter(|_| outage) {
            let apiserver_kill = Some(self.apiserver_kills.borrow().len() - 1);
            found.suspects.entry(port).or_insert(Suspect { since: Instant::now(), apiserver_kill });
        }
        for (port, suspect) in &found.suspects {
            if suspect.since.elapsed() > self.mode.longest_write() && found.leaked.insert(*port) {
                let by_apiserver = suspect.apiserver_kill.is_some();
                self.count(if by_apiserver { LEAKED_BY_APISERVER } else { LEAKED_BY_REPAIR });
            }
        }

        let passing = if self.mode == Mode::Bursts { PASSING_IN_A_BURST } else { PASSING };
        let mut unexplained = Vec::new();
        let exposed = table.exposed();
        // A second Service that takes an exposed port hides the fault, and its delete shows it again.
        found.exposed.retain(|key, exposure| {
            exposed.contains(&key.0) || (exposure.is_counted && table.live.contains(key))
        });
        for port in exposed {
            let owner = table.owner(port).unwrap();
            let new = Exposure { since: Instant::now(), cause: EXPOSED, is_counted: false };
            let key = (port, owner.to_owned());
            let is_in_repair = found.in_repair.contains(&key);
            let exposure = found.exposed.entry(key).or_insert(new);
            if is_in_repair {
                exposure.cause = EXPOSED_BY_REPAIR;
            } else if outage {
                exposure.cause = EXPOSED_BY_APISERVER;
            }
            if exposure.since.elapsed() > passing && !exposure.is_counted {
                exposure.is_counted = true;
                self.blame(exposure.cause, format!("port {port} of {owner} stays free"));
                unexplained.extend((exposure.cause == EXPOSED).then_some(port));
            }
        }
        self.findings.replace(found);
        if !unexplained.is_empty() {
            self.print_evidence(None, &unexplained);
        }
    }

    /// A repair that is cut short may leave this live port of `owner` free in the table.
    pub(super) fn expect_exposure(&self, port: u16, owner: &str) {
        self.findings.borrow_mut().in_repair.insert((port, owner.to_owned()));
    }

    /// A repair that is cut short may leave the port that it has just taken.
    pub(super) fn expect_leak(&self, port: u16) {
        let suspect = Suspect { since: Instant::now(), apiserver_kill: None };
        self.findings.borrow_mut().suspects.insert(port, suspect);
    }

    /// Whether a kill has leaked the port, which the apiserver then refuses for minutes.
    pub(super) fn is_leaked(&self, port: u16) -> bool {
        self.findings.borrow().leaked.contains(&port)
    }

    pub(super) fn leaks(&self) -> Vec<(u16, Leak)> {
        let found = self.findings.borrow();
        let cause = |port: &u16| match found.suspects[port].apiserver_kill {
            Some(index) => Leak::ApiserverKill(self.apiserver_kills.borrow()[index]),
            None => Leak::RepairKill,
        };
        found.leaked.iter().map(|port| (*port, cause(port))).collect()
    }
}
