//! A real Kubernetes control plane on loopback, a stand-in provider, and the operator as a
//! process. The end-to-end tests, the demo and the benchmarks share it.
//!
//! It knows the product only from outside: by its binaries, its resource and its HTTP API.

// Each of its users needs a different part.
#![allow(dead_code, unused_imports)]

mod audit;
mod bid;
mod browser;
mod chart;
mod client;
mod comet;
mod hook;
mod host;
mod image;
mod kube;
mod lease_pods;
mod node;
mod operator;
mod plane;
mod pool;
mod process;
mod provider;
mod proxy;
mod relay;
mod running;
mod site;
mod table;
mod tunnel;

use std::time::{Duration, Instant};

pub use self::{
    audit::*, bid::*, browser::*, chart::*, client::*, hook::*, host::*, image::*, kube::*,
    lease_pods::*, node::*, operator::*, plane::*, pool::*, process::*, provider::*, proxy::*,
    relay::*, running::*, site::*, table::*, tunnel::*,
};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `probe` gives a value. Its last error is the message if it never does.
pub async fn until<T, F>(what: &str, probe: impl FnMut() -> F) -> T
where
    F: Future<Output = Result<T, String>>,
{
    until_within(PATIENCE, what, probe).await
}

/// As [`until`], for what may take longer.
pub async fn until_within<T, F>(patience: Duration, what: &str, mut probe: impl FnMut() -> F) -> T
where
    F: Future<Output = Result<T, String>>,
{
    let start = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(last) => {
                assert!(start.elapsed() < patience, "gave up waiting until {what}: {last}")
            }
        }
        let pause =
            (start.elapsed() / 5).clamp(Duration::from_millis(20), Duration::from_millis(200));
        tokio::time::sleep(pause).await;
    }
}

/// For [`until`]: `value` if it passes the test, or else its text.
pub fn when<T: std::fmt::Debug>(value: T, test: impl FnOnce(&T) -> bool) -> Result<T, String> {
    if test(&value) { Ok(value) } else { Err(format!("{value:?}")) }
}

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

/// The elements of a JSON array, or none.
pub fn items(array: &serde_json::Value) -> &[serde_json::Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

/// The number under `field` in each element of a JSON array that has one.
pub fn numbers(array: &serde_json::Value, field: &str) -> Vec<u16> {
    items(array).iter().filter_map(|item| item[field].as_u64()?.try_into().ok()).collect()
}

/// Waits until the clock is `seconds` past a timestamp of Kubernetes'.
pub async fn until_seconds_after(timestamp: &serde_json::Value, seconds: i64) {
    let then: jiff::Timestamp = timestamp.as_str().unwrap().parse().unwrap();
    let passed = |now: &jiff::Timestamp| now.as_second() >= then.as_second() + seconds;
    until("the time has come", || async { when(jiff::Timestamp::now(), passed) }).await;
}
