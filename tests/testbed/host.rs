//! A real node: containerd, a kubelet, kube-proxy, the scheduler and CoreDNS, beside a control plane.
//!
//! The test runs itself again under `isolate`, so all of it is on the node. Limits on resources are
//! not enforced there, as the machine's cgroups are left alone.

use std::{path::Path, process::Command, time::Duration};

use serde_json::{Value, json};

use super::*;

pub const NODE_IP: &str = "192.0.2.1";
const POD_RANGE: &str = "198.19.0.0/24";
/// Set in the process that runs on the node.
const INSIDE: &str = "AKASH_PORTS_E2E_ISOLATED";
/// An archive of the image `akash-port-operator:e2e`, to use in place of one made from this build.
const IMAGE: &str = "AKASH_PORTS_E2E_IMAGE";
const PROXY_MODE: &str = "AKASH_PORTS_E2E_PROXY_MODE";
const PAUSE: &str = "pause:e2e";

pub struct Host {
    daemons: Vec<(&'static str, Process)>,
    pub site: Site,
}

/// Runs `test` on a new node that has the provider's CRD, and the images of tenants and of this build.
pub async fn on_a_node(test: impl AsyncFnOnce(&Host)) {
    if std::env::var_os(INSIDE).is_some() {
        return test(&Host::start().await).await;
    }
    // Nothing can be fetched from inside.
    script("tools/node", &[]);
    let name = std::thread::current().name().unwrap().to_owned();
    let mut again = Command::new(Path::new(ROOT).join("tests/testbed/isolate"));
    again.arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    again.args(["--ignored", "--exact", "--nocapture", &name]);
    let sandbox = Sandbox::new();
    let inside = sandbox.spawn("inside", &mut again);
    let ended = || async { inside.exit_status().ok_or_else(|| inside.log()) };
    let status = until_within(Duration::from_secs(900), "the test ends", ended).await;
    print!("{}", inside.log());
    assert!(status.success() && inside.log().contains("ok. 1 passed"), "it failed on the node");
}

impl Host {
    async fn start() -> Self {
        let site =
            Site::on(Settings { on_a_node: true, ..Settings::new("30000-32767") }, false).await;
        let mut host = Self { daemons: Vec::new(), site };
        host.start_containerd().await;
        host.start_kubernetes();
        host.site.install_provider().await;
        let is_ready = |node: &Value| {
            condition(node, "Ready")["status"] == "True" && node["spec"]["taints"].is_null()
        };
        host.site.until("/api/v1/nodes/node", is_ready).await;
        host
    }

    /// It ends with the test, and the end of its log is shown if that fails.
    fn daemon(&mut self, name: &'static str, program: impl AsRef<Path>, args: &str) {
        let mut command = Command::new(program.as_ref());
        self.daemons.push((name, self.site.sandbox.spawn(name, command.args(args.split(' ')))));
    }

