//! Concurrent leases beside busy neighbours, at first in peace, and then while the operator and
//! the apiserver are abused.
//!
//! The seed fixes what each lease does and which faults come, not how they interleave.
//!
//! `just soak` runs these at length. `docs/performance.md` says what is counted.

mod crowd;
mod evidence;
mod faults;
mod judge;
mod judge_tests;
mod pods;
mod repair;
mod shape;
mod table;
mod tenant;

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, HashMap, HashSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use futures::{
    FutureExt, StreamExt,
    future::{join_all, try_join_all},
    stream,
};
use tokio::sync::Semaphore;

use crate::testbed::*;

const LEASES_PER_ROUND: u64 = 40;
const BURST: usize = 50;
const NEIGHBOURS: usize = 4;
/// No more bids are made after this many failures, as each may be waited for at length.
const ENOUGH_FAILURES: u64 = 3;
const FEWEST_FREE: &str = "fewest ports free";
const MOST_LIVE: &str = "most ports that Services had";
const LARGEST_DEPLOYED: &str = "leases of 256 ports";
const WAITING_FOR_A_LEAK: &str = "known limit: leases left waiting for a leaked port";
const UNANSWERED: &str = "calls that no replica answered";
const NO_ROOM: &str = "neighbours refused as the range was full";

/// These must be 0.
const TWICE: &str = "ports promised twice";
const LEAKED: &str = "ports leaked";
const CHANGED: &str = "live ports changed";
const SILENT: &str = "promises broken without a report";
const FAILED: &str = "deploys that we made fail";
const EXPOSED: &str = "live ports that a second Service could get";
const BROKEN: &str = "promises broken though every call was answered";
const UNFORCED: &str = "mishaps with no fault injected";
const WRONG_PODS: &str = "leases with a wrong variable at rest";
const NEEDLESS: &str = "needless evictions";
const FORBIDDEN: [&str; 10] =
    [TWICE, LEAKED, CHANGED, SILENT, FAILED, EXPOSED, BROKEN, UNFORCED, WRONG_PODS, NEEDLESS];

#[derive(Clone, Copy, PartialEq, Debug)]
enum Mode {
    Roomy,
    TwoApiservers,
    NearlyFull,
    /// Open bids fill the range, and leases come with no reservation.
    Crowded,
    /// Leases of 1 to 256 ports, with etcd 10 ms away.
    SlowEtcd,
    SlowAndNearlyFull,
    /// Fifty bids wait for each other, and are then deployed at once.
    Bursts,
}

impl Mode {
    /// The cluster's NodePorts, and the operator's.
    fn ranges(self) -> [RangeInclusive<u16>; 2] {
        match self {
            Self::NearlyFull | Self::SlowAndNearlyFull => [30000..=30039, 30000..=30039],
            Self::Crowded => [30000..=30239, 30000..=30239],
            Self::SlowEtcd => [30000..=32767, 30100..=32767],
            _ => [30000..=31199, 30100..=31199],
        }
    }

    fn is_tight(self) -> bool {
        self.ranges()[0].len() < 1000
    }

    fn is_slow(self) -> bool {
        matches!(self, Self::SlowEtcd | Self::SlowAndNearlyFull)
    }

    /// How many tenants there are at once, and how long the neighbours rest. An apiserver takes
    /// ports one at a time for all of them, so on a slow etcd more would time a large create out
    /// with no operator at all.
    fn load(self) -> (usize, Duration) {
        match self {
            Self::SlowEtcd => (3, Duration::from_millis(1200)),
            Self::SlowAndNearlyFull => (6, Duration::from_millis(300)),
            Self::Bursts => (BURST, Duration::from_millis(120)),
            // Busy, but not to the exclusion of all else on two cores.
            _ => (6, Duration::from_millis(120)),
        }
    }

    /// The apiserver gives a write 34 s, and then frees its ports as slowly as it took them. Only
    /// large writes on a slow etcd come near that.
    fn longest_write(self) -> Duration {
        Duration::from_secs(if self == Self::SlowEtcd { 45 } else { 10 })
    }

    /// Where a repair is cut short. It needs a spare port below the operator's range, and a quick
    /// turn at the apiserver's table.
    fn has_kills_in_repairs(self) -> bool {
        matches!(self, Self::Roomy | Self::TwoApiservers)
    }
}

