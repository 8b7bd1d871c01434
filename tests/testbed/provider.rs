//! A stand-in for an unmodified Akash provider: the same calls, in the same order, with no retry.

use std::collections::{BTreeMap, HashSet};

use serde_json::{Value, json};

use super::{Bid, Failure, Kube, MANIFESTS, NAMESPACES, Reply, TENANT_IMAGE, items, node_ports};

pub const PUBLIC_HOST: &str = "provider.example.com";
/// In every Manifest, and never to be seen anywhere else.
pub const SECRET: &str = "hunter2-registry-password";

#[derive(Clone, Copy, Debug)]
pub struct Expose {
    pub port: u16,
    /// The SDL's `as`; 0 for none.
    pub external: u16,
    pub proto: &'static str,
    pub global: bool,
    pub on_leased_ip: bool,
}

impl Expose {
    fn external_port(&self) -> u16 {
        if self.external == 0 { self.port } else { self.external }
    }

    fn needs_node_port(&self) -> bool {
        self.global && !(self.proto == "TCP" && self.external_port() == 80)
    }
}

/// One service of a manifest.
#[derive(Clone, Debug, Default)]
pub struct App {
    pub name: String,
    pub exposes: Vec<Expose>,
    pub env: Vec<(String, String)>,
    /// Those of `sh -c`. Without any, the container only waits.
    pub args: Vec<String>,
    pub stateful: bool,
}

pub fn app(name: &str) -> App {
    App { name: name.to_owned(), ..App::default() }
}

/// `bew` and `web`, with one NodePort each.
pub fn bew_and_web() -> [App; 2] {
    [app("bew").tcp(80, 8080), app("web").tcp(80, 8081)]
}

/// The services of a tidy SDL file, as a tenant's client would put them into the manifest.
pub fn apps_of(sdl: &str) -> Vec<App> {
    let sdl: Value = serde_yaml::from_str(sdl).unwrap();
    let read = |(name, service): (&String, &Value)| {
        let variables =
            items(&service["env"]).iter().filter_map(|line| line.as_str()?.split_once('='));
        let app = variables.fold(app(name), |app, (name, value)| app.env(name, value));
        items(&service["expose"]).iter().fold(app, |app, expose| {
            let number = |field: &str| expose[field].as_u64().unwrap_or(0).try_into().unwrap();
            let proto = if expose["proto"] == "udp" { "UDP" } else { "TCP" };
            app.expose(number("port"), number("as"), proto, expose["to"][0]["global"] == true)
        })
    };
    sdl["services"].as_object().unwrap().iter().map(read).collect()
}

impl App {
    fn expose(mut self, port: u16, external: u16, proto: &'static str, global: bool) -> Self {
        self.exposes.push(Expose { port, external, proto, global, on_leased_ip: false });
        self.exposes.sort_by_key(|expose| (expose.port, expose.proto, !expose.global));
        self
    }

    pub fn tcp(self, port: u16, external: u16) -> Self {
        self.expose(port, external, "TCP", true)
    }

    pub fn udp(self, port: u16, external: u16) -> Self {
        self.expose(port, external, "UDP", true)
    }

    /// Puts all its exposes so far on a leased IP.
    pub fn on_leased_ip(mut self) -> Self {
        self.exposes.iter_mut().for_each(|expose| expose.on_leased_ip = true);
        self
    }

