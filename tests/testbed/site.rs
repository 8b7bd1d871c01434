//! A provider's cluster, and what a test does in it.

use std::{path::PathBuf, process::Command, time::Duration};

use serde_json::{Value, json};

use super::*;

pub struct Site {
    pub kube: Kube,
    pub provider: Provider,
    pub kubeconfig: PathBuf,
    /// It comes first, so that the test's processes have ended when its plane goes to the next.
    pub sandbox: Sandbox,
    /// `None` in a cluster that was already running.
    pub plane: Option<Lent>,
}

impl Site {
    /// A cluster with nothing of Akash's or ours in it.
    pub async fn bare(range: &str) -> Self {
        Self::on(Settings::new(range), false).await
    }

    /// As [`Self::bare`], with the relay that [`Self::slow_etcd`] needs.
    pub async fn bare_relayed(range: &str) -> Self {
        Self::on(Settings { relayed: true, ..Settings::new(range) }, false).await
    }

    /// A cluster whose NodePorts are `range`, with both CRDs.
    pub async fn start(range: &str) -> Self {
        Self::on(Settings::new(range), true).await
    }

    /// As [`Self::start`], with the relay that [`Self::slow_etcd`] needs.
    pub async fn start_relayed(range: &str) -> Self {
        Self::on(Settings { relayed: true, ..Settings::new(range) }, true).await
    }

    pub async fn on(settings: Settings, with_crds: bool) -> Self {
        if let Some(plane) = Lent::used(&settings, with_crds).await {
            return Self::at(plane.kubeconfig.clone(), Some(plane)).await;
        }
        let plane = Lent::new(settings).await;
        let mut site = Self::at(plane.kubeconfig.clone(), Some(plane)).await;
        if with_crds {
            tokio::join!(site.install_our_crd(), site.install_provider());
        }
        site.plane.as_mut().unwrap().share(with_crds).await;
        site
    }

    pub async fn at(kubeconfig: PathBuf, plane: Option<Lent>) -> Self {
        let kube = Kube::new(&kubeconfig).await;
        let sandbox = Sandbox::new();
        Self { provider: Provider(kube.clone()), kube, kubeconfig, plane, sandbox }
    }

    /// From now on, each of the apiserver's round trips to etcd takes this much longer.
    pub fn slow_etcd(&self, delay: Duration) {
        let relay = self.plane.as_ref().and_then(|plane| plane.relay.as_ref());
        relay.expect("the site was started without a relay").set_delay(delay);
    }

    pub async fn port_table(&self) -> PortTable {
        self.plane.as_ref().unwrap().port_table().await
    }

    /// The live ports that the apiserver would give to a second Service, once it has finished with
    /// the writes that were cut short.
    pub async fn exposed(&self) -> Vec<u16> {
        let at_rest = || async {
            let before = self.port_table().await;
            // A write changes the table every two round trips to etcd, and each read takes one.
            for _ in 0..8 {
                self.kube.get(&format!("{NAMESPACES}/default")).await.unwrap();
            }
            when(self.port_table().await, |after| after.taken == before.taken)
        };
        until("the table of ports is at rest", at_rest).await.exposed()
    }

    pub async fn install_our_crd(&self) {
        let crd = serde_yaml::from_str(include_str!("../../crds/portreservations.yaml")).unwrap();
        self.kube.post(CRDS, &crd).await.unwrap();
        self.until_served(RESERVATIONS).await;
    }

    /// `paths` has one file on each line.
    pub async fn install_crds(&self, paths: &str) {
        for path in paths.lines() {
            self.kubectl(&["create", "-f", path], "").await.ok();
        }
        self.kubectl(&["wait", "--for=condition=Established", "crd", "--all"], "").await.ok();
    }

    /// What the provider's chart leaves in a cluster.
    pub async fn install_provider(&self) {
        let namespace =
            |name| json!({"metadata": {"name": name, "labels": {"akash.network": "true"}}});
        let objects = [
            (CRDS, manifest_crd()),
            (NAMESPACES, namespace("lease")),
            (NAMESPACES, namespace("akash-services")),
        ];
        for (path, object) in objects {
            let made = self.kube.post(path, &object).await;
            assert!(made.as_ref().err().is_none_or(|error| error.code == 409), "{made:?}");
        }
        self.until_served(MANIFESTS).await;
    }

    /// The 34 of Kubernetes 1.34.
    pub async fn minor_version(&self) -> u32 {
        let version = self.kube.get("/version").await.unwrap();
        version["gitVersion"].as_str().unwrap().split('.').nth(1).unwrap().parse().unwrap()
    }

    pub async fn until_served(&self, path: &str) -> Value {
        self.until(path, |_| true).await
    }

    /// Waits until the object at `path` exists and passes the test.
    pub async fn until(&self, path: &str, test: impl Fn(&Value) -> bool) -> Value {
        let probe = || async {
            let object = self.kube.get(path).await.map_err(|error| error.message)?;
            if test(&object) { Ok(object) } else { Err(object.to_string()) }
        };
        until(&format!("{path} is as expected"), probe).await
    }

