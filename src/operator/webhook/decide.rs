//! Answers a question in this process.

use std::time::Instant;

use tokio::time::timeout_at;

use super::{
    pod,
    review::{Answer, Question},
    service,
};
use crate::{operator::Operator, rules::admit::service::Admitted};

/// `None` unless this process leads.
pub async fn as_leader(operator: &Operator, question: &Question, by: Instant) -> Option<Answer> {
    let _permit = match question {
        Question::Pod(_) | Question::Probe => Some(operator.controller.begin_write()?),
        // These need no write, so they go on while it takes over and while it stops.
        Question::Service(_) | Question::Other(_) => {
            operator.cluster.leadership.term().map(|_| None)?
        }
    };
    Some(decide(operator, question, by).await)
}

pub async fn decide(operator: &Operator, question: &Question, by: Instant) -> Answer {
    // Before the first lists, every port would seem free.
    if timeout_at(by.into(), operator.cluster.until_synced()).await.is_err() {
        return Answer::Unchanged;
    }
    let controller = &operator.controller;
    let admitted = match question {
        Question::Service(write) => service::admit_lease(controller, write, by).await,
        Question::Other(write) => service::admit_other(controller, write, by).await,
        Question::Pod(subject) => return Answer::Pod(pod::admit(controller, subject, by).await),
        Question::Probe => return Answer::Probe { by_leader: true },
    };
    match admitted {
        Ok(Admitted { grant: Some(grant), .. }) => Answer::Service(grant),
        Ok(Admitted { grant: None, ports, .. }) => Answer::Ports(ports),
        Err(denial) => {
            tracing::warn!(%denial, "refused a write of a Service");
            Answer::Denied(denial)
        }
    }
}