    pub fn local(self, port: u16) -> Self {
        self.expose(port, 0, "TCP", false)
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn stateful(self) -> Self {
        Self { stateful: true, ..self }
    }

    /// Only the first expose of each external port is kept, whatever its protocol.
    fn ports(&self, node_port: bool) -> Vec<Value> {
        let mut seen = HashSet::new();
        let exposes = self.exposes.iter().enumerate();
        let kept = exposes
            .filter(|(_, e)| e.needs_node_port() == node_port && seen.insert(e.external_port()));
        let port = |(index, expose): (usize, &Expose)| {
            let port = expose.external_port();
            let name = format!("{index}-{}", expose.external_port());
            json!({"name": name, "port": port, "targetPort": expose.port, "protocol": expose.proto})
        };
        kept.map(port).collect()
    }

    fn in_manifest(&self) -> Value {
        let expose = |expose: &Expose| {
            let mut fields = json!({"port": expose.port, "proto": expose.proto});
            if expose.external != 0 {
                fields["external_port"] = json!(expose.external);
            }
            if expose.global {
                fields["global"] = json!(true);
            }
            if expose.on_leased_ip {
                fields["ip"] = json!("public");
            }
            fields
        };
        let env: Vec<_> = self.env.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let mut service = json!({"name": self.name, "args": self.args, "env": env, "credentials": {"password": SECRET}});
        if !self.exposes.is_empty() {
            service["expose"] = self.exposes.iter().map(expose).collect();
        }
        service
    }
}

/// The replies to the writes of a lease's NodePort Services, by service.
#[derive(Debug, Default)]
pub struct Deployed(pub BTreeMap<String, Value>);

impl Deployed {
    pub fn ports(&self) -> Vec<u16> {
        self.0.values().flat_map(node_ports).collect()
    }
}

/// What the objects of one service are made from.
pub struct Parts<'a> {
    pub bid: &'a Bid,
    pub app: &'a App,
    /// The Manifest's `resourceVersion`.
    pub version: &'a str,
}

impl Parts<'_> {
    fn selector(&self) -> Value {
        json!({
            "akash.network": "true",
            "akash.network/namespace": self.bid.namespace(),
            "akash.network/manifest-service": self.app.name,
        })
    }

    fn labels(&self) -> Value {
        let mut labels = self.selector();
        labels["akash.network/manifest.resource.version"] = json!(self.version);
        labels
    }

    pub fn service(&self, node_port: bool) -> Value {
        let (suffix, kind) = if node_port { ("-np", "NodePort") } else { ("", "ClusterIP") };
        json!({
            "metadata": {"name": format!("{}{suffix}", self.app.name), "labels": self.labels()},
            "spec": {"type": kind, "selector": self.selector(), "ports": self.app.ports(node_port)},
        })
    }

    pub fn pod(&self) -> Value {
        let Bid { owner, dseq, gseq, oseq, provider, .. } = self.bid;
        let akash = [
            ("AKASH_GROUP_SEQUENCE", gseq.to_string()),
            ("AKASH_DEPLOYMENT_SEQUENCE", dseq.to_string()),
            ("AKASH_ORDER_SEQUENCE", oseq.to_string()),
            ("AKASH_OWNER", owner.clone()),
            ("AKASH_PROVIDER", provider.clone()),
            ("AKASH_CLUSTER_PUBLIC_HOSTNAME", PUBLIC_HOST.to_owned()),
        ];
        let own = self.app.env.iter().map(|(name, value)| (name.as_str(), value.clone()));
        let unset =
            akash.into_iter().filter(|(name, _)| self.app.env.iter().all(|(own, _)| own != name));
        let env: Vec<_> =
            own.chain(unset).map(|(name, value)| json!({"name": name, "value": value})).collect();
        let waits = ["exec busybox sleep 1d".to_owned()];
        let args = if self.app.args.is_empty() { &waits[..] } else { &self.app.args };
        let container = json!({"name": self.app.name, "image": TENANT_IMAGE, "command": ["sh", "-c"], "args": args, "env": env});
        json!({
            "metadata": {"labels": self.labels()},
            "spec": {"automountServiceAccountToken": false, "terminationGracePeriodSeconds": 1, "containers": [container]},
        })
    }

    pub fn workload(&self) -> Value {
        let mut spec =
            json!({"selector": {"matchLabels": self.selector()}, "template": self.pod()});
        if self.app.stateful {
            spec["serviceName"] = json!(self.app.name);
        }
        json!({"metadata": {"name": self.app.name, "labels": self.labels()}, "spec": spec})
    }
}

#[derive(Clone)]
pub struct Provider(pub Kube);

impl Provider {
    /// A first deploy, a manifest update, or what a provider does for each lease when it starts.
    /// If a step fails, the Services and the Namespace that it made are deleted.
    pub async fn deploy(&self, bid: &Bid, apps: &[App]) -> Result<Deployed, Failure> {
        let mut made = Vec::new();
        let result = self.apply_all(bid, apps, &mut made).await;
        if result.is_err() {
            for path in made.iter().rev() {
                self.0.delete(path).await.ok();
            }
        }
        result
    }

