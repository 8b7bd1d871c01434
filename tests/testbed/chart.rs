//! The chart, installed by real helm. For tests that must pause the operator or spoil its calls,
//! [`Pods`] runs it as a process, with the Deployment's arguments and ServiceAccount, behind the
//! webhook's Service.

use std::{
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

use super::*;

pub const OWN_NAMESPACE: &str = "/api/v1/namespaces/akash-services";
pub const LEASE: &str =
    "/apis/coordination.k8s.io/v1/namespaces/akash-services/leases/akash-port-operator";
pub const DEPLOYMENT: &str =
    "/apis/apps/v1/namespaces/akash-services/deployments/akash-port-operator";

impl Site {
    /// `verb` is install, upgrade, template, test, rollback or uninstall.
    pub async fn helm(&self, verb: &str, args: &[&str]) -> Output {
        self.helm_from(Path::new(ROOT), verb, args).await
    }

    /// With the chart of another checkout.
    pub async fn helm_from(&self, root: &Path, verb: &str, args: &[&str]) -> Output {
        let mut helm = self.tool("helm");
        helm.args([verb, "akash-port-operator"]);
        if !["test", "rollback", "uninstall"].contains(&verb) {
            helm.arg(root.join("charts/akash-port-operator"));
        }
        helm.args(["-n", "akash-services"]).args(args);
        run(helm, b"").await
    }

    /// The operator's pods that have an address and are not stopping.
    pub async fn replicas(&self) -> Vec<Value> {
        let selector = "labelSelector=app.kubernetes.io/name=akash-port-operator";
        let mut pods = self.kube.list(&format!("{OWN_NAMESPACE}/pods?{selector}")).await;
        pods.retain(|pod| {
            pod["status"]["podIP"].is_string() && pod["metadata"]["deletionTimestamp"].is_null()
        });
        pods
    }

    /// The one of them that has the Lease.
    pub async fn until_leader(&self) -> Value {
        let leader = || async {
            let lease = self.kube.get(LEASE).await.unwrap();
            let holder = lease["spec"]["holderIdentity"].as_str().unwrap_or_default();
            let holds_it =
                |pod: &Value| holder.starts_with(pod["metadata"]["name"].as_str().unwrap());
            self.replicas().await.into_iter().find(holds_it).ok_or(holder.to_owned())
        };
        until("a pod leads", leader).await
    }

    /// A new cluster of a provider's, with the chart in it.
    pub async fn with_chart(args: &[&str]) -> Self {
        let site = Self::bare("30000-32767").await;
        site.install_provider_and_chart(args).await;
        site
    }

    /// A new cluster whose NodePorts are `cluster`, with a chart whose `portRange` is `ours`.
    pub async fn with_chart_in(cluster: &str, ours: &str) -> Self {
        let site = Self::bare(cluster).await;
        site.install_provider_and_chart(&["--set", &format!("portRange={ours}")]).await;
        site
    }

    /// As [`Self::with_chart`], with the relay that [`Self::slow_etcd`] needs.
    pub async fn with_chart_relayed() -> Self {
        let site = Self::bare_relayed("30000-32767").await;
        site.install_provider_and_chart(&[]).await;
        site
    }

    pub async fn install_provider_and_chart(&self, args: &[&str]) {
        self.install_provider().await;
        // The check against the cluster's schemas is most of helm's work. The chart's own tests
        // leave it on.
        self.helm("install", &[args, &["--disable-openapi-validation"]].concat()).await.ok();
        self.until_served(RESERVATIONS).await;
    }
}

/// The pods of the installed Deployment, as processes.
pub struct Pods {
    /// The admin and webhook port of each that was started.
    endpoints: Arc<Mutex<Vec<(u16, u16)>>>,
    drops_next_call: Arc<AtomicBool>,
    _service: JoinSet<()>,
}

impl Pods {
    pub async fn new(site: &Site) -> Self {
        let service = site
            .kube
            .get(&format!("{OWN_NAMESPACE}/services/akash-port-operator-webhook"))
            .await
            .unwrap();
        let address = format!(
            "{}:{}",
            service["spec"]["clusterIP"].as_str().unwrap(),
            service["spec"]["ports"][0]["port"]
        );
        let listener = TcpListener::bind(&address)
            .await
            .expect("the chart's tests need Linux, where all of 127/8 is loopback");
        let endpoints = Arc::<Mutex<Vec<_>>>::default();
        let mut service = JoinSet::new();
        let known = endpoints.clone();
        let drops_next_call = Arc::<AtomicBool>::default();
        let drops = drops_next_call.clone();
        service.spawn(async move {
            for turn in 0.. {
                let connection = listener.accept().await.unwrap().0;
                let endpoints = known.lock().unwrap().clone();
                tokio::spawn(balance(connection, endpoints, turn, drops.clone()));
            }
        });
        Self { endpoints, drops_next_call, _service: service }
    }

    /// The apiserver's next call ends in a closed connection, as it does when its replica has died.
    pub fn drop_next_call(&self) {
        self.drops_next_call.store(true, Ordering::SeqCst);
    }

    pub async fn launch(&self, site: &Site) -> Launch {
        let pod = site.kube.get(DEPLOYMENT).await.unwrap()["spec"]["template"]["spec"].take();
        let account = pod["serviceAccountName"].as_str().unwrap();
        let token =
            site.kubectl(&["create", "token", account, "-n", "akash-services"], "").await.ok();
        let plane = site.plane.as_ref().unwrap();
        let kubeconfig = plane.kubeconfig_for(account, plane.port, token.trim());

        let container = &pod["containers"][0];
        let mut launch =
            Launch::new(&kubeconfig, serde_json::from_value(container["args"].clone()).unwrap());
        for variable in items(&container["env"]) {
            let value = variable["value"].as_str().unwrap_or_else(|| {
                assert_eq!(variable["valueFrom"]["fieldRef"]["fieldPath"], "status.podIP");
                "127.0.0.1"
            });
            launch = launch.env(variable["name"].as_str().unwrap(), value);
        }
        self.endpoints.lock().unwrap().push((launch.admin, launch.webhook));
        launch
    }

    /// One that never seems ready to the Service, so that the apiserver does not call it.
    pub async fn launch_unreached(&self, site: &Site) -> Launch {
        Launch { admin: free_port(), ..self.launch(site).await }
    }

    pub async fn start(&self, site: &Site) -> Operator {
        self.launch(site).await.start(site).await
    }
}

/// A new connection goes to the ready pods in turn, and stays where it is.
async fn balance(
    connection: TcpStream,
    mut endpoints: Vec<(u16, u16)>,
    turn: usize,
    drops_next_call: Arc<AtomicBool>,
) -> std::io::Result<()> {
    let first = turn % endpoints.len().max(1);
    endpoints.rotate_left(first);
    for (admin, webhook) in endpoints {
        let probe = HTTP
            .get(format!("http://127.0.0.1:{admin}/readyz"))
            .timeout(std::time::Duration::from_secs(1));
        if send(probe).await.status == 200 {
            let pod = TcpStream::connect(("127.0.0.1", webhook)).await?;
            connection.set_nodelay(true).and(pod.set_nodelay(true))?;
            return carry(connection, pod, &drops_next_call).await;
        }
    }
    Ok(())
}

/// Copies both ways, until an end closes or a call is to be dropped.
async fn carry(
    mut apiserver: TcpStream,
    mut pod: TcpStream,
    drops_next_call: &AtomicBool,
) -> std::io::Result<()> {
    let (mut from_apiserver, mut to_apiserver) = apiserver.split();
    let (mut from_pod, mut to_pod) = pod.split();
    let calls = async {
        let mut buffer = vec![0; 16 * 1024];
        loop {
            let length = from_apiserver.read(&mut buffer).await?;
            if length == 0 || drops_next_call.swap(false, Ordering::SeqCst) {
                return Ok(());
            }
            to_pod.write_all(&buffer[..length]).await?;
        }
    };
    tokio::select! {
        ended = calls => ended,
        ended = tokio::io::copy(&mut from_pod, &mut to_apiserver) => ended.map(drop),
    }
}
