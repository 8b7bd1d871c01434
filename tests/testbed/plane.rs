//! etcd, kube-apiserver and kube-controller-manager, with RBAC on. There is no scheduler and no
//! kubelet, so pods are admitted and stay Pending.

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, RandomState},
    path::PathBuf,
    process::Command,
    sync::Mutex,
};

use data_encoding::BASE64;
use prost::Message;
use serde_json::{Value, json};

use super::{HTTP, Kube, Process, Relay, Sandbox, free_port, items, send, tool, until};

const CONTROLLERS: &str =
    "namespace,garbagecollector,serviceaccount,deployment,replicaset,statefulset";
/// The key in etcd of the apiserver's table of NodePorts.
pub const PORT_TABLE: &str = "/registry/ranges/servicenodeports";

pub struct Plane {
    pub kubeconfig: PathBuf,
    pub port: u16,
    /// Between the apiservers and etcd, in a plane that was started with one.
    pub relay: Option<Relay>,
    range: String,
    etcd_url: String,
    token: String,
    apiserver: Mutex<Option<Process>>,
    others: Vec<Process>,
}

impl Plane {
    /// `range` is the cluster's range of NodePorts.
    pub async fn start(sandbox: &Sandbox, range: &str, relayed: bool) -> Self {
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        sandbox.write("apiserver.crt", identity.cert.pem());
        sandbox.write("apiserver.key", identity.signing_key.serialize_pem());
        let token =
            format!("{:x}{:x}", RandomState::new().hash_one(0), RandomState::new().hash_one(1));
        sandbox.write("tokens.csv", format!("{token},admin,admin,system:masters\n"));

        let etcd_port = free_port();
        let etcd_url = format!("http://127.0.0.1:{etcd_port}");
        let relay = relayed.then(|| Relay::to(etcd_port));
        let mut etcd = Command::new(tool("etcd"));
        etcd.args(["--data-dir=etcd", "--unsafe-no-fsync", "--log-level=warn"]);
        etcd.args(["--listen-client-urls", &etcd_url, "--advertise-client-urls", &etcd_url]);
        etcd.arg(format!("--listen-peer-urls=http://127.0.0.1:{}", free_port()));
        let others = vec![sandbox.spawn("etcd", &mut etcd)];

        let (kubeconfig, port, range) = (PathBuf::new(), free_port(), range.to_owned());
        let mut plane = Self {
            kubeconfig,
            port,
            relay,
            range,
            etcd_url,
            token,
            apiserver: Mutex::default(),
            others,
        };
        plane.kubeconfig = plane.kubeconfig_for(sandbox, "admin", port, &plane.token);
        plane.restart_apiserver(sandbox).await;

        let mut manager = Command::new(tool("kube-controller-manager"));
        manager.arg("--kubeconfig").arg(&plane.kubeconfig).args(["--controllers", CONTROLLERS]);
        manager.args([
            "--secure-port=0",
            "--leader-elect=false",
            "--kube-api-qps=500",
            "--kube-api-burst=1000",
        ]);
        plane.others.push(sandbox.spawn("controller-manager", &mut manager));
        let kube = Kube::new(&plane.kubeconfig).await;
        let account = "/api/v1/namespaces/default/serviceaccounts/default";
        until("the controller manager runs", || async {
            kube.get(account).await.map_err(|e| e.message)
        })
        .await;
        plane
    }

    pub fn kubeconfig_for(&self, sandbox: &Sandbox, user: &str, port: u16, token: &str) -> PathBuf {
        let authority = sandbox.folder.join("apiserver.crt");
        let cluster = json!({"server": format!("https://127.0.0.1:{port}"), "certificate-authority": authority});
        sandbox.write(&format!("{user}.kubeconfig"), kubeconfig(&cluster, &json!({"token": token})))
    }

    /// Kills it, if it runs, and waits for a new one.
    pub async fn restart_apiserver(&self, sandbox: &Sandbox) {
        self.apiserver.lock().unwrap().take();
        let (process, _) = self.apiserver_on(sandbox, self.port).await;
        *self.apiserver.lock().unwrap() = Some(process);
    }

