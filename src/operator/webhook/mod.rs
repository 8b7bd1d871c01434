//! The admission webhook: one HTTPS route, for Services and for leases' pods.
//!
//! It always allows, and always answers before the apiserver would give up. The route's path is a
//! secret that only the webhook configuration has, so a tenant's pod that reaches the port is
//! turned away before its request is read.

mod keys;
mod patch;
mod registration;
mod review;
mod route;
pub mod tls;
pub mod upkeep;

use std::{sync::Arc, time::Instant};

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
use serde_json::Value;
use tracing::Instrument;

use self::review::{Answer, Review};
pub use self::{registration::Address, route::Link};
use crate::operator::{Operator, server::Trust};

/// An update's review has the object twice, and the apiserver takes up to 3 MiB for one.
const MAX_BODY: usize = 8 << 20;

pub fn router(operator: Arc<Operator>) -> Router {
    Router::new()
        .route("/{token}", post(admit))
        .route("/{token}/leader", post(decide))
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

async fn admit(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Value>, StatusCode> {
    let began = Instant::now();
    let review = read(&operator, &token, request).await?;
    let review = Review::of(review).ok_or(StatusCode::BAD_REQUEST)?;
    let Some(question) = review.question() else {
        return Ok(Json(review.reply(&Answer::Unchanged)));
    };
    let answer = route::answer(&operator, &question).instrument(route::span(&question)).await;
    let reply = review.reply(&answer);
    operator.metrics.admitted(question.kind(), began);
    Ok(Json(reply))
}

/// A follower's question.
async fn decide(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Answer>, StatusCode> {
    let question = read(&operator, &token, request).await?;
    route::decide(&operator, &question, route::answer_by(&operator, &question))
        .instrument(route::span(&question))
        .await
        .map(Json)
        .ok_or(StatusCode::SERVICE_UNAVAILABLE)
}
