//! Finds the ports that the apiserver has leaked, before a deploy needs them.
//!
//! An apiserver that is killed in a write leaves ports marked as taken for up to 9 minutes, with no
//! Service to show for them. An admission's own dry run finds those too, but not in a burst, where
//! it queues for longer than the admission may wait.

use std::time::{Duration, Instant};

use axum::http::Request;
use backon::{ConstantBuilder, Retryable};
use jiff::Timestamp;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    Cluster,
    error::{Error, call},
    probe::ask_about,
};

/// The pause between dry runs of unverified and refused ports, if few are refused. The pause is short
/// because most refused ports are not leaked: the apiserver was still freeing them.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Each refused port costs a call, so many of them are tried less often.
const PAUSE_PER_PORT: Duration = Duration::from_millis(100);
/// Long, because no write waits for these dry runs.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Runs for ever. `first_search` is set once all unused ports have been tried.
pub async fn track(cluster: &Cluster, first_search: &CancellationToken) {
    let mut listed = cluster.services_listed.subscribe();
    loop {
        listed.wait_for(|is_listed| *is_listed).await.ok();
        let search = async {
            until_apiserver_is_ready(cluster).await;
            let unused = cluster.world().ledger().without_a_service();
            try_ports(cluster, &unused).await;
            first_search.cancel();
            keep_trying_due_ports(cluster).await;
        };
        // Start again after each list, and stop as soon as the watch breaks. The apiserver may then
        // be restarting, and its answers mean nothing until it is ready.
        tokio::select! {
            biased;
            _ = listed.changed() => {}
            () = search => {}
        }
    }
}

/// Runs for ever, because a leak need not break our watch: the write may have gone through another
/// apiserver.
async fn keep_trying_due_ports(cluster: &Cluster) {
    loop {
        let count = cluster.world().ledger().refused_ports().len();
        sleep(RETRY_PAUSE.max(PAUSE_PER_PORT * u32::try_from(count).unwrap_or(0))).await;
        let due = cluster.world().ledger().due_for_a_dry_run(Timestamp::now());
        try_ports(cluster, &due).await;
    }
}

async fn try_ports(cluster: &Cluster, ports: &[u16]) {
    let answers = ask_about(cluster, ports, TIMEOUT, Instant::now() + TIMEOUT).await;
    if !answers.refused.is_empty() {
        tracing::debug!(ports = ?answers.refused, "the apiserver refuses ports that seem free");
    }
    // A port with no answer must not stay refused, because dry runs may be forbidden for good.
    cluster.edit(|world| world.forget_refusals(&answers.unanswered));
}

/// Waits for `/readyz`, because until then an apiserver has not loaded its table of ports, and
/// accepts any port in a dry run.
async fn until_apiserver_is_ready(cluster: &Cluster) {
    let ask = async || {
        let request = Request::get("/readyz").body(Vec::new()).map_err(kube::Error::HttpError)?;
        call(cluster.client.request_text(request)).await
    };
    let pauses = ConstantBuilder::new().with_delay(Duration::from_millis(200)).without_max_times();
    timeout(TIMEOUT, ask.retry(pauses).when(Error::may_pass)).await.ok();
}
