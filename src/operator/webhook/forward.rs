//! Gets an admission's question to the leader, which may be this replica. If no leader answers in
//! time, this replica decides the admission itself.
//!
//! A follower asks over TLS, trusting only the operator's own CA and showing the webhook's token.
//! The CA and the token are in the operator's Secret, so a tenant's pod can impersonate neither the
//! leader nor a follower.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout_at};

use super::{
    certs::tls::PEER_NAME,
    deadline::Deadline,
    decide::{as_leader, decide},
    review::{Answer, Question},
};
use crate::{model::deadlines, operator::Operator};

/// The HTTP client for the leader, with the address and CA bundle that it was built for.
#[derive(Default)]
pub struct Link(Mutex<Option<((SocketAddr, String), reqwest::Client)>>);

/// The leader's answer, or else our own.
pub async fn answer(
    operator: &Operator,
    question: &Question,
    began: Instant,
    timeout: Duration,
) -> Answer {
    let shares = deadlines::shares(timeout);
    let deadline = |share| Deadline { decide_by: began + share, caller_leaves: began + timeout };
    let ask_leader = async || {
        if let Some(answer) = as_leader(operator, question, deadline(shares.leader)).await {
            return Some(answer);
        }
        let forwarded = forward(operator, question, began + shares.leader, shares.reaching);
        timeout_at((began + shares.forwarding).into(), forwarded).await.ok()?
    };
    // If the Lease is free, as after a clean stop, wait longer, because a new leader is about to
    // take over, and only a leader knows of all replicas' admissions.
    let mut timeout = shares.reaching;
    loop {
        if let Some(answer) = ask_leader().await {
            return answer;
        }
        if operator.cluster.leadership.other_leader().is_none() {
            timeout = shares.hand_over;
        }
        if began.elapsed() >= timeout {
            break;
        }
        sleep(deadlines::RETRY).await;
    }
    let mut answer = decide(operator, question, deadline(shares.follower)).await;
    // Only a leader can promise more ports, so if some of the pod's ports are unknown, wait longer
    // for a leader.
    while matches!(&answer, Answer::Pod(variables) if !variables.complete)
        && began.elapsed() < shares.leader
    {
        sleep(deadlines::RETRY).await;
        if let Some(better) = ask_leader().await {
            return better;
        }
    }
    if let Answer::Probe { by_leader } = &mut answer {
        *by_leader = false;
    }
    tracing::warn!("no leader decided an admission, so this replica has");
    operator.metrics.admission_fallbacks.inc();
    answer
}

/// Forwards the question to the leader, with the deadline `by`. If that leader loses the Lease
/// meanwhile, waits only `grace` longer for the answer.
async fn forward(
    operator: &Operator,
    question: &Question,
    by: Instant,
    grace: Duration,
) -> Option<Answer> {
    let (leader, leader_status) = operator.cluster.leadership.other_leader()?;
    let address = leader_status.webhook?;
    let keys = operator.tls.keys()?;
    let client = operator.link.client(address, keys.bundle())?;
    let port = address.port();
    let left = (by - Instant::now()).as_millis();
    let url = format!("https://{PEER_NAME}:{port}/{}/leader?timeout={left}ms", keys.token);
    let asked = async {
        let reply = client.post(url).json(question).send().await.ok()?;
        reply.error_for_status().ok()?.json().await.ok()
    };
    // A leader that has resigned still answers within `grace`. A frozen leader never answers, so
    // stop waiting after `grace`.
    let replaced = async {
        operator.cluster.leadership.until_replaced(&leader).await;
        sleep(grace).await;
    };
    tokio::select! { biased; answer = asked => answer, () = replaced => None }
}

impl Link {
    fn client(&self, address: SocketAddr, bundle: String) -> Option<reqwest::Client> {
        let mut link = self.0.lock();
        let wanted = (address, bundle);
        if link.as_ref().is_none_or(|(made_for, _)| *made_for != wanted) {
            let roots = reqwest::Certificate::from_pem_bundle(wanted.1.as_bytes()).ok()?;
            let builder = reqwest::Client::builder()
                .no_proxy()
                .tls_certs_only(roots)
                .resolve(PEER_NAME, address);
            *link = Some((wanted, builder.connect_timeout(Duration::from_secs(1)).build().ok()?));
        }
        link.as_ref().map(|(_, client)| client.clone())
    }
}