    pub async fn until_gone(&self, path: &str) {
        let probe =
            || async { when(self.kube.find(path).await, |found| matches!(found, Ok(None))) };
        until(&format!("{path} is gone"), probe).await.ok();
    }

    /// Waits until the Ready condition of the bid's reservation has this reason.
    pub async fn until_reason(&self, bid: &Bid, reason: &str) -> Value {
        self.until(&bid.reservation_path(), |found| condition(found, "Ready")["reason"] == reason)
            .await
    }

    /// Waits until the reservation says that the lease is deployed on exactly these ports.
    pub async fn until_allocated(&self, bid: &Bid, expected: &[u16]) -> Value {
        let test = |found: &Value| {
            let status = &found["status"];
            status["phase"] == "Allocated"
                && status["manifestSeen"] == true
                && ports(found) == expected
        };
        self.until(&bid.reservation_path(), test).await
    }

    pub async fn until_ports(&self, path: &str, expected: &[u16]) -> Value {
        self.until(path, |service| node_ports(service) == expected).await
    }

    /// Takes ports as a write does that no replica answers.
    pub async fn steal(&self, ports: &[u16]) {
        self.kube.post(HOLDS, &stranger(&format!("thief-{}", ports[0]), ports)).await.unwrap();
    }

    /// Waits for an Event about the bid's reservation, and returns its note.
    pub async fn until_event(&self, bid: &Bid, reason: &str) -> String {
        let selector = format!("involvedObject.name={},reason={reason}", bid.namespace());
        let path = format!("/api/v1/namespaces/default/events?fieldSelector={selector}");
        let events = self.until(&path, |events| !items(&events["items"]).is_empty()).await;
        events["items"][0]["message"].as_str().unwrap().to_owned()
    }

    /// Waits for an Event that the provider would show the tenant for this service, and returns its note.
    pub async fn until_told(&self, bid: &Bid, service: &str, reason: &str) -> String {
        let selectors = format!(
            "labelSelector=akash.network/manifest-service={service}&fieldSelector=reason={reason}"
        );
        let path =
            format!("/apis/events.k8s.io/v1/namespaces/{}/events?{selectors}", bid.namespace());
        let events = self.until(&path, |events| !items(&events["items"]).is_empty()).await;
        events["items"][0]["note"].as_str().unwrap().to_owned()
    }

    /// The apiserver takes a moment to notice a webhook configuration.
    pub async fn until_webhook_answers(&self) {
        until("the webhook answers", || async {
            when(self.webhook_answers().await, |answers| *answers)
        })
        .await;
    }

    /// Whether a dry run that asks for it is marked by the webhook.
    pub async fn webhook_answers(&self) -> bool {
        let mut probe = stranger("probe", &[0]);
        probe["metadata"]["labels"] = json!({"ports.akash.network/probe": "true"});
        let reply = self.kube.post(&format!("{STRANGERS}?dryRun=All"), &probe).await;
        reply.is_ok_and(|probe| {
            probe["metadata"]["annotations"]["ports.akash.network/probe"] == "leader"
        })
    }

    /// Waits for the pods of one service that are made from the Manifest as it is now.
    pub async fn until_pod(&self, bid: &Bid, service: &str) -> Value {
        let manifest = self.kube.get(&bid.manifest_path()).await.unwrap();
        let version = manifest["metadata"]["resourceVersion"].as_str().unwrap();
        let selector = format!(
            "akash.network/manifest-service={service},akash.network/manifest.resource.version={version}"
        );
        let path = format!("{}/pods?labelSelector={selector}", bid.namespace_path());
        self.until(&path, |pods| !items(&pods["items"]).is_empty()).await["items"][0].clone()
    }

    /// Creates a reservation, and does not wait.
    pub async fn request(&self, bid: &Bid, count: usize, ttl_seconds: Option<u32>) {
        let mut reservation = bid.reservation(count);
        reservation["spec"]["ttlSeconds"] = json!(ttl_seconds);
        self.kube.post(RESERVATIONS, &reservation).await.unwrap();
    }

    /// Creates a reservation, and returns its ports once they are promised.
    pub async fn reserve(&self, bid: &Bid, count: usize) -> Vec<u16> {
        self.request(bid, count, None).await;
        ports(&self.until_reason(bid, "Reserved").await)
    }

    pub async fn edit_spec(&self, bid: &Bid, spec: Value) {
        self.kube.patch(&bid.reservation_path(), &json!({"spec": spec})).await.unwrap();
    }

    pub async fn decide(&self, bid: &Bid, outcome: &str) {
        self.edit_spec(bid, json!({"outcome": outcome})).await;
    }

    /// Creates strangers' Services until the cluster has no free port, and returns their ports.
    pub async fn fill_range(&self) -> Vec<u16> {
        let mut taken = Vec::new();
        loop {
            let mut filler = stranger("", &[0]);
            filler["metadata"] = json!({"generateName": "filler-"});
            match self.kube.post(STRANGERS, &filler).await {
                Ok(service) => taken.extend(node_ports(&service)),
                Err(error) => {
                    assert!(error.message.contains("range is full"), "{error:?}");
                    return taken;
                }
            }
        }
    }