struct Soak {
    mode: Mode,
    seed: u64,
    site: Site,
    pods: Pods,
    /// Each replica has a proxy of its own.
    proxies: [Proxy; 2],
    replicas: [RefCell<Option<Operator>>; 2],
    provider: Provider,
    /// The bid that each port was last promised to, for as long as that promise stands.
    told: RefCell<HashMap<u16, u64>>,
    /// Ports that went to a second bid. That is in order only if the first reported the loss.
    retold: RefCell<Vec<(u64, u16)>>,
    counts: RefCell<BTreeMap<&'static str, u64>>,
    /// Odd while a fault is on. A deploy overlapped one if the number was odd, or has changed.
    outages: Cell<u64>,
    /// Each kill of the apiserver, until the apiserver was ready again.
    apiserver_kills: RefCell<Vec<Span>>,
    /// Each fault of a process, until both replicas were ready and one led.
    leader_faults: RefCell<Vec<Span>>,
    findings: RefCell<table::Findings>,
    /// One large lease at a time, for the reason in [`Mode::load`].
    large: tokio::sync::Mutex<()>,
    /// No fault has been injected yet.
    is_calm: Cell<bool>,
    burst: tokio::sync::Barrier,
    audit: RefCell<AuditLog>,
    repair_hook: Hook,
}

impl Soak {
    fn count(&self, what: &'static str) {
        *self.counts.borrow_mut().entry(what).or_default() += 1;
    }

    fn counted(&self, what: &str) -> u64 {
        self.counts.borrow().get(what).copied().unwrap_or(0)
    }

    fn failures(&self) -> [u64; 10] {
        FORBIDDEN.map(|what| self.counted(what))
    }

    fn blame(&self, what: &'static str, detail: String) {
        eprintln!("{what}: {detail}");
        self.count(what);
        if self.is_calm.get() && !FORBIDDEN.contains(&what) && what != judge::NEIGHBOURS_RACED {
            self.count(UNFORCED);
        }
    }

    fn print_log_of(&self, bid: &Bid) {
        for replica in &self.replicas {
            let log = replica.borrow().as_ref().unwrap().process.log();
            log.lines()
                .filter(|line| line.contains(&bid.namespace()))
                .for_each(|line| eprintln!("  {line}"));
        }
    }

    /// Others' Services, which are created at the same moment, and deleted after a rest.
    async fn neighbours(&self) {
        for round in 0.. {
            // An apiserver cannot start while NodePorts change nonstop.
            self.within(|| async { self.outages.get().is_multiple_of(2).then_some(()) }).await;
            // No name is used twice, so a create that was cut short cannot fail a later one.
            let names = (0..NEIGHBOURS).map(|n| format!("neighbour-{round}-{n}"));
            join_all(names.map(|name| self.neighbour(name))).await;
        }
    }

    async fn neighbour(&self, name: String) {
        let create = async {
            match self.site.kube.post(STRANGERS, &stranger(&name, &[0])).await {
                // That is right if the remaining ports are promised or in flight.
                Err(error) if self.mode.is_tight() && error.message.contains("range is full") => {
                    self.count(NO_ROOM);
                    Ok(())
                }
                reply => reply.map(drop),
            }
        };
        self.attempt("default", &[], create).await;
        tokio::time::sleep(self.mode.load().1).await;
        self.insist("DELETE", &format!("{STRANGERS}/{name}"), None).await;
    }