    /// Returns the Manifest's version.
    pub async fn send_manifest(&self, bid: &Bid, apps: &[App]) -> Result<String, Failure> {
        let group = json!({"name": "dcloud", "services": Value::from_iter(apps.iter().map(App::in_manifest))});
        let manifest = json!({
            "apiVersion": "akash.network/v2beta2",
            "kind": "Manifest",
            "metadata": {"name": bid.namespace(), "labels": lease_labels(bid)},
            "spec": {"lease_id": bid.id(), "group": group},
        });
        let written = self.apply(MANIFESTS, manifest, update_spec, &mut Vec::new()).await?;
        Ok(written["metadata"]["resourceVersion"].as_str().unwrap().to_owned())
    }

    /// The first steps of a deploy. Returns the Manifest's version.
    pub async fn begin(&self, bid: &Bid, apps: &[App]) -> String {
        self.lay_ground(bid, apps, &mut Vec::new()).await.unwrap()
    }

    /// Begins a deploy, and returns the NodePort Service that would be created first.
    pub async fn first_service(&self, bid: &Bid, apps: &[App]) -> Value {
        Parts { bid, app: &apps[0], version: &self.begin(bid, apps).await }.service(true)
    }

    async fn lay_ground(
        &self,
        bid: &Bid,
        apps: &[App],
        made: &mut Vec<String>,
    ) -> Result<String, Failure> {
        let version = self.send_manifest(bid, apps).await?;
        let namespace = json!({"metadata": {"name": bid.namespace(), "labels": lease_labels(bid)}});
        self.apply(NAMESPACES, namespace, |_, _| (), made).await?;
        // The real one has a second policy for each service's ports, to the same effect.
        let global = apps.iter().flat_map(|app| &app.exposes).filter(|expose| expose.global);
        let ports = Vec::from_iter(
            global.map(|expose| json!({"port": expose.port, "protocol": expose.proto})),
        );
        let mut ingress = vec![json!({"from": [{"podSelector": {}}]})];
        ingress.extend((!ports.is_empty()).then(|| json!({"ports": ports})));
        let policy = json!({"metadata": {"name": "akash-deployment-restrictions"}, "spec": {"podSelector": {}, "ingress": ingress}});
        self.apply(&bid.policies_path(), policy, update_spec, &mut Vec::new()).await?;
        Ok(version)
    }

    async fn apply_all(
        &self,
        bid: &Bid,
        apps: &[App],
        made: &mut Vec<String>,
    ) -> Result<Deployed, Failure> {
        assert!(apps.is_sorted_by_key(|app| &app.name), "a provider refuses an unsorted manifest");
        let version = self.lay_ground(bid, apps, made).await?;
        let mut deployed = Deployed::default();
        for app in apps {
            let parts = Parts { bid, app, version: &version };
            let kind = if app.stateful { "statefulsets" } else { "deployments" };
            let workloads = format!("/apis/apps/v1/namespaces/{}/{kind}", bid.namespace());
            self.apply(&workloads, parts.workload(), update_workload, &mut Vec::new()).await?;
            for node_port in [false, true].into_iter().filter(|kind| !app.ports(*kind).is_empty()) {
                let written = self
                    .apply(&bid.services_path(), parts.service(node_port), update_service, made)
                    .await?;
                if node_port {
                    deployed.0.insert(app.name.clone(), written);
                }
            }
        }
        Ok(deployed)
    }

    /// A GET, then a create or a PUT.
    async fn apply(
        &self,
        collection: &str,
        new: Value,
        update: fn(&mut Value, &Value),
        made: &mut Vec<String>,
    ) -> Reply {
        let path = format!("{collection}/{}", new["metadata"]["name"].as_str().unwrap());
        match self.0.find(&path).await? {
            None => self.0.post(collection, &new).await.inspect(|_| made.push(path)),
            Some(mut old) => {
                update(&mut old, &new);
                self.0.put(&path, &old).await
            }
        }
    }

