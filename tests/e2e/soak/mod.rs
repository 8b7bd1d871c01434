//! Concurrent leases beside a busy neighbour, at first in peace, and then while the operator and
//! the apiserver are abused.
//!
//! The seed fixes what each lease does and which faults come, not how they interleave.
//!
//! `just soak` runs these at length. `docs/performance.md` says what is counted.

mod crowd;
mod faults;
mod shape;
mod table;
mod tenant;
mod trace;

use std::{
    cell::{Cell, OnceCell, RefCell},
    collections::{BTreeMap, HashMap, HashSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use futures::{FutureExt, StreamExt, future::try_join_all, stream};
use tokio::sync::Semaphore;

use crate::testbed::*;

const LEASES_PER_KILL: u64 = 40;
const BURST: usize = 50;
/// No more bids are made after this many failures, as each may be waited for at length.
const ENOUGH_FAILURES: u64 = 3;
const FEWEST_FREE: &str = "fewest ports free";
const LARGEST_DEPLOYED: &str = "leases of 256 ports";
const WAITING_FOR_A_LEAK: &str = "known limit: leases left waiting for a leaked port";
const UNANSWERED: &str = "calls that no replica answered";

/// These must be 0.
const TWICE: &str = "ports promised twice";
const LEAKED: &str = "ports leaked";
const CHANGED: &str = "live ports changed";
const SILENT: &str = "promises broken without a report";
const FAILED: &str = "deploys that we made fail";
const EXPOSED: &str = "live ports that a second Service could get";
const BROKEN: &str = "promises broken though every call was answered";
const UNFORCED: &str = "mishaps with no fault injected";
const FORBIDDEN: [&str; 8] = [TWICE, LEAKED, CHANGED, SILENT, FAILED, EXPOSED, BROKEN, UNFORCED];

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
    /// The neighbour's ports are left to the apiserver.
    Sabotaged,
}

impl Mode {
    /// The cluster's NodePorts, and the operator's.
    fn ranges(self) -> [RangeInclusive<u16>; 2] {
        match self {
            Self::NearlyFull | Self::SlowAndNearlyFull | Self::Sabotaged => {
                [30000..=30039, 30000..=30039]
            }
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

    /// How many tenants there are at once, and how long the neighbour rests. An apiserver takes
    /// ports one at a time for all of them, so on a slow etcd more would time a large create out
    /// with no operator at all.
    fn load(self) -> (usize, Duration) {
        match self {
            Self::SlowEtcd => (3, Duration::from_millis(250)),
            Self::Bursts => (BURST, Duration::from_millis(20)),
            // Busy, but not to the exclusion of all else on two cores.
            _ => (6, Duration::from_millis(20)),
        }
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
    leader_faults: Cell<u64>,
    findings: RefCell<table::Findings>,
    /// One large lease at a time, for the reason in [`Mode::load`].
    large: tokio::sync::Mutex<()>,
    /// No fault has been injected yet.
    is_calm: Cell<bool>,
    burst: tokio::sync::Barrier,
    trace: OnceCell<trace::Trace>,
    /// The cluster's version, as of the last count of free ports.
    version: RefCell<String>,
}

impl Soak {
    fn count(&self, what: &'static str) {
        *self.counts.borrow_mut().entry(what).or_default() += 1;
    }

    fn counted(&self, what: &str) -> u64 {
        self.counts.borrow().get(what).copied().unwrap_or(0)
    }

    fn failures(&self) -> [u64; 8] {
        FORBIDDEN.map(|what| self.counted(what))
    }

    fn blame(&self, what: &'static str, detail: String) {
        eprintln!("{what}: {detail}");
        self.count(what);
        if self.is_calm.get() && !FORBIDDEN.contains(&what) {
            self.count(UNFORCED);
        }
    }

    fn trace(&self) -> &trace::Trace {
        self.trace.get().unwrap()
    }

    /// Prints who had which port since `version`, and how the replicas' logs end.
    async fn print_evidence(&self, version: &str) {
        let path =
            format!("/api/v1/services?watch=true&timeoutSeconds=1&resourceVersion={version}");
        let events = self.site.kube.get(&path).await.unwrap_or_default();
        for line in events.as_str().unwrap_or_default().lines() {
            let event: serde_json::Value = serde_json::from_str(line).unwrap_or_default();
            let (service, metadata) = (&event["object"], &event["object"]["metadata"]);
            let (namespace, name) = (&metadata["namespace"], &metadata["name"]);
            eprintln!("  {} {namespace} {name} {:?}", event["type"], node_ports(service));
        }
        for replica in &self.replicas {
            eprintln!("{}", replica.borrow().as_ref().unwrap().process.log_tail());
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

    async fn neighbour(&self) {
        for n in 0.. {
            // An apiserver cannot start while NodePorts change nonstop.
            self.within(|| async { self.outages.get().is_multiple_of(2).then_some(()) }).await;
            let (began, service) =
                (Instant::now(), stranger(&format!("neighbour-{}", n % 4), &[0]));
            if let Ok(born) = self.site.kube.post(STRANGERS, &service).await {
                self.trace().replied(&born, began);
            }
            self.site.kube.delete(&format!("{STRANGERS}/neighbour-{}", (n + 1) % 4)).await.ok();
            tokio::time::sleep(self.mode.load().1).await;
        }
    }

    /// Keeps the fewest free ports that the operator's range was seen to have.
    async fn count_free_ports(&self) {
        let [_, ours] = self.mode.ranges();
        loop {
            let lists = ["/api/v1/services", RESERVATIONS].map(|path| self.site.kube.get(path));
            if let Ok([services, reservations]) = try_join_all(lists).await.as_deref() {
                let version = services["metadata"]["resourceVersion"].as_str().unwrap();
                self.version.replace(version.to_owned());
                let promising = items(&reservations["items"]).iter();
                let promised = promising.filter(|one| one["status"]["phase"] != "Released");
                let live = items(&services["items"]).iter().flat_map(node_ports);
                let taken: HashSet<_> = live.chain(promised.flat_map(ports)).collect();
                let free = ours.clone().filter(|port| !taken.contains(port)).count() as u64;
                let mut counts = self.counts.borrow_mut();
                let fewest = counts.entry(FEWEST_FREE).or_insert(free);
                *fewest = free.min(*fewest);
            }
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
        let seconds = match self.mode {
            Mode::Sabotaged => 20,
            _ => setting("AKASH_PORTS_SOAK_PATIENCE", 120),
        };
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
    let site = if is_slow { Site::bare_relayed(&range).await } else { Site::bare(&range).await };
    let values = format!("portRange={ours},fillOtherServices={}", mode != Mode::Sabotaged);
    site.install_provider_and_chart(&["--set", &values]).await;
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
        site,
        replicas: Default::default(),
        told: RefCell::default(),
        retold: RefCell::default(),
        counts: RefCell::new(FORBIDDEN.map(|what| (what, 0)).into()),
        outages: Cell::default(),
        leader_faults: Cell::default(),
        findings: RefCell::default(),
        large: tokio::sync::Mutex::default(),
        is_calm: Cell::new(true),
        burst: tokio::sync::Barrier::new(if mode == Mode::Bursts { BURST } else { 1 }),
        trace: OnceCell::new(),
        version: RefCell::default(),
    };
    if is_slow {
        soak.site.slow_etcd(Duration::from_millis(10));
    }
    soak.start_replicas().await;
    soak.trace.set(trace::Trace::start(&soak.site).await).ok();

    let crowd = if mode == Mode::Crowded { soak.gather_crowd().await } else { Vec::new() };

    let (done, mut numbers) = (Cell::new(false), 0..);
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
        let (calm, unanswered) = (soak.counted("leases"), soak.trace().count());
        soak.counts.borrow_mut().insert("leases before the first fault", calm);
        (0..unanswered).for_each(|_| soak.count(UNFORCED));
        soak.is_calm.set(false);

        let kills = (leases - leases / 3) / LEASES_PER_KILL;
        let abused = async {
            tenants(&|| soak.counted("leases") < leases || soak.counted("kills") < kills).await;
            done.set(true);
        };
        tokio::join!(abused, soak.abuse_processes(calm, &done), soak.abuse_calls(&done));
        soak.counts.borrow_mut().insert(UNANSWERED, soak.trace().count());
        soak.disperse(&crowd).await;
        soak.count_leaks().await;
    };
    let meanwhile = async {
        tokio::join!(
            soak.neighbour(),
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
    assert_eq!(soak.failures(), [0; 8], "{FORBIDDEN:?}");
    let free = soak.counted(FEWEST_FREE);
    assert!(if mode.is_tight() { free <= 3 } else { free >= 500 }, "{free} were free");
    assert!(mode != Mode::Crowded || soak.counted(crowd::PREEMPTED) > 0);
    assert!(mode != Mode::SlowEtcd || soak.counted(LARGEST_DEPLOYED) > 0);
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

#[tokio::test]
async fn it_fails_when_the_operator_is_sabotaged() {
    let soak = soak(Mode::Sabotaged, 30).await;
    assert!(soak.counted(UNFORCED) > 0 && soak.counted(UNANSWERED) > 0);
}