    /// Keeps the fewest free ports that the operator's range was seen to have, and the most ports
    /// that Services had.
    async fn count_free_ports(&self) {
        let [_, ours] = self.mode.ranges();
        loop {
            let lists = ["/api/v1/services", RESERVATIONS].map(|path| self.site.kube.get(path));
            if let Ok([services, reservations]) = try_join_all(lists).await.as_deref() {
                let promising = items(&reservations["items"]).iter();
                let promised = promising.filter(|one| one["status"]["phase"] != "Released");
                let live = Vec::from_iter(items(&services["items"]).iter().flat_map(node_ports));
                let taken: HashSet<_> =
                    live.iter().copied().chain(promised.flat_map(ports)).collect();
                let free = ours.clone().filter(|port| !taken.contains(port)).count() as u64;
                let mut counts = self.counts.borrow_mut();
                let fewest = counts.entry(FEWEST_FREE).or_insert(free);
                *fewest = free.min(*fewest);
                let most = counts.entry(MOST_LIVE).or_default();
                *most = (live.len() as u64).max(*most);
            }
            // Reading the log all at once, at the first failure, would hold up the proxies.
            self.audit.borrow_mut().writes();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// With every lease closed, whatever still has a port has leaked it.
    async fn count_leaks(&self) {
        let leaked = || async {
            let reservations = self.site.kube.list(RESERVATIONS).await;
            let unreleased =
                reservations.iter().filter(|found| found["status"]["phase"] != "Released");
            unreleased.flat_map(ports).collect::<Vec<_>>()
        };
        let found = self.within(|| async { when(leaked().await, Vec::is_empty).ok() }).await;
        if found.is_none() {
            for left in self
                .site
                .kube
                .list(RESERVATIONS)
                .await
                .iter()
                .filter(|left| left["status"]["phase"] != "Released")
            {
                let namespace = self
                    .site
                    .kube
                    .get(&format!("{NAMESPACES}/{}", left["metadata"]["name"].as_str().unwrap()))
                    .await;
                eprintln!(
                    "  {} {:?}",
                    condition(left, "Ready"),
                    namespace.map(|found| found["status"].to_string())
                );
            }
            leaked().await.into_iter().for_each(|port| self.blame(LEAKED, port.to_string()));
        }
    }

    /// As `until`, but giving up is a result.
    async fn within<T, F: Future<Output = Option<T>>>(
        &self,
        mut probe: impl FnMut() -> F,
    ) -> Option<T> {
        let began = Instant::now();
        let seconds = setting("AKASH_PORTS_SOAK_PATIENCE", 120);
        loop {
            let found = probe().await;
            if found.is_some() || began.elapsed().as_secs() >= seconds {
                return found;
            }
            tokio::time::sleep(
                (began.elapsed() / 4).clamp(Duration::from_millis(20), Duration::from_millis(250)),
            )
            .await;
        }
    }
}

async fn soak(mode: Mode, leases: u64) -> Soak {
    let [range, ours] = mode.ranges().map(|range| format!("{}-{}", range.start(), range.end()));
    let is_slow = mode.is_slow();
    let settings = Settings { relayed: is_slow, audited: true, ..Settings::new(&range) };
    let site = Site::on(settings, false).await;
    site.install_provider_and_chart(&["--set", &format!("portRange={ours}")]).await;
    let (_second_apiserver, second) = match mode {
        Mode::TwoApiservers => {
            let (process, kubeconfig) =
                site.plane.as_ref().unwrap().apiserver_on(free_port()).await;
            (Some(process), Kube::new(&kubeconfig).await)
        }
        _ => (None, site.kube.clone()),
    };
    let soak = Soak {
        mode,
        seed: setting("AKASH_PORTS_SOAK_SEED", 1),
        pods: Pods::new(&site).await,
        proxies: [Proxy::start(&site).await, Proxy::to(&site, second.clone()).await],
        provider: Provider(second),
        audit: RefCell::new(site.plane.as_ref().unwrap().audit_log()),
        repair_hook: repair::prepare(&site).await,
        site,
        replicas: Default::default(),
        told: RefCell::default(),
        retold: RefCell::default(),
        counts: RefCell::new(FORBIDDEN.map(|what| (what, 0)).into()),
        outages: Cell::default(),
        apiserver_kills: RefCell::default(),
        leader_faults: RefCell::default(),
        findings: RefCell::default(),
        large: tokio::sync::Mutex::default(),
        is_calm: Cell::new(true),
        burst: tokio::sync::Barrier::new(if mode == Mode::Bursts { BURST } else { 1 }),
    };
    if is_slow {
        soak.site.slow_etcd(Duration::from_millis(10));
    }
    soak.start_replicas().await;
    let began = wall_clock();

    let crowd = if mode == Mode::Crowded { soak.gather_crowd().await } else { Vec::new() };

    let done = Cell::new(false);
    let mut numbers = 0..;
    // Goes on until `is_short` is false, and to the end of a burst.
    let mut tenants = async |is_short: &dyn Fn() -> bool| {
        let wanted = |(index, _): &(usize, u64)| {
            let is_amid_a_burst = mode == Mode::Bursts && index % BURST > 0;
            let may_go_on = soak.failures().iter().sum::<u64>() < ENOUGH_FAILURES;
            std::future::ready(is_amid_a_burst || (is_short() && may_go_on))
        };
        stream::iter(numbers.by_ref().enumerate())
            .take_while(wanted)
            .for_each_concurrent(mode.load().0, |(_, n)| match mode {
                Mode::Crowded => soak.latecomer(n).boxed_local(),
                _ => soak.tenant(n).boxed_local(),
            })
            .await;
    };
    let run = async {
        tenants(&|| soak.counted("leases") < leases / 3).await;
        let calm = soak.counted("leases");
        soak.counts.borrow_mut().insert("leases before the first fault", calm);
        for write in soak.unanswered(began) {
            soak.blame(UNFORCED, write.to_string());
        }
        soak.is_calm.set(false);

        let rounds = ((leases - leases / 3) / LEASES_PER_ROUND).max(1);
        let abused = async {
            tenants(&|| soak.counted("leases") < leases || soak.counted(faults::ROUNDS) < rounds)
                .await;
            done.set(true);
        };
        tokio::join!(abused, soak.abuse_processes(calm, rounds, &done), soak.abuse_calls(&done));
        soak.counts.borrow_mut().insert(UNANSWERED, soak.unanswered(began).len() as u64);
        soak.disperse(&crowd).await;
        soak.count_leaks().await;
    };
    let meanwhile = async {
        tokio::join!(
            soak.neighbours(),
            soak.supervise(),
            soak.count_free_ports(),
            soak.watch_table()
        )
    };
    tokio::select! { () = run => {}, _ = meanwhile => {} }
    println!("{mode:?}, seed {}: {:#?}", soak.seed, soak.counts.borrow());
    soak
}

/// A soak keeps one of two cores busy, and one in bursts both. Other tests mostly wait.
static CORES: Semaphore = Semaphore::const_new(2);

async fn passes(mode: Mode) {
    let _cores = CORES.acquire_many(if mode == Mode::Bursts { 2 } else { 1 }).await;
    let short = if mode == Mode::Bursts { 150 } else { 75 };
    let soak = soak(mode, setting("AKASH_PORTS_SOAK_LEASES", short)).await;
    assert_eq!(soak.failures(), [0; 10], "{FORBIDDEN:?}");
    let free = soak.counted(FEWEST_FREE);
    assert!(if mode.is_tight() { free <= 3 } else { free >= 500 }, "{free} were free");
    assert!(mode != Mode::Crowded || soak.counted(crowd::PREEMPTED) > 0);
    assert!(mode != Mode::SlowEtcd || soak.counted(LARGEST_DEPLOYED) > 0);
    assert!(mode.is_tight() || mode.is_slow() || soak.counted(pods::EVICTED) > 0);
    assert!(soak.counted(faults::ROLLING_RESTARTS) > 0);
    assert!(!mode.has_kills_in_repairs() || soak.counted(repair::KILLS_IN_A_REPAIR) > 0);
    tokio::select! { () = soak.site.check() => {}, () = soak.supervise() => {} }
}

#[tokio::test]
async fn with_room_to_spare() {
    passes(Mode::Roomy).await;
}

#[tokio::test]
async fn with_two_apiservers() {
    passes(Mode::TwoApiservers).await;
}

#[tokio::test]
async fn in_a_nearly_full_range() {
    passes(Mode::NearlyFull).await;
}

#[tokio::test]
async fn in_a_range_full_of_open_bids() {
    passes(Mode::Crowded).await;
}

#[tokio::test]
async fn on_a_slow_etcd() {
    passes(Mode::SlowEtcd).await;
}

#[tokio::test]
async fn on_a_slow_etcd_in_a_nearly_full_range() {
    passes(Mode::SlowAndNearlyFull).await;
}

#[tokio::test]
async fn in_bursts() {
    passes(Mode::Bursts).await;
}
