//! The tenants' API. It answers with numbers only: nothing of a tenant's manifest.

mod auth;
mod cors;
mod known;
mod refusal;

use std::{array::from_fn, pin::pin, sync::Arc, time::Duration};

use axum::{
    Router,
    body::HttpBody,
    extract::{Request, State},
    http::{Method, StatusCode, header},
    response::Response,
    routing::get,
};
use percent_encoding::percent_decode_str;
use serde_json::json;
use tokio::sync::Semaphore;

use self::{
    auth::require_owner,
    cors::AnyOrigin,
    known::{Known, know, not_yet},
    refusal::Refusal,
};
use super::chain_sync::lookup::Lookup;
use crate::{
    akash::{
        id::{self, IdError, OrderId},
        market::Standing,
    },
    cluster::Cluster,
    contract::{
        proposal::{About, Proposal},
        reason::Reason,
    },
    rules::facts::Limits,
};

/// How long a request waits for the leader to hold the ports of a bid that is new.
const PATIENCE: Duration = Duration::from_secs(5);

/// How many requests may wait at once, for the chain or for the leader.
pub const MAX_WAITING: usize = 256;

const ORDERS: &str = "/bid-proposed-ports/";

pub struct Api {
    pub cluster: Arc<Cluster>,
    /// These two are set when the chain is followed.
    pub lookup: Option<Lookup>,
    pub limits: Option<Limits>,
    pub owner_only: bool,
    pub host: Option<String>,
    pub passthrough: bool,
    pub waiting: Semaphore,
}

pub fn router(api: Api) -> Router {
    let other_method = |method: Method| async move {
        match method {
            Method::OPTIONS => Ok(cors::preflight()),
            _ => Err(Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                Reason::BadRequest,
                "The API takes only GET.",
            )),
        }
    };
    let document = || async {
        AnyOrigin(([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json")))
    };
    Router::new()
        // The router decodes and copies each parameter, so the order is one, and is split in place.
        .route(&format!("{ORDERS}{{*order}}"), get(proposed_ports))
        .route("/capacity", get(capacity))
        .route("/provider", get(about))
        .route("/openapi.json", get(document))
        .fallback(async || no_such_route())
        .method_not_allowed_fallback(other_method)
        .with_state(Arc::new(api))
}

fn no_such_route() -> Refusal {
    let message = "There is no such route: /openapi.json lists them.";
    Refusal::new(StatusCode::NOT_FOUND, Reason::NotFound, message)
}

async fn about(State(api): State<Arc<Api>>) -> Response {
    let provider = api.lookup.as_ref().map(|lookup| lookup.provider().to_owned());
    cors::json(&About { provider, host: api.host.clone(), passthrough: api.passthrough })
}

async fn capacity(State(api): State<Arc<Api>>) -> Result<Response, Refusal> {
    api.require_sync()?;
    Ok(cors::json(&json!({"available": api.cluster.world().capacity(api.limits)})))
}

async fn proposed_ports(
    State(api): State<Arc<Api>>,
    request: Request,
) -> Result<Response, Refusal> {
    if !request.body().is_end_stream() {
        return Err(Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            Reason::BadRequest,
            "The API takes no body.",
        ));
    }
    let (order, (head, _)) = (order(request.uri().path())?, request.into_parts());
    api.require_sync()?;
    // Whatever waits for the chain is boxed, or every answer would pay for the size of its future.
    if let Some(lookup) = api.lookup.as_ref().filter(|_| api.owner_only) {
        Box::pin(require_owner(&head.headers, &order, lookup)).await?;
    }
    let mut known = know(&api.cluster.world(), &order);
    if matches!(known, Known::Nothing) {
        // The schema cannot check a checksum, so it matters only where no reservation is found.
        id::address(&order.owner).map_err(|error| Refusal::malformed("owner", error))?;
    }
    if let Some(lookup) = api.lookup.as_ref().filter(|_| !matches!(known, Known::Settled(_))) {
        known = Box::pin(api.find_out(lookup, &order, known)).await?;
    }
    match known {
        Known::Settled(answer) => Ok(cors::json(&Proposal {
            host: api.host.clone(),
            passthrough: api.passthrough,
            ..answer?
        })),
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

    /// For an order that memory has not settled.
    async fn find_out(
        &self,
        lookup: &Lookup,
        order: &OrderId,
        known: Known,
    ) -> Result<Known, Refusal> {
        let _place =
            self.waiting.try_acquire().map_err(|_| Refusal::of_chain(Reason::RateLimited))?;
        // A tenant can lease a bid whose ports have expired.
        let asks = matches!(known, Known::Nothing | Known::Expired(_));
        let revived = asks
            && matches!(
                lookup.find(order).await.map_err(Refusal::of_chain)?,
                Standing::Leased { .. }
            );
        Ok(self.settled(order, revived).await)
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

fn order(path: &str) -> Result<OrderId, Refusal> {
    let mut parts = path.strip_prefix(ORDERS).unwrap_or_default().split('/');
    let [Some(owner), Some(dseq), Some(gseq), Some(oseq), None] = from_fn(|_| parts.next()) else {
        return Err(no_such_route());
    };
    if oseq.is_empty() {
        return Err(no_such_route());
    }
    let is_escaped = path.contains('%');
    let decode = |part| {
        let part =
            if is_escaped { percent_decode_str(part).decode_utf8() } else { Ok(part.into()) };
        part.map_err(|_| Refusal::malformed("the path", "not UTF-8"))
    };
    let (owner, dseq, gseq, oseq) = (decode(owner)?, decode(dseq)?, decode(gseq)?, decode(oseq)?);
    if !id::looks_like_address(&owner) {
        return Err(Refusal::malformed("owner", IdError::Address));
    }
    Ok(OrderId {
        owner: owner.into_owned(),
        dseq: id::sequence(&dseq).map_err(|error| Refusal::malformed("dseq", error))?,
        gseq: id::sequence(&gseq).map_err(|error| Refusal::malformed("gseq", error))?,
        oseq: id::sequence(&oseq).map_err(|error| Refusal::malformed("oseq", error))?,
    })
}
