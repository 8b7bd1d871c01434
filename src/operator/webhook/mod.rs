//! The admission webhook: one HTTPS route, for Services and for leases' pods.
//!
//! It always answers before the apiserver would give up. The route's path is a
//! secret that only the webhook configuration has, so a tenant's pod that reaches the port is
//! turned away before its request is read.
//!
//! [`review`] reads a request into a question. [`forward`] gets that to the leader, and [`decide`] to [`service`]
//! or [`pod`], which brings the facts up to date and has [`crate::rules::admit`] decide. [`patch`] writes the answer.

pub mod certs;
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
    body::to_bytes,
    extract::{Path, Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::map_response_with_state,
    response::Response,
    routing::post,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tracing::Instrument;

use self::review::{Answer, Question, Review};
use super::{Operator, server::Trust};
use crate::model::deadlines;

/// An update's review has the object twice, and the apiserver takes up to 3 MiB for one.
const MAX_BODY: usize = 8 << 20;

pub fn router(operator: Arc<Operator>) -> Router {
    Router::new()
        .route("/{token}", post(admit))
        .route("/{token}/leader", post(from_follower))
        .layer(map_response_with_state(operator.clone(), close_when_done))
        .with_state(operator)
}

/// Sends the apiserver to another replica while we drain, and keeps no connection that lacks the token.
async fn close_when_done(
    State(operator): State<Arc<Operator>>,
    mut response: Response,
) -> Response {
    if operator.draining.is_cancelled() || response.status() == StatusCode::NOT_FOUND {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

async fn read<T: DeserializeOwned>(
    operator: &Operator,
    token: &str,
    request: Request,
) -> Result<T, StatusCode> {
    if !operator.tls.is_token(token) {
        return Err(StatusCode::NOT_FOUND);
    }
    request.extensions().get().map(Trust::grant);
    let body =
        to_bytes(request.into_body(), MAX_BODY).await.map_err(|_| StatusCode::BAD_REQUEST)?;
    // The parser's own words could quote a tenant's `env`.
    serde_json::from_slice(&body).map_err(|error| {
        tracing::warn!(column = error.column(), "cannot read an admission; it goes ahead");
        operator.metrics.admission_fallbacks.inc();
        StatusCode::BAD_REQUEST
    })
}

/// How long the caller waits. The apiserver says so in the query, and so does a follower.
fn patience(request: &Request) -> Option<Duration> {
    let mut pairs = request.uri().query()?.split('&');
    let time: jiff::SignedDuration =
        pairs.find_map(|pair| pair.strip_prefix("timeout="))?.parse().ok()?;
    Some(time.unsigned_abs().min(deadlines::LANDING))
}

/// For all that is logged about a question, by the replica that is asked and by the leader.
fn span(question: &Question) -> tracing::Span {
    tracing::info_span!("admission", kind = question.kind(), lease = question.lease())
}

async fn admit(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Value>, StatusCode> {
    let (began, patience) = (Instant::now(), patience(&request));
    let review = read(&operator, &token, request).await?;
    let review = Review::of(review).ok_or(StatusCode::BAD_REQUEST)?;
    let Some(question) = review.question(operator.fills_others) else {
        return Ok(Json(review.reply(&Answer::Unchanged)));
    };
    let shares = deadlines::shares(patience.unwrap_or(question.timeout()));
    let answer = forward::answer(&operator, &question, began, shares);
    let reply = review.reply(&answer.instrument(span(&question)).await);
    operator.metrics.admitted(question.kind(), began);
    Ok(Json(reply))
}

/// A follower's question.
async fn from_follower(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Value>, StatusCode> {
    let (began, patience) = (Instant::now(), patience(&request));
    let question: Question = read(&operator, &token, request).await?;
    let by = began + patience.unwrap_or(deadlines::shares(question.timeout()).leader);
    let answer = decide::as_leader(&operator, &question, by);
    let answer = answer.instrument(span(&question)).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(Json(if patience.is_some() { json!(answer) } else { for_0_2_0(answer) }))
}

/// A follower of that release names no time, and can write ports only into a lease's Service.
fn for_0_2_0(answer: Answer) -> Value {
    match answer {
        Answer::Service(grant) => {
            let mut grant = json!(grant);
            grant["from_hold"] = json!([]);
            json!({"Service": grant})
        }
        Answer::Ports(_) | Answer::Denied(_) => json!(Answer::Unchanged),
        answer => json!(answer),
    }
}
