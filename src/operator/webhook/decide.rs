//! Answers a question in this process.

use tokio::time::timeout_at;

use super::{
    deadline::Deadline,
    pod,
    review::{Answer, Question},
    service,
};
use crate::operator::Operator;

/// Decides the question if this replica leads, and otherwise returns `None`. Also returns `None`
/// for a pod or a probe while the leader takes over or stops.
pub async fn as_leader(
    operator: &Operator,
    question: &Question,
    deadline: Deadline,
) -> Option<Answer> {
    let _permit = match question {
        Question::Pod(_) | Question::Probe => Some(operator.controller.begin_write()?),
        // A Service's admission writes nothing to the cluster, so it needs no permit, and the
        // leader answers even while it takes over or stops.
        Question::Service(_) | Question::Other(_) => {
            operator.cluster.leadership.term().map(|_| None)?
        }
    };
    Some(decide(operator, question, deadline).await)
}

pub async fn decide(operator: &Operator, question: &Question, deadline: Deadline) -> Answer {
    let by = deadline.decide_by;
    // Wait for the cache to sync, because until the initial lists are complete every port would
    // seem free.
    if timeout_at(by.into(), operator.cluster.until_synced()).await.is_err() {
        return Answer::Unchanged;
    }
    let controller = &operator.controller;
    match question {
        Question::Service(write) => service::admit_lease(controller, write, deadline).await,
        Question::Other(write) => service::admit_other(controller, write, deadline).await,
        Question::Pod(subject) => Answer::Pod(pod::admit(controller, subject, by).await),
        Question::Probe => Answer::Probe { by_leader: true },
    }
}
