//! etcd, kube-apiserver and kube-controller-manager, with RBAC on. Without a [`Host`](super::Host),
//! pods are admitted and stay Pending.

use std::{
    hash::{BuildHasher, RandomState},
    path::PathBuf,
    process::Command,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

use serde_json::{Value, json};

use super::{Kube, NODE_IP, Process, Relay, Sandbox, free_port, tool, until};

const CONTROLLERS: &str =
    "namespace,garbagecollector,serviceaccount,deployment,replicaset,statefulset";

#[derive(Clone, Default, PartialEq)]
pub struct Settings {
    /// The cluster's range of NodePorts.
    pub range: String,
    /// Whether etcd is behind a [`Relay`].
    pub relayed: bool,
    /// Whether pods will run, and must reach the apiserver.
    pub on_a_node: bool,
    /// Whether the apiservers keep an [`AuditLog`](super::AuditLog) of the writes to Services.
    pub audited: bool,
}

impl Settings {
    pub fn new(range: &str) -> Self {
        Self { range: range.to_owned(), ..Self::default() }
    }

    /// One of the plane's programs. Several planes run at once, and spend less CPU time if Go's
    /// scheduler has no second thread to wake. The planes for soaks, crashes and benchmarks keep
    /// all the cores.
    fn program(&self, name: &'static str) -> Command {
        let mut command = Command::new(tool(name));
        if self.is_shared() || self.on_a_node {
            command.env("GOMAXPROCS", "1");
        }
        command
    }

    /// The range of cluster IPs for a new plane.
    fn next_cluster_ips(&self) -> String {
        static PLANES: AtomicUsize = AtomicUsize::new(0);
        match self.on_a_node {
            true => "198.18.0.0/18".into(),
            // On Linux these are loopback addresses, so a process here can answer for a Service.
            // Planes that run at once must therefore not share a range.
            false => format!("127.{}.0.0/16", 1 + PLANES.fetch_add(1, Ordering::Relaxed) % 254),
        }
    }
}

pub struct Plane {
    pub kubeconfig: PathBuf,
    pub port: u16,
    /// Between the apiservers and etcd, in a plane that was started with one.
    pub relay: Option<Relay>,
    pub settings: Settings,
    pub(super) etcd_url: String,
    cluster_ips: String,
    token: String,
    apiserver: Mutex<Option<Process>>,
    etcd: Mutex<Option<Process>>,
    others: Vec<Process>,
    pub sandbox: Sandbox,
}

impl Plane {
    pub async fn start(settings: Settings) -> Self {
        let sandbox = Sandbox::new();
        // The last is its address as pods see it.
        let names = ["127.0.0.1", NODE_IP, "198.18.0.1"].map(String::from);
        let identity = rcgen::generate_simple_self_signed(names).unwrap();
        sandbox.write("apiserver.crt", identity.cert.pem());
        sandbox.write("apiserver.key", identity.signing_key.serialize_pem());
        let token =
            format!("{:x}{:x}", RandomState::new().hash_one(0), RandomState::new().hash_one(1));
        sandbox.write("tokens.csv", format!("{token},admin,admin,system:masters\n"));

        let etcd_port = free_port();
        let etcd_url = format!("http://127.0.0.1:{etcd_port}");
        let relay = settings.relayed.then(|| Relay::to(etcd_port));
        let etcd = Mutex::new(Some(start_etcd(&settings, &sandbox, &etcd_url, "etcd")));

        let kubeconfig = PathBuf::new();
        let port = free_port();
        let mut plane = Self {
            kubeconfig,
            port,
            relay,
            cluster_ips: settings.next_cluster_ips(),
            settings,
            etcd_url,
            token,
            apiserver: Mutex::default(),
            etcd,
            others: Vec::new(),
            sandbox,
        };
        plane.kubeconfig = plane.kubeconfig_for("admin", port, &plane.token);
        plane.restart_apiserver().await;

        let mut manager = plane.settings.program("kube-controller-manager");
        let controllers = if plane.settings.on_a_node { "*" } else { CONTROLLERS };
        manager.arg("--kubeconfig").arg(&plane.kubeconfig).args(["--controllers", controllers]);
        manager.args([
            "--root-ca-file=apiserver.crt",
            "--flex-volume-plugin-dir=volume-plugins",
            "--secure-port=0",
            "--leader-elect=false",
            "--kube-api-qps=500",
            "--kube-api-burst=1000",
        ]);
        plane.others.push(plane.sandbox.spawn("controller-manager", &mut manager));
        let kube = Kube::new(&plane.kubeconfig).await;
        let account = "/api/v1/namespaces/default/serviceaccounts/default";
        until("the controller manager runs", || async {
            kube.get(account).await.map_err(|e| e.message)
        })
        .await;
        plane
    }

    pub fn kubeconfig_for(&self, user: &str, port: u16, token: &str) -> PathBuf {
        let sandbox = &self.sandbox;
        let authority = sandbox.folder.join("apiserver.crt");
        let cluster = json!({"server": format!("https://127.0.0.1:{port}"), "certificate-authority": authority});
        sandbox.write(&format!("{user}.kubeconfig"), kubeconfig(&cluster, &json!({"token": token})))
    }

    /// Kills it, if it runs, and waits for a new one.
    pub async fn restart_apiserver(&self) {
        self.apiserver.lock().unwrap().take();
        let (process, _) = self.apiserver_on(self.port).await;
        *self.apiserver.lock().unwrap() = Some(process);
    }

    pub fn signal_controller_manager(&self, name: &str) {
        self.others[0].signal(name);
    }

    /// Puts a new etcd with these contents in place of the old, at a lower revision.
    pub async fn restore_etcd(&self, backup: &super::Contents) {
        drop((self.apiserver.lock().unwrap().take(), self.etcd.lock().unwrap().take()));
        let etcd = start_etcd(&self.settings, &self.sandbox, &self.etcd_url, "restored");
        *self.etcd.lock().unwrap() = Some(etcd);
        let health = format!("{}/health", self.etcd_url);
        until("etcd answers", || async {
            super::when(super::http_get(&health).await.status, |status| *status == 200)
        })
        .await;
        for (key, value) in backup {
            self.write_key(key, value).await;
        }
        self.restart_apiserver().await;
    }

    /// An apiserver on this plane's etcd, and its admin's kubeconfig.
    pub async fn apiserver_on(&self, port: u16) -> (Process, PathBuf) {
        let mut command = self.settings.program("kube-apiserver");
        let relay = self.relay.as_ref().map(|relay| format!("http://127.0.0.1:{}", relay.port));
        let etcd = relay.as_ref().unwrap_or(&self.etcd_url);
        command.args(["--etcd-servers", etcd, "--service-node-port-range", &self.settings.range]);
        let address = if self.settings.on_a_node { NODE_IP } else { "127.0.0.1" };
        command.args(["--advertise-address", address]);
        command.args(["--service-cluster-ip-range", &self.cluster_ips]);
        command.args(match self.settings.on_a_node {
            true => ["--bind-address=0.0.0.0", "--kubelet-preferred-address-types=InternalIP"],
            false => ["--bind-address=127.0.0.1", "--endpoint-reconciler-type=none"],
        });
        command.arg(format!("--secure-port={port}")).args([
            "--authorization-mode=RBAC",
            "--token-auth-file=tokens.csv",
            "--tls-cert-file=apiserver.crt",
            "--tls-private-key-file=apiserver.key",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--service-account-key-file=apiserver.crt",
            "--service-account-signing-key-file=apiserver.key",
        ]);
        if self.settings.audited {
            command.args(self.audit_flags(port));
        }
        let kubeconfig = self.kubeconfig_for(&format!("admin-{port}"), port, &self.token);
        let kube = Kube::new(&kubeconfig).await;
        loop {
            let process = self.sandbox.spawn(&format!("apiserver-{port}"), &mut command);
            // Its first check of the NodePorts fails if Services keep changing meanwhile, and is
            // not repeated in time. A kubelet would then start it again.
            let stuck = std::cell::Cell::new(0);
            let is_ready = until("the apiserver is ready", || async {
                assert!(
                    process.exit_status().is_none(),
                    "the apiserver stopped:\n{}",
                    process.log_tail()
                );
                let Err(error) = kube.get("/readyz").await else { return Ok(true) };
                let only_that = error.message.matches("[-]").count() == 1
                    && error.message.contains("[-]poststarthook/start-service-ip-repair");
                stuck.set(stuck.get() + usize::from(only_that));
                if stuck.get() > 15 { Ok(false) } else { Err(error.message) }
            });
            if is_ready.await {
                return (process, kubeconfig);
            }
        }
    }
}

fn start_etcd(settings: &Settings, sandbox: &Sandbox, url: &str, folder: &str) -> Process {
    let mut etcd = settings.program("etcd");
    etcd.args(["--data-dir", folder, "--unsafe-no-fsync", "--log-level=warn"]);
    etcd.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
    etcd.arg(format!("--listen-peer-urls=http://127.0.0.1:{}", free_port()));
    sandbox.spawn("etcd", &mut etcd)
}

pub fn kubeconfig(cluster: &Value, user: &Value) -> String {
    let config = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "testbed",
        "contexts": [{"name": "testbed", "context": {"cluster": "testbed", "user": "testbed"}}],
        "clusters": [{"name": "testbed", "cluster": cluster}],
        "users": [{"name": "testbed", "user": user}],
    });
    config.to_string()
}
