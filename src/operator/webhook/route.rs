//! Gets an admission's question to the leader, which may be this process.
//!
//! A follower asks over TLS, trusting only the operator's own CA and showing the webhook's token.
//! Both are in the operator's Secret, so a tenant's pod can be neither end of that channel.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use backon::{ConstantBuilder, Retryable};
use parking_lot::Mutex;
use tokio::time::{timeout, timeout_at};

use super::{
    review::{Answer, Question},
    tls::PEER_NAME,
};
use crate::{operator::Operator, rules::hand_over::deadlines};

/// For a question that memory can answer too.
const GLANCE: Duration = Duration::from_secs(1);
const STRANGERS_TRIES: u32 = 3;

/// The connection to the leader, and what it was made for.
#[derive(Default)]
pub struct Link(Mutex<Option<((SocketAddr, String), reqwest::Client)>>);

/// When the leader must have answered a question that is asked now.
pub fn answer_by(operator: &Operator, question: &Question) -> Instant {
    Instant::now() + deadlines::admission(operator.cluster.leadership.trip() * question.trips())
}

/// For all that is logged about a question, by the replica that is asked and by the leader.
pub fn span(question: &Question) -> tracing::Span {
    tracing::info_span!("admission", kind = question.kind(), lease = question.lease())
}

/// The leader's answer, or else what memory allows.
pub async fn answer(operator: &Operator, question: &Question) -> Answer {
    let by = answer_by(operator, question);
    let asked = timeout_at((by + deadlines::FORWARDING).into(), ask_leader(operator, question, by));
    if let Ok(Some(answer)) = asked.await {
        return answer;
    }
    tracing::warn!("no leader decided an admission; it goes ahead");
    operator.metrics.admission_fallbacks.inc();
    from_cache(operator, question)
}

/// The leader may be this process, another, or for a moment none.
async fn ask_leader(operator: &Operator, question: &Question, by: Instant) -> Option<Answer> {
    let attempt = || async {
        if let Some(answer) = decide(operator, question, by).await {
            return Ok(answer);
        }
        let (patience, most_tries) = effort(&from_cache(operator, question));
        timeout(patience, forward(operator, question)).await.ok().flatten().ok_or(most_tries)
    };
    let mut tries = 0;
    let pauses = ConstantBuilder::new().with_delay(deadlines::RETRY).without_max_times();
    let is_worth_another = |most_tries: &u32| {
        tries += 1;
        tries < *most_tries
    };
    attempt.retry(pauses).when(is_worth_another).await.ok()
}

/// How long and how often to try for the leader, given what could be said without it.
fn effort(fallback: &Answer) -> (Duration, u32) {
    let until_the_next_leader = (deadlines::WEBHOOK, u32::MAX);
    match fallback {
        Answer::Service(grant) if grant.leaves_a_choice() => until_the_next_leader,
        Answer::Pod(variables) if !variables.complete => until_the_next_leader,
        // A stranger needs a leader only if one lives. One broken connection does not let it through.
        Answer::Unchanged => (deadlines::WEBHOOK, STRANGERS_TRIES),
        _ => (GLANCE, 1),
    }
}

/// `None` unless this process leads.
pub async fn decide(operator: &Operator, question: &Question, by: Instant) -> Option<Answer> {
    let controller = &operator.controller;
    match question {
        // The fence stands for as long as the Lease is ours: before we act, and while we step down.
        Question::Stranger(write) => {
            operator.cluster.leadership.term()?;
            controller.admit_stranger(write.clone(), by).await;
            Some(Answer::Unchanged)
        }
        Question::Service(write) => {
            let _admitting = controller.begin_admission()?;
            Some(Answer::Service(controller.admit_service(write, by).await))
        }
        Question::Pod(subject) => {
            let _admitting = controller.begin_admission()?;
            Some(Answer::Pod(controller.admit_pod(subject, by).await))
        }
        Question::Probe => controller.begin_admission().map(|_| Answer::Probe { by_leader: true }),
    }
}

async fn forward(operator: &Operator, question: &Question) -> Option<Answer> {
    let (leader, bulletin) = operator.cluster.leadership.other_leader()?;
    let (address, keys) = (bulletin.webhook?, operator.tls.keys()?);
    let client = operator.link.client(address, keys.bundle())?;
    let url = format!("https://{PEER_NAME}:{}/{}/leader", address.port(), keys.token);
    let asked = async {
        client
            .post(url)
            .json(question)
            .send()
            .await
            .ok()?
            .error_for_status()
            .ok()?
            .json()
            .await
            .ok()
    };
    // A leader that is frozen never answers, and its successor can.
    tokio::select! { biased; answer = asked => answer, () = operator.cluster.leadership.until_replaced(&leader) => None }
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

/// What is safe to say without the leader.
fn from_cache(operator: &Operator, question: &Question) -> Answer {
    match question {
        Question::Service(write) => Answer::Service(operator.controller.grant_from_cache(write)),
        Question::Pod(subject) => Answer::Pod(operator.controller.variables_from_cache(subject)),
        Question::Probe => Answer::Probe { by_leader: false },
        Question::Stranger(_) => Answer::Unchanged,
    }
}
