//! A real CometBFT before the stand-in market, so that the RPC, its limits and its errors are not ours.

use std::{
    process::Command,
    sync::{Arc, LazyLock, Mutex},
    time::{Duration, Instant},
};

use axum::{Json, Router, extract::State, routing::post};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::{Process, Sandbox, free_port, node::Chain, script, serve};

pub struct Comet {
    pub port: u16,
    pub process: Process,
    _stop: oneshot::Sender<()>,
    _sandbox: Sandbox,
}

type Shared = Arc<Mutex<Chain>>;

impl Comet {
    /// The market is served from a thread of its own, as a test waits for each of its blocks.
    pub(super) async fn start(chain: Shared, first_height: u64) -> Self {
        static PROGRAM: LazyLock<String> = LazyLock::new(|| script("tools/cometbft", &[]));
        let ((tell, listens), (stop, stopped)) = (oneshot::channel(), oneshot::channel::<()>());
        let router = Router::new().route("/block", post(block)).route("/query", post(query));
        std::thread::spawn(move || {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async {
                let (port, _server) = serve(router.with_state(chain)).await;
                tell.send(port).unwrap();
                stopped.await.ok();
            });
        });
        let sandbox = Sandbox::new();
        let port = free_port();
        let mut command = Command::new(&*PROGRAM);
        command
            .arg(format!("http://127.0.0.1:{}", listens.await.unwrap()))
            .args([port.to_string(), first_height.to_string()]);
        Self {
            port,
            process: sandbox.spawn("cometbft", &mut command),
            _stop: stop,
            _sandbox: sandbox,
        }
    }

    pub(super) fn until_committed(&self, chain: &Shared, height: u64) {
        let began = Instant::now();
        while chain.lock().unwrap().awaited <= height {
            assert!(
                began.elapsed().as_secs() < 60,
                "no block {height}:\n{}",
                self.process.log_tail()
            );
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

/// CometBFT asks for a block when it has committed the one before.
async fn block(State(chain): State<Shared>, Json(height): Json<u64>) -> Json<Value> {
    chain.lock().unwrap().awaited = height;
    loop {
        if let Some((events, earliest)) = chain.lock().unwrap().block_at(height) {
            return Json(json!({"events": events, "earliest": earliest}));
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

async fn query(State(chain): State<Shared>, Json(query): Json<Value>) -> Json<Value> {
    let (mut result, takes) =
        chain.lock().unwrap().relayed(&query, query["height"].as_u64().unwrap());
    tokio::time::sleep(takes).await;
    Json(result["response"].take())
}
