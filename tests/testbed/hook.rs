//! Somebody else's admission webhook, which changes nothing unless it is given a patch.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use axum::{Json, Router, routing::post, serve::Listener};
use futures::future::BoxFuture;
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Barrier, Notify},
    task::JoinSet,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{Site, WEBHOOKS, until, when};

type Verdict = Box<dyn FnMut(&Value) -> BoxFuture<'static, bool> + Send>;

pub struct Hook {
    pub client_config: Value,
    verdict: Arc<Mutex<Verdict>>,
    /// The name of an object, and its patch in base64.
    patch: Arc<OnceLock<(&'static str, String)>>,
    _server: JoinSet<()>,
}

impl Hook {
    /// It allows everything, and is not registered.
    pub async fn serve() -> Self {
        let verdict: Arc<Mutex<Verdict>> =
            Arc::new(Mutex::new(Box::new(|_| Box::pin(async { true }))));
        let patch = Arc::new(OnceLock::<(&str, String)>::new());
        let shared = verdict.clone();
        let shared_patch = patch.clone();
        let handler = move |Json(review): Json<Value>| async move {
            let verdict = shared.lock().unwrap()(&review["request"]);
            let mut response = json!({"uid": review["request"]["uid"], "allowed": verdict.await});
            if let Some((name, patch)) = shared_patch.get()
                && review["request"]["name"] == *name
            {
                (response["patchType"], response["patch"]) = (json!("JSONPatch"), json!(patch));
            }
            Json(
                json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}),
            )
        };
        let (port, certificate, server) = serve_tls(Router::new().route("/", post(handler))).await;
        let client_config = json!({
            "url": format!("https://127.0.0.1:{port}/"),
            "caBundle": data_encoding::BASE64.encode(certificate.as_bytes()),
        });
        Self { client_config, verdict, patch, _server: server }
    }

    /// One that is called once for each write that the operator's webhooks see, after all of them.
    pub async fn after_ours(site: &Site) -> Self {
        Self::named(site, "zzzz-other").await
    }

    /// The same calls, in a configuration of this name. Those run in the order of their names.
    pub async fn named(site: &Site, name: &str) -> Self {
        let hook = Self::serve().await;
        let entry = |resource: &str, operations: &[&str]| {
            json!({
                "name": format!("{resource}.example.com"),
                "clientConfig": hook.client_config,
                "admissionReviewVersions": ["v1"],
                "failurePolicy": "Ignore",
                "sideEffects": "NoneOnDryRun",
                "timeoutSeconds": 30,
                "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "resources": [resource], "operations": operations}],
            })
        };
        let mut services = entry("services", &["CREATE", "UPDATE"]);
        services["namespaceSelector"] = json!({"matchExpressions": [
            {"key": "kubernetes.io/metadata.name", "operator": "NotIn", "values": ["akash-port-holds"]},
        ]});
        // An update of the metadata alone takes no port, so no webhook is expected to answer it.
        let changes_spec_or_is_stale = "oldObject == null || object.spec != oldObject.spec || \
            object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion";
        services["matchConditions"] = json!([
            {"name": "has-node-ports", "expression": "object.spec.type in ['NodePort', 'LoadBalancer']"},
            {"name": "changes-spec-or-is-stale", "expression": changes_spec_or_is_stale},
        ]);
        let has_label = |key| json!({"matchExpressions": [{"key": key, "operator": "Exists"}]});
        let mut pods = entry("pods", &["CREATE"]);
        pods["namespaceSelector"] = has_label("akash.network/lease.id.owner");
        pods["objectSelector"] = has_label("akash.network/manifest-service");
        let configuration = json!({"metadata": {"name": name}, "webhooks": [services, pods]});
        site.kube.post(WEBHOOKS, &configuration).await.unwrap();

        hook.judge(|_| async { false });
        until("the other webhook is called", || async {
            when(site.webhook_answers().await, |answers| !answers)
        })
        .await;
        hook.judge(|_| async { true });
        hook
    }

    /// Keeps each write of the object `name` waiting, and tells when one has come.
    pub fn delay(&self, name: &'static str, by: Duration) -> Arc<Notify> {
        let arrived = Arc::new(Notify::new());
        let signal = arrived.clone();
        self.judge(move |request| {
            let wait = (request["name"] == name).then(|| signal.notify_one()).map(|()| by);
            async move {
                tokio::time::sleep(wait.unwrap_or_default()).await;
                true
            }
        });
        arrived
    }

    /// Each write of the object `name` waits at the returned barrier twice: once to show that the
    /// write has come, and once to be let go.
    pub fn hold(&self, name: &str) -> Arc<Barrier> {
        let gate = Arc::new(Barrier::new(2));
        let shared = gate.clone();
        let name = name.to_owned();
        self.judge(move |request| {
            let gate = (request["name"] == name).then(|| shared.clone());
            async move {
                if let Some(gate) = gate {
                    gate.wait().await;
                    gate.wait().await;
                }
                true
            }
        });
        gate
    }

    /// Answers each write of the object `name` with this JSON patch.
    pub fn patch(&self, name: &'static str, operations: &Value) {
        let encoded = data_encoding::BASE64.encode(operations.to_string().as_bytes());
        self.patch.set((name, encoded)).unwrap();
    }

    /// `verdict` is given each request, and says whether to allow it.
    pub fn judge<F>(&self, mut verdict: impl FnMut(&Value) -> F + Send + 'static)
    where
        F: Future<Output = bool> + Send + 'static,
    {
        *self.verdict.lock().unwrap() = Box::new(move |request| Box::pin(verdict(request)));
    }
}

/// Serves HTTPS on loopback until the set is dropped. Returns the port, and the certificate as PEM.
pub async fn serve_tls(router: Router) -> (u16, String, JoinSet<()>) {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let certificate = identity.cert.pem();
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let tls = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.into()], identity.signing_key.into())
        .unwrap();
    let listener = Tls(TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(tls).into());
    let port = listener.local_addr().unwrap().port();
    let mut server = JoinSet::new();
    server.spawn(async move { axum::serve(listener, router).await.unwrap() });
    (port, certificate, server)
}

struct Tls(TcpListener, TlsAcceptor);

impl Listener for Tls {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (stream, peer) = Listener::accept(&mut self.0).await;
            stream.set_nodelay(true).ok();
            if let Ok(stream) = self.1.accept(stream).await {
                return (stream, peer);
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
