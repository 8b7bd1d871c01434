//! The admission webhook: one HTTPS route, for Services and for leases' pods.
//!
//! Every decision has a deadline that ends before the apiserver's timeout. The route's path is a
//! secret token, which the apiserver has from the webhook configuration, so a tenant's pod that
//! reaches the port is refused before its request body is read.
//!
//! [`review`] turns a request into a question, and [`forward`] gets the question to the leader.
//! [`decide`] passes the question to [`service`] or [`pod`], which refresh the cache and have
//! [`crate::rules::admit`] decide. [`patch`] turns the answer into a JSON patch.

pub mod certs;
mod deadline;
mod decide;
pub mod forward;
mod gaps;
mod patch;
mod pod;
mod review;
mod service;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    body::{HttpBody, to_bytes},
    extract::{Path, Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::map_response_with_state,
    response::Response,
    routing::post,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::SemaphorePermit;
use tracing::Instrument;

use self::{
    deadline::Deadline,
    review::{Answer, Question, Review},
};
use super::{Operator, server::Trust};
use crate::model::deadlines;

/// An update's review contains both the old and the new object, and the apiserver accepts objects
/// of up to 3 MiB.
pub const MAX_BODY: usize = 8 << 20;
/// Reviews above this size share a budget of [`MAX_BODY`] bytes, so that many large pods together
/// take no more memory than the largest single review.
const SMALL_BODY: usize = 64 << 10;

pub fn router(operator: Arc<Operator>) -> Router {
    Router::new()
        .route("/{token}", post(admit))
        .route("/{token}/leader", post(from_follower))
        .layer(map_response_with_state(operator.clone(), close_when_done))
        .with_state(operator)
}

/// Closes the connection while this replica drains, so that the apiserver reconnects to another
/// replica. Also closes a connection whose request lacked the token.
async fn close_when_done(
    State(operator): State<Arc<Operator>>,
    mut response: Response,
) -> Response {
    if operator.draining.is_cancelled() || response.status() == StatusCode::NOT_FOUND {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Checks the token and parses the body. Keep the permit for as long as the parsed body, because
/// the permit accounts for its memory.
async fn read<'a, T: DeserializeOwned>(
    operator: &'a Operator,
    token: &str,
    request: Request,
) -> Result<(T, SemaphorePermit<'a>), StatusCode> {
    if !operator.tls.is_token(token) {
        return Err(StatusCode::NOT_FOUND);
    }
    request.extensions().get().map(Trust::grant);
    let size = request.body().size_hint().upper().unwrap_or(u64::MAX).min(MAX_BODY as u64) as u32;
    let permits = if size as usize > SMALL_BODY { size } else { 0 };
    let permit = operator.large_reviews.acquire_many(permits).await;
    let permit = permit.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    let body =
        to_bytes(request.into_body(), MAX_BODY).await.map_err(|_| StatusCode::BAD_REQUEST)?;
    // The parser's message is not logged, because it could quote a tenant's `env`.
    let content = serde_json::from_slice(&body).map_err(|error| {
        tracing::warn!(column = error.column(), "cannot read an admission; it goes ahead");
        operator.metrics.admission_fallbacks.inc();
        StatusCode::BAD_REQUEST
    })?;
    Ok((content, permit))
}

/// The `timeout` query parameter, in which the apiserver or a follower says how long this replica
/// has to answer.
fn timeout_of(request: &Request) -> Option<Duration> {
    let mut pairs = request.uri().query()?.split('&');
    let time: jiff::SignedDuration =
        pairs.find_map(|pair| pair.strip_prefix("timeout="))?.parse().ok()?;
    Some(time.unsigned_abs().min(deadlines::IN_FLIGHT))
}

/// The span for every log line about a question, on the replica that is asked and on the leader.
fn span(question: &Question) -> tracing::Span {
    tracing::info_span!("admission", kind = question.kind(), lease = question.lease())
}

async fn admit(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Value>, StatusCode> {
    let began = Instant::now();
    let timeout = timeout_of(&request);
    let (review, _permit) = read(&operator, &token, request).await?;
    let review = Review::of(review).ok_or(StatusCode::BAD_REQUEST)?;
    let Some(question) = review.question(operator.fills_others) else {
        return Ok(Json(review.reply(&Answer::Unchanged)));
    };
    let timeout = timeout.unwrap_or(question.timeout());
    let answer = forward::answer(&operator, &question, began, timeout);
    let reply = review.reply(&answer.instrument(span(&question)).await);
    operator.metrics.admitted(question.kind(), began);
    Ok(Json(reply))
}

/// Answers a question that a follower has forwarded to this replica as the leader.
async fn from_follower(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Value>, StatusCode> {
    let began = Instant::now();
    let timeout = timeout_of(&request);
    let (question, _permit): (Question, _) = read(&operator, &token, request).await?;
    let time = timeout.ok_or(StatusCode::BAD_REQUEST)?;
    // The follower waits at least a fifth longer than the timeout that it sends.
    let deadline = Deadline { decide_by: began + time, caller_leaves: began + time * 6 / 5 };
    let answer = decide::as_leader(&operator, &question, deadline).instrument(span(&question));
    match answer.await {
        // An error makes the follower decide by itself, which is better than leaving the ports to
        // the apiserver.
        None | Some(Answer::Unchanged) => Err(StatusCode::SERVICE_UNAVAILABLE),
        Some(answer) => Ok(Json(json!(answer))),
    }
}