    /// An apiserver on this plane's etcd, and its admin's kubeconfig.
    pub async fn apiserver_on(&self, sandbox: &Sandbox, port: u16) -> (Process, PathBuf) {
        let mut command = Command::new(tool("kube-apiserver"));
        let relay = self.relay.as_ref().map(|relay| format!("http://127.0.0.1:{}", relay.port));
        let etcd = relay.as_ref().unwrap_or(&self.etcd_url);
        command.args(["--etcd-servers", etcd, "--service-node-port-range", &self.range]);
        command.arg(format!("--secure-port={port}")).args([
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--authorization-mode=RBAC",
            "--token-auth-file=tokens.csv",
            "--tls-cert-file=apiserver.crt",
            "--tls-private-key-file=apiserver.key",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--service-account-key-file=apiserver.crt",
            "--service-account-signing-key-file=apiserver.key",
            // On Linux these are loopback addresses, so a process here can answer for a Service.
            "--service-cluster-ip-range=127.96.0.0/16",
        ]);
        let kubeconfig = self.kubeconfig_for(sandbox, &format!("admin-{port}"), port, &self.token);
        let kube = Kube::new(&kubeconfig).await;
        loop {
            let process = sandbox.spawn(&format!("apiserver-{port}"), &mut command);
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

    /// A call to etcd itself, past the apiserver and the relay.
    async fn etcd(&self, call: &str, body: Value) -> Value {
        let answer = send(HTTP.post(format!("{}/v3/kv/{call}", self.etcd_url)).json(&body)).await;
        assert_eq!(answer.status, 200, "{answer:?}");
        answer.body
    }

    pub async fn read_key(&self, key: &str) -> Vec<u8> {
        bytes(&self.etcd("range", json!({"key": base64(key)})).await["kvs"][0]["value"])
    }

    pub async fn write_key(&self, key: &str, value: &[u8]) {
        self.etcd("put", json!({"key": base64(key), "value": base64(value)})).await;
    }

    /// It only reads, and needs no apiserver.
    pub async fn port_table(&self) -> PortTable {
        let read = self.etcd("range", json!({"key": base64(PORT_TABLE)})).await;
        let bitmap = stored::<Allocation>(&read["kvs"][0]).bitmap;
        let first: u16 = self.range.split('-').next().unwrap().parse().unwrap();
        // The bitmap is one big-endian number, whose lowest bit is the range's first port.
        let bits = bitmap.iter().rev().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
        let taken = (first..=u16::MAX).zip(bits).filter_map(|(port, set)| set.then_some(port));

        let revision = &read["header"]["revision"];
        let [from, to] = ["/registry/services/specs/", "/registry/services/specs0"].map(base64);
        let services = json!({"key": from, "range_end": to, "revision": revision});
        let mut live = Vec::new();
        for entry in items(&self.etcd("range", services).await["kvs"]) {
            let key = String::from_utf8(bytes(&entry["key"])).unwrap();
            let name = key.trim_start_matches("/registry/services/specs/");
            let ports = stored::<Service>(entry).spec.unwrap().ports;
            let ports = ports.iter().map(|port| u16::try_from(port.node_port).unwrap());
            live.extend(ports.filter(|port| *port != 0).map(|port| (port, name.to_owned())));
        }
        live.sort();
        live.dedup();
        PortTable { revision: revision.as_str().unwrap().to_owned(), taken: taken.collect(), live }
    }
}

/// The NodePorts that the apiserver takes to be in use, and those that are, at one revision.
#[derive(Debug)]
pub struct PortTable {
    pub revision: String,
    pub taken: BTreeSet<u16>,
    /// Each port with the `namespace/name` of its Service, in the order of the ports.
    pub live: Vec<(u16, String)>,
}

impl PortTable {
    /// The live ports that the apiserver would give to a second Service. An update frees its old
    /// ports just before it is stored, so only those that stay here show a fault.
    pub fn exposed(&self) -> Vec<u16> {
        self.live.iter().map(|(port, _)| *port).filter(|port| !self.taken.contains(port)).collect()
    }

    /// The ports that are refused though no Service has them: leaked, or in a write under way.
    pub fn ownerless(&self) -> Vec<u16> {
        self.taken.iter().copied().filter(|port| self.owner(*port).is_none()).collect()
    }

    pub fn owner(&self, port: u16) -> Option<&str> {
        let found = self.live.binary_search_by_key(&port, |(port, _)| *port);
        found.ok().map(|at| self.live[at].1.as_str())
    }
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64.encode(bytes.as_ref())
}

fn bytes(base64: &Value) -> Vec<u8> {
    BASE64.decode(base64.as_str().unwrap().as_bytes()).unwrap()
}

/// The object in one of etcd's entries. The types below name only the fields that are read.
fn stored<T: Message + Default>(entry: &Value) -> T {
    let value = bytes(&entry["value"]);
    let envelope = Envelope::decode(value.strip_prefix(b"k8s\0").unwrap()).unwrap();
    T::decode(envelope.object.as_slice()).unwrap()
}

#[derive(Message)]
struct Envelope {
    #[prost(bytes, tag = "2")]
    object: Vec<u8>,
}

#[derive(Message)]
struct Allocation {
    #[prost(bytes, tag = "3")]
    bitmap: Vec<u8>,
}

#[derive(Message)]
struct Service {
    #[prost(message, tag = "2")]
    spec: Option<ServiceSpec>,
}

#[derive(Message)]
struct ServiceSpec {
    #[prost(message, repeated, tag = "1")]
    ports: Vec<ServicePort>,
}

#[derive(Message)]
struct ServicePort {
    #[prost(int32, tag = "5")]
    node_port: i32,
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