    /// Leaves free ports taken with no Service, as an apiserver does that is killed in a write.
    pub async fn leak(&self, ports: &[u16]) {
        self.plane.as_ref().unwrap().set_taken(ports, true).await;
        // This also makes the apiserver read its table again, as it would at its start.
        let refusal = self.kube.post(HOLDS, &stranger("leak", ports)).await.unwrap_err();
        assert!(refusal.message.contains("already allocated"), "{refusal:?}");
    }

    /// A program of `tools/build`, aimed at this cluster and at nothing in the user's home.
    pub fn tool(&self, name: &'static str) -> Command {
        let mut command = Command::new(tool(name));
        command.env_clear().env("KUBECONFIG", &self.kubeconfig).env("HOME", &self.sandbox.folder);
        // These programs end too soon to need much collecting of garbage.
        command.env("GOGC", "800").current_dir(ROOT);
        // Over WebSockets, `kubectl exec` 1.30 discards a message that arrives before it has opened
        // its streams, and says so on stderr.
        command.env("KUBECTL_REMOTE_COMMAND_WEBSOCKETS", "false");
        command
    }

    pub async fn kubectl(&self, args: &[&str], stdin: &str) -> Output {
        let mut command = self.tool("kubectl");
        command.args(args);
        run(command, stdin.as_bytes()).await
    }

    pub async fn akash_ports(&self, args: &[&str]) -> Output {
        let mut command = binary("akash-ports");
        command.args(args).env("KUBECONFIG", &self.kubeconfig);
        run(command, b"").await
    }

    /// What one look of the checker finds, as JSON.
    pub async fn look(&self) -> Value {
        let found = self.akash_ports(&["check", "--patience=0", "--output=json"]).await;
        serde_json::from_str(&found.stdout).unwrap_or_else(|_| json!({"error": found.stderr}))
    }

    /// Waits until the checker has this finding, and returns its message and its remedy.
    pub async fn until_finding(&self, reason: &str) -> String {
        let probe = || async {
            let look = self.look().await;
            let found = items(&look["findings"]).iter().find(|found| found["reason"] == reason);
            found
                .map(|found| format!("{} {}", found["message"], found["mend"]))
                .ok_or(look.to_string())
        };
        until(&format!("the checker finds {reason}"), probe).await
    }

    /// Waits until the checker finds nothing at all, and returns its notes.
    pub async fn until_green(&self) -> String {
        let probe = || async { when(self.look().await, |look| look["findings"] == json!([])) };
        until("the checker is content", probe).await["notes"].to_string()
    }

    /// Every end-to-end test ends with this. It passes over the hardships of tenants, which tests
    /// bring about on purpose and judge for themselves.
    pub async fn check(&self) {
        let hardships = [
            "PortLost",
            "RepairTooLate",
            "PodWithoutVariables",
            "ServiceDiffers",
            "InsufficientPorts",
            "OwnerLimit",
            "OpenBidLimit",
            "Preempted",
        ];
        let is_hardship = |found: &Value| hardships.iter().any(|reason| found["reason"] == *reason);
        let is_sound = |look: &Value| {
            look["findings"].as_array().is_some_and(|all| all.iter().all(is_hardship))
        };
        until("the checker finds no fault", || async { when(self.look().await, is_sound) }).await;
    }
}

/// A manifest that needs `ports` NodePorts, spread evenly over `services` services.
pub fn spread(ports: usize, services: usize) -> Vec<App> {
    let service = |n: usize| {
        let own = (1000..).take((ports + n) / services);
        own.fold(app(&format!("s{n:03}")), |app, port| app.tcp(port, 0))
    };
    (0..services).map(service).collect()
}

/// The ports in a reservation's status.
pub fn ports(reservation: &Value) -> Vec<u16> {
    numbers(&reservation["status"]["ports"], "port")
}

/// Null if the reservation has no such condition.
pub fn condition<'a>(reservation: &'a Value, kind: &str) -> &'a Value {
    items(&reservation["status"]["conditions"])
        .iter()
        .find(|c| c["type"] == kind)
        .unwrap_or(&Value::Null)
}

/// The variables of a pod's container as `NAME=value`, in order, with `$(NAME)` expanded from
/// earlier ones as the kubelet would.
pub fn environment(pod: &Value) -> Vec<String> {
    let mut known: Vec<(&str, String)> = Vec::new();
    for variable in items(&pod["spec"]["containers"][0]["env"]) {
        let expand = |text: String, (name, value): &(&str, String)| {
            text.replace(&format!("$({name})"), value)
        };
        let value =
            known.iter().fold(variable["value"].as_str().unwrap_or_default().to_owned(), expand);
        known.push((variable["name"].as_str().unwrap(), value));
    }
    known.iter().map(|(name, value)| format!("{name}={value}")).collect()
}
