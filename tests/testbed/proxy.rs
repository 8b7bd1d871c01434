//! Stands between the operator and the real apiserver, to count its calls and to spoil some.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    serve::ListenerExt,
};
use futures::StreamExt;
use serde_json::{Value, json};
use tokio::{
    net::TcpListener,
    sync::{RwLock, RwLockWriteGuard, watch},
    task::JoinSet,
};

use super::{HOLDS, Kube, Site, kubeconfig};

#[derive(Clone, Debug)]
pub struct Call {
    pub method: String,
    pub path: String,
    pub query: String,
}

impl Call {
    pub fn is_watch(&self) -> bool {
        self.query.contains("watch=true")
    }

    pub fn is_dry_run(&self) -> bool {
        self.query.contains("dryRun")
    }

    /// The leader's renewal of its Lease, and what else goes on whatever happens.
    pub fn is_election(&self) -> bool {
        self.path.starts_with("/apis/coordination.k8s.io")
    }

    pub fn is_write(&self) -> bool {
        self.method != "GET" && !self.is_election() && !self.is_dry_run()
    }

    /// A write to a lease's own Service.
    pub fn is_repair(&self) -> bool {
        self.method == "PATCH" && self.path.contains("/services/") && !self.path.starts_with(HOLDS)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// Answers with this status. The apiserver never sees the call.
    Refuse(u16),
    /// Never answers. The apiserver never sees the call.
    Hang,
    /// The apiserver carries the call out, and the connection breaks before its reply.
    DropReply,
    /// The apiserver carries the call out, and its reply never comes.
    HangReply,
    /// The apiserver carries the call out, and its reply comes when the proxy is healed.
    DelayReply,
}

type Rule = Box<dyn FnMut(&Call) -> Fault + Send>;

struct Shared {
    upstream: Kube,
    rule: Mutex<Rule>,
    calls: Mutex<Vec<Call>>,
    /// Each change ends the watches that are open.
    cuts: watch::Sender<()>,
    /// How many calls hang.
    hung: watch::Sender<usize>,
    /// Watches whose path has this text deliver nothing.
    stalled: watch::Sender<Option<&'static str>>,
    /// Each repair reads it while the apiserver has the call.
    repairs: RwLock<()>,
    /// Each pod whose eviction was passed on, as it was just before.
    evicted: Mutex<Vec<Value>>,
}

pub struct Proxy {
    pub kubeconfig: PathBuf,
    shared: Arc<Shared>,
    _server: JoinSet<()>,
}

impl Proxy {
    pub async fn start(site: &Site) -> Self {
        Self::to(site, site.kube.clone()).await
    }

    pub async fn to(site: &Site, upstream: Kube) -> Self {
        let shared = Arc::new(Shared {
            upstream,
            rule: Mutex::new(Box::new(|_| Fault::None)),
            calls: Mutex::default(),
            cuts: watch::Sender::default(),
            hung: watch::Sender::default(),
            stalled: watch::Sender::default(),
            repairs: RwLock::default(),
            evicted: Mutex::default(),
        });
        let (port, server) = serve(Router::new().fallback(relay).with_state(shared.clone())).await;
        let config = kubeconfig(&json!({"server": format!("http://127.0.0.1:{port}")}), &json!({}));
        Self {
            kubeconfig: site.sandbox.write(&format!("proxy-{port}.kubeconfig"), config),
            shared,
            _server: server,
        }
    }

    pub fn spoil(&self, rule: impl FnMut(&Call) -> Fault + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
        self.shared.hung.send_replace(0);
    }

    pub fn heal(&self) {
        self.spoil(|_| Fault::None);
        self.stall_watches(None);
    }

    pub fn stall_watches(&self, with_path: Option<&'static str>) {
        self.shared.stalled.send_replace(with_path);
    }

    pub fn cut_watches(&self) {
        self.shared.cuts.send_replace(());
    }

    pub async fn until_a_call_hangs(&self) {
        self.shared.hung.subscribe().wait_for(|hung| *hung > 0).await.unwrap();
    }

    /// Waits for the repairs that the apiserver has, and keeps new ones from it until the guard is
    /// dropped. One whose caller has hung up by then is never sent.
    pub async fn keep_repairs_back(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.repairs.write().await
    }

    /// The pods of one namespace that were evicted since this was last asked.
    pub fn take_evicted(&self, namespace: &str) -> Vec<Value> {
        let mut evicted = self.shared.evicted.lock().unwrap();
        evicted.extract_if(.., |pod| pod["metadata"]["namespace"] == namespace).collect()
    }

    /// The calls since this was last asked.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.shared.calls.lock().unwrap())
    }
}

/// Serves plain HTTP on loopback until the set is dropped.
pub async fn serve(router: Router) -> (u16, JoinSet<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let mut server = JoinSet::new();
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    server.spawn(async move { axum::serve(listener, router).await.unwrap() });
    (port, server)
}

fn broken_connection() -> Response {
    Body::from_stream(futures::stream::iter([Err::<&[u8], _>("broken on purpose")])).into_response()
}

async fn relay(State(shared): State<Arc<Shared>>, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    let path = head.uri.path().to_owned();
    let query = head.uri.query().unwrap_or_default().to_owned();
    let call = Call { method: head.method.to_string(), path, query };
    let fault = shared.rule.lock().unwrap()(&call);
    shared.calls.lock().unwrap().push(call.clone());
    let hang = async || {
        shared.hung.send_modify(|hung| *hung += 1);
        std::future::pending::<Response>().await
    };
    match fault {
        Fault::Hang => return hang().await,
        Fault::Refuse(code) => {
            let status =
                json!({"kind": "Status", "status": "Failure", "code": code, "message": "spoiled"});
            if code == 410 && call.is_watch() {
                return format!("{}\n", format_args!(r#"{{"type":"ERROR","object":{status}}}"#))
                    .into_response();
            }
            return (StatusCode::from_u16(code).unwrap(), Json(status)).into_response();
        }
        _ => {}
    }
    head.headers.remove("host");
    let Ok(body) = to_bytes(body, usize::MAX).await else { return broken_connection() };
    if let Some(pod_path) = call.path.strip_suffix("/eviction") {
        let pod = shared.upstream.get(pod_path).await;
        shared.evicted.lock().unwrap().extend(pod);
    }
    let under_way = if call.is_repair() { Some(shared.repairs.read().await) } else { None };
    let reply = shared.upstream.0.send(Request::from_parts(head, body.to_vec().into())).await;
    drop(under_way);
    let (head, body) = match (fault, reply) {
        (Fault::HangReply, _) => return hang().await,
        (Fault::None, Ok(reply)) => reply.into_parts(),
        (Fault::DelayReply, Ok(reply)) => {
            shared.hung.send_modify(|hung| *hung += 1);
            shared.hung.subscribe().wait_for(|hung| *hung == 0).await.ok();
            reply.into_parts()
        }
        _ => return broken_connection(),
    };
    if !call.is_watch() || call.is_election() {
        return Response::from_parts(head, Body::new(body));
    }
    let mut cuts = shared.cuts.subscribe();
    let chunks = Body::new(body).into_data_stream().then(move |chunk| {
        let mut stalled = shared.stalled.subscribe();
        let path = call.path.clone();
        async move {
            stalled.wait_for(|text| !text.is_some_and(|text| path.contains(text))).await.ok();
            chunk
        }
    });
    Response::from_parts(
        head,
        Body::from_stream(chunks.take_until(async move { cuts.changed().await })),
    )
}
