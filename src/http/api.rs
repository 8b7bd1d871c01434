//! The tenants' API. It answers with numbers only: nothing of a tenant's manifest.

use std::{pin::pin, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{Path, State, rejection::PathRejection},
    http::StatusCode,
    routing::get,
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::refusal::Refusal;
use crate::{
    akash::id::{self, IdError, OrderId},
    chain::Standing,
    cluster::{Cluster, world::World},
    follower::lookup::Lookup,
    reason::Reason,
    resource::{Phase, READY},
    rules::waiting::Limits,
};

/// How long a request waits for the leader to hold the ports of a bid that is new.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Api {
    pub cluster: Arc<Cluster>,
    /// These two are set when the chain is followed.
    pub lookup: Option<Lookup>,
    pub limits: Option<Limits>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Proposal {
    pub proposed_ports: Vec<u16>,
    pub state: Phase,
    pub expires_at: Option<Timestamp>,
}

pub fn router(api: Api) -> Router {
    let unknown = || async {
        let message = "The route is GET /bid-proposed-ports/{owner}/{dseq}/{gseq}/{oseq}.";
        Refusal::new(StatusCode::NOT_FOUND, Reason::NotFound, message)
    };
    Router::new()
        .route("/bid-proposed-ports/{owner}/{dseq}/{gseq}/{oseq}", get(proposed_ports))
        .route("/capacity", get(capacity))
        .fallback(unknown)
        .with_state(Arc::new(api))
}

async fn capacity(State(api): State<Arc<Api>>) -> Result<Json<Value>, Refusal> {
    api.require_sync()?;
    Ok(Json(json!({"available": api.cluster.world().capacity(api.limits)})))
}

type OrderPath = Result<Path<(String, String, String, String)>, PathRejection>;

async fn proposed_ports(
    State(api): State<Arc<Api>>,
    path: OrderPath,
) -> Result<Json<Proposal>, Refusal> {
    let order = order(path)?;
    api.require_sync()?;
    let mut known = know(&api.cluster.world(), &order);
    if matches!(known, Known::Nothing) {
        // The schema cannot check a checksum, so it matters only where no reservation is found.
        id::address(&order.owner).map_err(|error| Refusal::malformed("owner", error))?;
    }
    if let Some(lookup) = api.lookup.as_ref().filter(|_| !matches!(known, Known::Settled(_))) {
        // A tenant can lease a bid whose ports have expired.
        let asks = matches!(known, Known::Nothing | Known::Expired(_));
        let revived = asks
            && matches!(
                lookup.find(&order).await.map_err(Refusal::of_chain)?,
                Standing::Leased { .. }
            );
        known = api.settled(&order, revived).await;
    }
    match known {
        Known::Settled(answer) => answer.map(Json),
        Known::Expired(refusal) | Known::Unsettled(refusal) => Err(refusal),
        Known::Nothing => Err(Refusal::new(
            StatusCode::NOT_FOUND,
            Reason::NotFound,
            "No ports are reserved for this order.",
        )),
    }
}

impl Api {
    fn require_sync(&self) -> Result<(), Refusal> {
        let early =
            || Refusal::later(Reason::NotReady, "The operator is still reading the cluster.");
        self.cluster.is_synced().then_some(()).ok_or_else(early)
    }

    /// Gives the leader a moment to act on a reservation that was just made or `revived`.
    async fn settled(&self, order: &OrderId, revived: bool) -> Known {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let mut changed = pin!(self.cluster.changed.notified());
            changed.as_mut().enable();
            let known = match know(&self.cluster.world(), order) {
                Known::Expired(_) if revived => {
                    Known::Unsettled(not_yet(Reason::NotReady.as_str(), ""))
                }
                known => known,
            };
            if !matches!(known, Known::Unsettled(_))
                || tokio::time::timeout_at(deadline, changed).await.is_err()
            {
                return known;
            }
        }
    }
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

/// What memory says of an order.
enum Known {
    Nothing,
    Expired(Refusal),
    /// The leader is about to change it.
    Unsettled(Refusal),
    Settled(Result<Proposal, Refusal>),
}

fn not_yet(reason: &str, detail: &str) -> Refusal {
    Refusal::later(reason, format!("The ports are not reserved yet. {detail}").trim_end())
}

fn know(world: &World, order: &OrderId) -> Known {
    let Some((lease, reservation)) =
        world.order(order).and_then(|lease| Some((lease, lease.reservation()?)))
    else {
        return Known::Nothing;
    };
    let status = &reservation.status;
    let Some(ready) = status.condition(READY) else {
        return Known::Unsettled(not_yet(Reason::NotReady.as_str(), ""));
    };
    let is = |reason: Reason| ready.reason == reason.as_str();
    // A deployed lease's port is in neither place during its hand-over, and is still its own.
    let in_transit = |port| status.manifest_seen && !world.ledger().in_service(port);
    let is_ours = |port| lease.has(port) || in_transit(port) || is(Reason::Closing);
    let released =
        || Refusal::new(StatusCode::NOT_FOUND, &ready.reason, "The ports were released.");

    match status.phase {
        Phase::Released if is(Reason::BidExpired) || is(Reason::ManifestExpired) => {
            Known::Expired(released())
        }
        Phase::Released => Known::Settled(Err(released())),
        // Its message has the apiserver's words, which are the admin's business.
        _ if is(Reason::HoldFailed) => Known::Settled(Err(not_yet(&ready.reason, ""))),
        Phase::Pending if is(Reason::DuplicateBid) => Known::Unsettled(not_yet(&ready.reason, "")),
        Phase::Pending => Known::Settled(Err(not_yet(&ready.reason, &ready.message))),
        _ if !status.promised().all(is_ours) => Known::Unsettled(Refusal::later(
            Reason::PortNotHeld,
            "A port is being held again or replaced.",
        )),
        state => Known::Settled(Ok(Proposal {
            proposed_ports: status.promised().collect(),
            state,
            expires_at: status.expires_at,
        })),
    }
}
