//! Probes, metrics and the operator's view of itself. Not for tenants.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Operator;
use crate::{contract::resource::Phase, rules::audit::pool};

pub fn router(operator: Arc<Operator>) -> Router {
    Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .route("/state", get(state))
        .with_state(operator)
}

async fn ready(State(operator): State<Arc<Operator>>) -> (StatusCode, &'static str) {
    if operator.is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "starting, behind the cluster, or stopping\n")
    }
}

async fn metrics(State(operator): State<Arc<Operator>>) -> impl IntoResponse {
    let leads = operator.controller.is_acting();
    let lag = operator
        .cluster
        .leadership
        .chain()
        .map_or(0, |chain| chain.lag(Timestamp::now()).as_secs());
    let text = operator.metrics.encode(&operator.cluster.world(), leads, lag);
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

async fn state(State(operator): State<Arc<Operator>>) -> Json<Value> {
    let ready = operator.is_ready();
    let failing = operator.controller.failures();
    let chain = operator.cluster.leadership.chain().map(|chain| {
        json!({"height": chain.height, "lagSeconds": chain.lag(Timestamp::now()).as_secs(), "problem": chain.problem, "skipped": chain.skipped})
    });
    let world = operator.cluster.world();
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": ready,
        "leader": operator.controller.is_acting(),
        "range": world.ledger().range(),
        "clusterRange": world.ledger().cluster_range(),
        "refusedPorts": world.ledger().refused_ports(),
        "ports": BTreeMap::from(pool::counts(&pool::pool(&world))),
        "reservations": BTreeMap::from(Phase::ALL.map(|phase| (phase, world.in_phase(phase).count()))),
        "chain": chain,
        "failing": failing,
        "unreadable": world.unreadable(),
    }))
}
