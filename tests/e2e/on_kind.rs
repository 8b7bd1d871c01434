//! What needs several nodes. `scripts/e2e-kind` runs these one at a time, in one cluster.

use std::{
    cell::RefCell,
    process::Command,
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::{
    scenarios::continuity::{through_an_upgrade_and_a_rollback, throughout},
    testbed::*,
};

/// The webhook's timeout, and half a second for the write itself.
const LONGEST_WRITE: Duration = Duration::from_millis(3500);

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: run scripts/e2e-kind"))
}

/// `args` say which values to keep.
async fn install(site: &Site, args: &[&str]) {
    let image = format!("image.pullPolicy=Never,image.tag={}", variable("AKASH_PORTS_E2E_TAG"));
    let args = [&["--install", "--set-string", &image, "--wait", "--timeout", "3m"], args].concat();
    site.helm("upgrade", &args).await.ok();
    site.until_webhook_answers().await;
}

fn node_of(pod: &Value) -> String {
    pod["spec"]["nodeName"].as_str().unwrap().to_owned()
}

/// The leader's node and the follower's, once those are two.
async fn until_spread(site: &Site) -> [String; 2] {
    loop {
        let is_ready = |pod: &Value| condition(pod, "Ready")["status"] == "True";
        let both = || async {
            when(site.replicas().await, |pods| pods.len() == 2 && pods.iter().all(is_ready))
        };
        let pods = until("two replicas are ready", both).await;
        let leader = site.until_leader().await;
        let follower =
            pods.iter().find(|pod| pod["metadata"]["uid"] != leader["metadata"]["uid"]).unwrap();
        if node_of(follower) != node_of(&leader) {
            return [node_of(&leader), node_of(follower)];
        }
        let name = follower["metadata"]["name"].as_str().unwrap();
        site.kube.delete(&format!("{OWN_NAMESPACE}/pods/{name}")).await.unwrap();
    }
}

/// While it lives, nothing passes the node's network card, as after a loss of power.
struct Silence<'a>(&'a str);

impl<'a> Silence<'a> {
    fn on(node: &'a str) -> Self {
        let silence = Self(node);
        assert!(silence.edit_rules("--insert"));
        silence
    }

    /// kind's network has IPv6 too, and a kubelet falls back on it.
    fn edit_rules(&self, verb: &str) -> bool {
        let chains = [["PREROUTING", "-i"], ["POSTROUTING", "-o"]];
        ["iptables", "ip6tables"].iter().flat_map(|tool| chains.map(|chain| (tool, chain))).all(
            |(tool, chain)| {
                let mut docker = Command::new("docker");
                docker.args(["exec", self.0, tool, "--wait", "-t", "mangle", verb]).args(chain);
                docker.args(["eth0", "-j", "DROP"]).status().is_ok_and(|status| status.success())
            },
        )
    }
}

impl Drop for Silence<'_> {
    fn drop(&mut self) {
        assert!(self.edit_rules("--delete") || std::thread::panicking());
    }
}

/// Leases that come while something happens, each with its promised ports.
struct Deploys<'a> {
    site: &'a Site,
    leases: RefCell<Vec<(Bid, Vec<u16>)>>,
    waits: RefCell<Vec<Duration>>,
}

impl<'a> Deploys<'a> {
    fn new(site: &'a Site) -> Self {
        Self { site, leases: RefCell::default(), waits: RefCell::default() }
    }

    async fn write(&self, path: &str, service: &Value) -> Value {
        let began = Instant::now();
        let born = self.site.kube.post(path, service).await.expect("no write fails");
        self.waits.borrow_mut().push(began.elapsed());
        born
    }

    /// They have no pods, which could go to a silent node.
    async fn lease(&self) {
        let site = self.site;
        let bid = Bid::fresh();
        let promised = site.reserve(&bid, 2).await;
        self.write(&bid.services_path(), &site.provider.first_service(&bid, &spread(2, 1)).await)
            .await;
        self.leases.borrow_mut().push((bid, promised));
        // The cluster has two cores, and more to do than this.
        tokio::time::sleep(Duration::from_millis(500)).await;
    }