    async fn start_containerd(&mut self) {
        let sandbox = &self.site.sandbox;
        let folder = sandbox.folder.display();
        let ipam = json!({"type": "host-local", "subnet": POD_RANGE});
        let bridge =
            json!({"type": "bridge", "isDefaultGateway": true, "hairpinMode": true, "ipam": ipam});
        std::fs::create_dir(sandbox.folder.join("cni")).unwrap();
        let network = json!({"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]});
        sandbox.write("cni/pods.conflist", network.to_string());
        let config = format!(
            r#"version = 2
            disabled_plugins = ["io.containerd.internal.v1.opt"]
            [plugins."io.containerd.grpc.v1.cri"]
            disable_apparmor = true
            restrict_oom_score_adj = true
            sandbox_image = "{PAUSE}"
            cni.bin_dir = "/usr/lib/cni"
            cni.conf_dir = "{folder}/cni"
            containerd.runtimes.runc.runtime_type = "io.containerd.runc.v2"
            containerd.runtimes.runc.options.BinaryName = "{ROOT}/tests/testbed/confined-runc""#
        );
        sandbox.write("containerd.toml", config);
        self.daemon("containerd", "containerd", "--config=containerd.toml");
        let listens =
            || async { when(Path::new("/run/containerd/containerd.sock"), |p| p.exists()) };
        until("containerd listens", listens).await;

        let [busybox, socat] = ["busybox", "socat"].map(on_path);
        let pause = image(PAUSE, std::slice::from_ref(&busybox), &["busybox", "sleep", "1d"]).await;
        load_archive(&pause).await;
        load_archive(&image(TENANT_IMAGE, &[busybox, socat], &["socat"]).await).await;
        match std::env::var_os(IMAGE) {
            Some(archive) => load_archive(archive.as_ref()).await,
            None => load_archive(&operator_image("e2e", &programs()).await).await,
        }
    }

    fn start_kubernetes(&mut self) {
        let sandbox = &self.site.sandbox;
        let kubeconfig = self.site.kubeconfig.display().to_string();
        let kubelet = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
            "clusterDNS": [NODE_IP],
            "clusterDomain": "cluster.local",
            "resolvConf": "",
            "volumePluginDir": "/run/volume-plugins",
            // Only this test can reach it.
            "authentication": {"anonymous": {"enabled": true}, "webhook": {"enabled": false}},
            "authorization": {"mode": "AlwaysAllow"},
            // The machine's cgroups, swap and disks are none of its business.
            "cgroupsPerQOS": false,
            "enforceNodeAllocatable": [],
            "oomScoreAdj": 0,
            "failSwapOn": false,
            "localStorageCapacityIsolation": false,
            "evictionHard": {"memory.available": "1Mi"},
            "imageGCHighThresholdPercent": 100,
        });
        sandbox.write("kubelet.json", kubelet.to_string());
        let zone = format!("kubernetes cluster.local {{\nkubeconfig {kubeconfig} testbed\n}}");
        sandbox.write("Corefile", format!(". {{\nbind {NODE_IP}\nerrors\n{zone}\n}}\n"));

        self.daemon("coredns", tool("coredns"), "-conf=Corefile");
        let mode = std::env::var(PROXY_MODE).unwrap_or("iptables".into());
        let proxy = format!(
            "--proxy-mode={mode} --cluster-cidr={POD_RANGE} --oom-score-adj=0 --conntrack-max-per-core=0"
        );
        for (name, args) in [
            ("kube-scheduler", "--secure-port=0 --leader-elect=false".to_owned()),
            ("kubelet", format!("--config=kubelet.json --node-ip={NODE_IP}")),
            // With 0, it leaves the size of the machine's conntrack table as it is.
            ("kube-proxy", proxy),
        ] {
            self.daemon(name, tool(name), &format!("--kubeconfig={kubeconfig} {args}"));
        }
    }

    /// Until the process is dropped. `tool("kube-router")` must have been called outside the node.
    pub fn enforce_network_policies(&self) -> Process {
        let mut router = Command::new(tool("kube-router"));
        router
            .arg("--kubeconfig")
            .arg(&self.site.kubeconfig)
            .arg("--service-cluster-ip-range=198.18.0.0/18");
        router.args([
            "--run-router=false",
            "--run-service-proxy=false",
            "--hostname-override=node",
        ]);
        self.site.sandbox.spawn("kube-router", &mut router)
    }

    /// Installs or upgrades to this chart and this build, and waits as the README does.
    pub async fn helm(&self, verb: &str, args: &[&str]) {
        let args = [&["--set", "image.tag=e2e", "--wait", "--timeout", "3m"], args].concat();
        self.site.helm(verb, &args).await.ok();
        self.site.until_webhook_answers().await;
    }

    /// With 0, it waits until no replica is left.
    pub async fn scale_operator(&self, replicas: u32) {
        self.site.kube.patch(DEPLOYMENT, &json!({"spec": {"replicas": replicas}})).await.unwrap();
        if replicas == 0 {
            let selector = "labelSelector=app.kubernetes.io/name=akash-port-operator";
            let path = format!("{OWN_NAMESPACE}/pods?{selector}");
            self.site.until(&path, |pods| items(&pods["items"]).is_empty()).await;
        }
    }

    /// The URL of the tenants' API, through its Service.
    pub async fn api(&self) -> String {
        let service =
            self.site.kube.get(&format!("{OWN_NAMESPACE}/services/akash-port-operator")).await;
        format!("http://{}:8080", service.unwrap()["spec"]["clusterIP"].as_str().unwrap())
    }

    pub async fn stage(&self) -> Stage<'_> {
        Stage { site: &self.site, api: self.api().await, clients: vec![self.outside()] }
    }

    /// A client on the second host.
    pub fn outside(&self) -> Client {
        Client { prefix: &["ip", "netns", "exec", "outside"], node: NODE_IP.into() }
    }

    /// Runs a program on the node, and returns what it prints.
    pub async fn run(&self, line: &str) -> String {
        let mut command = Command::new("sh");
        command.args(["-c", line]);
        run(command, b"").await.ok()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (name, daemon) in &self.daemons {
                let log = daemon.log();
                let last: Vec<_> = log.lines().rev().take(6).collect();
                eprintln!("--- the log of {name}, from its end:\n{}", last.join("\n"));
            }
            Command::new("sh").args(["-c", "tail -n 30 /var/log/pods/*/*/*.log"]).status().ok();
        }
    }
}
