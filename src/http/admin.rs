//! Probes and the operator's view of itself. Not for tenants.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use serde_json::{Value, json};

use crate::{operator::Operator, resource::Phase};

pub fn router(operator: Arc<Operator>) -> Router {
    Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .route("/state", get(state))
        .with_state(operator)
}

async fn ready(State(operator): State<Arc<Operator>>) -> (StatusCode, &'static str) {
    if operator.is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n")
    }
}

async fn state(State(operator): State<Arc<Operator>>) -> Json<Value> {
    let (ready, failing) = (operator.is_ready(), operator.controller.failures());
    let world = operator.cluster.world();
    let mut reservations = BTreeMap::<Phase, usize>::new();
    for reservation in world.leases().flat_map(|(_, lease)| &lease.reservations) {
        *reservations.entry(reservation.status.phase).or_default() += 1;
    }
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": ready,
        "range": world.ledger().range().to_string(),
        "free": world.ledger().free(),
        "reservations": reservations,
        "failing": failing,
        "unreadable": world.unreadable(),
    }))
}
