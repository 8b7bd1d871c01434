//! The admission webhook: one HTTPS route, for Services and for leases' pods.
//!
//! It always allows, and always answers before the apiserver would give up. The route's path is a
//! secret that only the webhook configuration has, so a tenant's pod that reaches the port is
//! turned away before its request is read.

mod keys;
mod registration;
mod review;
pub mod tls;
pub mod upkeep;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::to_bytes,
    extract::{Path, Request, State},
    http::StatusCode,
    routing::post,
};
use axum_server::{accept::NoDelayAcceptor, tls_rustls::RustlsAcceptor};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::registration::Address;
use self::review::{Answer, Question, Review};
use crate::operator::Operator;

/// Two seconds short of the webhook configuration's timeout.
const DEADLINE: Duration = Duration::from_secs(8);
/// An update's review has the object twice, and the apiserver takes up to 3 MiB for one.
const MAX_BODY: usize = 8 << 20;

pub async fn serve(listener: std::net::TcpListener, operator: Arc<Operator>) -> anyhow::Result<()> {
    let acceptor =
        RustlsAcceptor::new(operator.tls.server_config()?).acceptor(NoDelayAcceptor::new());
    let router = Router::new().route("/{token}", post(admit)).with_state(operator);
    Ok(axum_server::from_tcp(listener)?
        .acceptor(acceptor)
        .serve(router.into_make_service())
        .await?)
}

async fn read<T: DeserializeOwned>(
    operator: &Operator,
    token: &str,
    request: Request,
) -> Result<T, StatusCode> {
    if !operator.tls.is_token(token) {
        return Err(StatusCode::NOT_FOUND);
    }
    let body =
        to_bytes(request.into_body(), MAX_BODY).await.map_err(|_| StatusCode::BAD_REQUEST)?;
    serde_json::from_slice(&body).map_err(|_| StatusCode::BAD_REQUEST)
}

async fn admit(
    State(operator): State<Arc<Operator>>,
    Path(token): Path<String>,
    request: Request,
) -> Result<Json<Value>, StatusCode> {
    let review: Review = read(&operator, &token, request).await?;
    let Some(question) = review.question() else {
        return Ok(Json(review.reply(&Answer::Unchanged)));
    };
    let answer = tokio::time::timeout(DEADLINE, decide(&operator, &question)).await;
    Ok(Json(
        review.reply(&answer.ok().flatten().unwrap_or_else(|| from_cache(&operator, &question))),
    ))
}

async fn decide(operator: &Operator, question: &Question) -> Option<Answer> {
    let controller = operator.is_ready().then_some(&operator.controller)?;
    Some(match question {
        Question::Service(write) => Answer::Service(controller.admit_service(write).await),
        Question::Pod(subject) => Answer::Pod(controller.admit_pod(subject).await),
        Question::Probe => Answer::Probe { by_leader: true },
        Question::Stranger(write) => {
            controller.admit_stranger(write.clone()).await;
            Answer::Unchanged
        }
    })
}

/// What is safe to say without the leader.
fn from_cache(operator: &Operator, question: &Question) -> Answer {
    tracing::warn!("an admission was answered without the leader's decision");
    match question {
        Question::Service(write) => Answer::Service(operator.controller.grant_from_cache(write)),
        Question::Pod(subject) => Answer::Pod(operator.controller.variables_from_cache(subject)),
        Question::Probe => Answer::Probe { by_leader: false },
        Question::Stranger(_) => Answer::Unchanged,
    }
}