    async fn foreign(&self) {
        let name = format!("foreign-{}", Bid::fresh().dseq);
        self.write(STRANGERS, &stranger(&name, &[0])).await;
        self.site.kube.delete(&format!("{STRANGERS}/{name}")).await.unwrap();
        tokio::time::sleep(Duration::from_millis(500)).await;
    }

    async fn go_on_through(&self, event: impl Future<Output = ()>) {
        throughout(throughout(event, async || self.lease().await), async || self.foreign().await)
            .await;
    }

    /// Each lease has ended on its promised ports, and no write has waited too long.
    async fn judge(self) {
        let site = self.site;
        let leases = self.leases.take();
        let waits = self.waits.take();
        for (bid, promised) in &leases {
            site.until_ports(&bid.service_path("s000"), promised).await;
            assert!(
                condition(&site.until_allocated(bid, promised).await, "PromiseBroken").is_null()
            );
        }
        site.check().await;
        for (bid, _) in &leases {
            site.provider.close(bid).await.unwrap();
        }
        let longest = waits.iter().max().unwrap();
        println!(
            "{} leases, {} writes, of which the longest took {longest:.2?}",
            leases.len(),
            waits.len()
        );
        assert!(*longest <= LONGEST_WRITE);
        for (bid, _) in &leases {
            site.until_gone(&bid.namespace_path()).await;
        }
    }
}

async fn until_node(site: &Site, node: &str, is_ready: bool) {
    let look = || async {
        let found = site.kube.get(&format!("/api/v1/nodes/{node}")).await.unwrap();
        when(condition(&found, "Ready")["status"] == "True", |ready| *ready == is_ready)
    };
    until_within(Duration::from_secs(120), "the node's state is known", look).await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs kind; see `just e2e-kind`"]
async fn deploys_go_on_while_the_leaders_node_or_the_followers_is_silent() {
    let cluster = Running::join().await;
    let site = &cluster.site;
    install(site, &["--reset-values"]).await;
    for which in [0, 1] {
        let node = &until_spread(site).await[which];
        let deploys = Deploys::new(site);
        // Its replica gets calls until the node is NotReady.
        let outage = async {
            let silence = Silence::on(node);
            until_node(site, node, false).await;
            assert_ne!(node_of(&site.until_leader().await), *node);
            drop(silence);
            until_node(site, node, true).await;
            until_spread(site).await;
        };
        deploys.go_on_through(outage).await;
        deploys.judge().await;
    }
}

#[tokio::test]
#[ignore = "SKIPPED: it needs kind; see `just e2e-kind`"]
async fn deploys_go_on_while_each_node_is_drained_in_turn() {
    let cluster = Running::join().await;
    let site = &cluster.site;
    let deploys = Deploys::new(&cluster.site);
    install(site, &["--reset-values", "--set", "disruptionBudget=true"]).await;
    until_spread(site).await;
    let drains = async {
        for node in site.kube.list("/api/v1/nodes").await {
            let node = node["metadata"]["name"].as_str().unwrap();
            let flags =
                ["--ignore-daemonsets", "--delete-emptydir-data", "--force", "--timeout=3m"];
            let drained = site.kubectl(&[&["drain", node], &flags[..]].concat(), "").await;
            let left = site.replicas().await.iter().filter(|pod| node_of(pod) == node).count();
            site.kubectl(&["uncordon", node], "").await.ok();
            assert_eq!(left, 0, "{}", drained.ok());
        }
    };
    deploys.go_on_through(drains).await;
    deploys.judge().await;
}

#[tokio::test]
#[ignore = "SKIPPED: it needs kind; see `just e2e-kind`"]
async fn traffic_and_deploys_go_on_through_an_upgrade_from_the_last_release_and_a_rollback() {
    let cluster = Running::join().await;
    let release = last_release();
    let site = &cluster.site;
    let archive = operator_image("0.3.0", &release.join("bin")).await;
    let mut load = Command::new("kind");
    load.args(["load", "image-archive", "--name", &variable("AKASH_PORTS_E2E_KIND")]).arg(&archive);
    run(load, b"").await.ok();
    site.helm("uninstall", &["--wait", "--ignore-not-found"]).await.ok();
    site.helm_from(&release, "install", &["--wait"]).await.ok();
    through_an_upgrade_and_a_rollback(&cluster.stage().await, install(site, &["--reuse-values"]))
        .await;
}
