//! Gets an admission's question to the leader, which may be this process, or else decides it here.
//!
//! A follower asks over TLS, trusting only the operator's own CA and showing the webhook's token.
//! Both are in the operator's Secret, so a tenant's pod can be neither end of that channel.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout_at};

use super::{
    certs::tls::PEER_NAME,
    decide::{as_leader, decide},
    review::{Answer, Question},
};
use crate::{
    model::deadlines::{self, Shares},
    operator::Operator,
};

/// The connection to the leader, and what it was made for.
#[derive(Default)]
pub struct Link(Mutex<Option<((SocketAddr, String), reqwest::Client)>>);

/// The leader's answer, or else our own.
pub async fn answer(
    operator: &Operator,
    question: &Question,
    began: Instant,
    shares: Shares,
) -> Answer {
    let is_old = operator.cluster.leadership.is_led_by_0_2_0();
    // A leader of 0.2.0 takes its time, and only it can free the promised ports.
    let patience = if is_old { shares.follower } else { shares.forwarding };
    let ask = async |by| match as_leader(operator, question, by).await {
        Some(answer) => Some(answer),
        None => {
            timeout_at((began + patience).into(), forward(operator, question, by)).await.ok()?
        }
    };
    if let Some(answer) = ask(began + shares.leader).await {
        return answer;
    }
    let mut answer = decide(operator, question, began + shares.follower).await;
    // Only a leader can promise a pod more ports, and after a clean stop there soon is one.
    while matches!(&answer, Answer::Pod(variables) if !variables.complete)
        && began.elapsed() < shares.leader
    {
        sleep(deadlines::RETRY).await;
        if let Some(better) = ask(began + shares.forwarding).await {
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

/// The leader is told when it must have decided.
async fn forward(operator: &Operator, question: &Question, by: Instant) -> Option<Answer> {
    let (leader, bulletin) = operator.cluster.leadership.other_leader()?;
    let (address, keys) = (bulletin.webhook?, operator.tls.keys()?);
    let client = operator.link.client(address, keys.bundle())?;
    let (port, left) = (address.port(), (by - Instant::now()).as_millis());
    let url = format!("https://{PEER_NAME}:{port}/{}/leader?timeout={left}ms", keys.token);
    let asked = async {
        let reply = client.post(url).json(question).send().await.ok()?;
        reply.error_for_status().ok()?.json().await.ok()
    };
    // A leader that has resigned still answers, and one that is frozen is waited for no longer.
    let replaced = async {
        operator.cluster.leadership.until_replaced(&leader).await;
        sleep(deadlines::DRY_RUN).await;
    };
    tokio::select! { biased; answer = asked => answer, () = replaced => None }
}

impl Link {
    fn client(&self, address: SocketAddr, bundle: String) -> Option<reqwest::Client> {
        let (mut link, wanted) = (self.0.lock(), (address, bundle));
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
