//! The tenants' API. It answers from memory, with numbers only: nothing of a tenant's manifest.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State, rejection::PathRejection},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    akash::id::{self, IdError, OrderId},
    cluster::{Cluster, world::World},
    reason::Reason,
    resource::{Phase, READY},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Proposal {
    pub proposed_ports: Vec<u16>,
    pub state: Phase,
    pub expires_at: Option<Timestamp>,
}

#[derive(Debug, Serialize)]
struct Refusal {
    #[serde(skip)]
    status: StatusCode,
    reason: String,
    message: String,
}

impl Refusal {
    fn new(status: StatusCode, reason: impl ToString, message: impl Into<String>) -> Self {
        Self { status, reason: reason.to_string(), message: message.into() }
    }

    fn later(reason: impl ToString, message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason, message)
    }

    fn malformed(field: &str, error: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Reason::MalformedOrder, format!("{field} is {error}"))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let retry = (self.status == StatusCode::SERVICE_UNAVAILABLE)
            .then_some([(header::RETRY_AFTER, "1")]);
        (self.status, retry, Json(self)).into_response()
    }
}

pub fn router(cluster: Arc<Cluster>) -> Router {
    let unknown = || async {
        let message = "The route is GET /bid-proposed-ports/{owner}/{dseq}/{gseq}/{oseq}.";
        Refusal::new(StatusCode::NOT_FOUND, Reason::NotFound, message)
    };
    Router::new()
        .route("/bid-proposed-ports/{owner}/{dseq}/{gseq}/{oseq}", get(proposed_ports))
        .fallback(unknown)
        .with_state(cluster)
}

type OrderPath = Result<Path<(String, String, String, String)>, PathRejection>;

async fn proposed_ports(
    State(cluster): State<Arc<Cluster>>,
    path: OrderPath,
) -> Result<Json<Proposal>, Refusal> {
    let order = order(path)?;
    if !cluster.is_synced() {
        return Err(Refusal::later(Reason::NotReady, "The operator is still reading the cluster."));
    }
    let known = proposal(&cluster.world(), &order);
    known.map(|answer| answer.map(Json)).unwrap_or_else(|| {
        // The schema cannot check a checksum, so it matters only where no reservation is found.
        id::address(&order.owner).map_err(|error| Refusal::malformed("owner", error))?;
        Err(Refusal::new(
            StatusCode::NOT_FOUND,
            Reason::NotFound,
            "No ports are reserved for this order.",
        ))
    })
}

fn order(path: OrderPath) -> Result<OrderId, Refusal> {
    let Path((owner, dseq, gseq, oseq)) =
        path.map_err(|_| Refusal::malformed("the path", "not UTF-8"))?;
    if !id::looks_like_address(&owner) {
        return Err(Refusal::malformed("owner", IdError::Address));
    }
    Ok(OrderId {
        owner,
        dseq: id::sequence(&dseq).map_err(|error| Refusal::malformed("dseq", error))?,
        gseq: id::sequence(&gseq).map_err(|error| Refusal::malformed("gseq", error))?,
        oseq: id::sequence(&oseq).map_err(|error| Refusal::malformed("oseq", error))?,
    })
}

/// `None` if the order has no reservation.
fn proposal(world: &World, order: &OrderId) -> Option<Result<Proposal, Refusal>> {
    let lease = world.order(order)?;
    let status = &lease.reservation()?.status;
    let ready = status.condition(READY);
    let reason = ready.map_or(Reason::NotReady.as_str(), |ready| &ready.reason);
    let not_held =
        || Refusal::later(Reason::PortNotHeld, "A port is being held again or replaced.");
    // A deployed lease's port is in neither place during its hand-over, and is still its own.
    let in_transit = |port| status.manifest_seen && !world.ledger().in_service(port);
    let is_ours = |port| lease.has(port) || in_transit(port) || reason == Reason::Closing.as_str();

    Some(match status.phase {
        Phase::Released => {
            Err(Refusal::new(StatusCode::NOT_FOUND, reason, "The ports were released."))
        }
        Phase::Pending => Err(Refusal::later(reason, "The ports are not reserved yet.")),
        _ if reason == Reason::HoldFailed.as_str() || !status.promised().all(is_ours) => {
            Err(not_held())
        }
        state => Ok(Proposal {
            proposed_ports: status.promised().collect(),
            state,
            expires_at: status.expires_at,
        }),
    })
}
