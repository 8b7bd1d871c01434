//! Answering tenants, and getting ready to.

use std::time::Duration;

use futures::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    measure::{Figure, RATE, Samples, Target, until_quiet},
    testbed::*,
};

const CONNECTIONS: usize = 16;
const EACH: usize = 1000;

/// Sends one request after another on one connection. Each reply must be a 200 that comes whole.
async fn client(port: u16, requests: impl Iterator<Item = &String>) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let mut reply = [0; 1024];
    for request in requests {
        stream.write_all(request.as_bytes()).await.unwrap();
        let length = stream.read(&mut reply).await.unwrap();
        assert!(
            reply[..length].starts_with(b"HTTP/1.1 200"),
            "{}",
            String::from_utf8_lossy(&reply[..length])
        );
    }
}

/// The baseline is `/healthz`: the same server in the same process, with a constant reply.
pub async fn queries(operator: &Operator, bids: usize) -> Figure {
    let request = |path: String| format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n");
    let orders = (0..bids)
        .map(|n| request(format!("/bid-proposed-ports/{}", Bid::new(n as u64).order())))
        .collect();
    let loads: [(u16, Vec<_>); 2] =
        [(operator.launch.api, orders), (operator.launch.admin, vec![request("/healthz".into())])];
    let mut samples = [Samples::default(), Samples::default()];
    until_quiet().await;
    for _ in 0..25 {
        for ((port, requests), samples) in loads.iter().zip(&mut samples) {
            let clients = (0..CONNECTIONS)
                .map(|n| client(*port, requests.iter().cycle().skip(n * 163).take(EACH)));
            samples.time(join_all(clients)).await;
        }
    }
    let [ours, baseline] =
        samples.map(|samples| (CONNECTIONS * EACH) as f64 * 1000.0 / samples.percentile(50));
    Figure::new("Tenants' queries", RATE, ours, Some(baseline), Target::AtLeast(0.6))
}

/// The baseline fetches the lists all at once, each in one piece, and does not parse them.
pub async fn start(site: &Site, launch: &Launch) -> Figure {
    let pods = "/api/v1/pods?labelSelector=akash.network/manifest-service";
    let list =
        |path| site.kube.0.request_text(axum::http::Request::get(path).body(Vec::new()).unwrap());
    let mut ours = Samples::default();
    let mut baseline = Samples::default();
    let ready = format!("http://127.0.0.1:{}/readyz", launch.admin);
    for _ in 0..5 {
        until_quiet().await;
        let start = async {
            let operator = launch.spawn(site);
            while http_get(&ready).await.status != 200 {
                assert!(operator.process.exit_status().is_none());
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            operator
        };
        ours.time(start).await;
        until_quiet().await;
        let lists = baseline
            .time(join_all(
                [RESERVATIONS, "/api/v1/services", MANIFESTS, NAMESPACES, pods].map(list),
            ))
            .await;
        assert!(lists.iter().all(Result::is_ok));
    }
    ours.median_against(&baseline, "From start to ready", 3.0)
}