    /// What the provider's IP operator does after a deploy. Returns the LoadBalancers' paths.
    pub async fn lease_ips(&self, bid: &Bid, app: &App) -> Vec<String> {
        let mut paths = Vec::new();
        for service in load_balancers(bid, app) {
            self.0.post(&bid.services_path(), &service).await.unwrap();
            let name = service["metadata"]["name"].as_str().unwrap();
            paths.push(format!("{}/{name}", bid.services_path()));
        }
        paths
    }

    pub async fn close(&self, bid: &Bid) -> Result<(), Failure> {
        let namespace = self.0.delete(&bid.namespace_path()).await;
        let manifest = self.0.delete(&bid.manifest_path()).await;
        [namespace, manifest]
            .into_iter()
            .filter_map(Result::err)
            .find(|e| e.code != 404)
            .map_or(Ok(()), Err)
    }
}

/// One for each of the service's exposes that is on a leased IP.
pub fn load_balancers(bid: &Bid, app: &App) -> Vec<Value> {
    let balancer = |expose: &Expose| {
        let protocol = expose.proto.to_lowercase();
        let name = format!("{}-ip-{}-{protocol}", app.name, expose.external_port());
        let mut labels = lease_labels(bid);
        labels["akash.network/service-target"] = json!("metal-lb");
        let port = json!({"name": name, "port": expose.external_port(), "targetPort": expose.port, "protocol": expose.proto});
        let selector = json!({"akash.network": "true", "akash.network/manifest-service": app.name});
        let shared = json!({"metallb.universe.tf/allow-shared-ip": bid.namespace()});
        json!({
            "metadata": {"name": name, "labels": labels, "annotations": shared},
            "spec": {"type": "LoadBalancer", "selector": selector, "ports": [port]},
        })
    };
    app.exposes.iter().filter(|expose| expose.on_leased_ip).map(balancer).collect()
}

fn lease_labels(bid: &Bid) -> Value {
    let mut labels = json!({"akash.network": "true", "akash.network/namespace": bid.namespace()});
    for (field, value) in bid.id().as_object().unwrap() {
        labels[format!("akash.network/lease.id.{field}")] =
            json!(value.to_string().trim_matches('"'));
    }
    labels
}

fn update_spec(old: &mut Value, new: &Value) {
    old["spec"] = new["spec"].clone();
}

fn update_labels(old: &mut Value, new: &Value) {
    let labels = old["metadata"]["labels"].as_object_mut().unwrap();
    labels.retain(|key, _| !key.starts_with("akash.network"));
    labels.extend(new["metadata"]["labels"].as_object().unwrap().clone());
}

fn update_workload(old: &mut Value, new: &Value) {
    update_labels(old, new);
    let (template, new) = (&mut old["spec"]["template"], &new["spec"]["template"]);
    template["metadata"]["labels"] = new["metadata"]["labels"].clone();
    template["spec"]["containers"] = new["spec"]["containers"].clone();
    // Its conflicts would be with the controller manager, and say nothing about the operator.
    old["metadata"]["resourceVersion"] = Value::Null;
}

/// A `nodePort` is carried over only where the rest of the entry is unchanged.
pub fn update_service(old: &mut Value, new: &Value) {
    update_labels(old, new);
    let carried = |port: &Value| {
        let same = |old: &&Value| {
            ["name", "port", "targetPort", "protocol"].iter().all(|f| old[f] == port[f])
        };
        items(&old["spec"]["ports"]).iter().find(same).unwrap_or(port).clone()
    };
    old["spec"]["ports"] = items(&new["spec"]["ports"]).iter().map(carried).collect();
}

/// The provider's chart installs the real one. Only its names and its lack of a status matter.
pub fn manifest_crd() -> Value {
    let schema = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    json!({
        "metadata": {"name": "manifests.akash.network"},
        "spec": {
            "group": "akash.network",
            "scope": "Namespaced",
            "names": {"kind": "Manifest", "plural": "manifests"},
            "versions": [{"name": "v2beta2", "served": true, "storage": true, "schema": {"openAPIV3Schema": schema}}],
        },
    })
}
