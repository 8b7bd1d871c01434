//! The tenants' API. The services and container ports in a lease's manifest are shown only to the
//! lease's owner.

mod auth;
mod directory;
mod known;
mod page;
mod refusal;

use std::{pin::pin, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::HttpBody,
    extract::{Path, Request, State, rejection::PathRejection},
    http::{HeaderMap, Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tower_http::cors::{Any, CorsLayer};

pub use self::directory::Directory;
use self::{
    auth::{owners_orders, require_owner},
    known::{Known, know, not_yet, orders_of, routes},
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
        proposal::{About, Proposal, Route},
        reason::Reason,
    },
    model::policy::{Limits, Offers},
};

/// How long a request waits for the leader to promise the ports of a bid that is new.
const TIMEOUT: Duration = Duration::from_secs(5);

/// How many requests for an unsettled order may wait at once, for the chain or for the leader.
pub const MAX_WAITING: usize = 256;

/// Owner, dseq, gseq and oseq, as they were sent.
type OrderPath = Result<Path<(String, String, String, String)>, PathRejection>;

pub struct Api {
    pub cluster: Arc<Cluster>,
    /// `directory`, `lookup` and `limits` are set only when the operator follows the chain.
    pub directory: Option<Directory>,
    pub lookup: Option<Lookup>,
    pub limits: Option<Limits>,
    pub owner_only: bool,
    pub host: Option<String>,
    pub offers: Offers,
    pub waiting: Semaphore,
}

pub fn router(api: Api) -> Router {
    let document =
        async || ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
    // Any web page may call the API: no answer depends on a cookie.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET])
        .allow_headers([header::AUTHORIZATION, header::CONTENT_TYPE])
        .expose_headers([header::RETRY_AFTER])
        .max_age(Duration::from_hours(1))
        .vary([]);
    Router::new()
        .route("/bid-proposed-ports/{owner}/{dseq}/{gseq}/{oseq}", get(proposed_ports))
        .route("/", get(index))
        .route("/capacity", get(capacity))
        .route("/provider", get(about))
        .route("/providers", get(providers))
        .route("/deployments/{dseq}", get(deployment))
        .route("/openapi.json", get(document))
        .merge(page::files())
        .fallback(no_such_route)
        .method_not_allowed_fallback(only_get)
        .layer(cors)
        .with_state(Arc::new(api))
}

async fn index(headers: HeaderMap) -> impl IntoResponse {
    let for_programs = Json(json!({
        "name": "akash-port-operator",
        "description": "This API gives the external ports that an Akash provider promises with its bids.",
        "openapi": "./openapi.json",
    }));
    let body = if page::is_wanted(&headers) { page::html() } else { for_programs.into_response() };
    ([(header::VARY, "accept")], body)
}

async fn providers(State(api): State<Arc<Api>>) -> Result<Response, Refusal> {
    let Some(directory) = &api.directory else {
        return Ok(Json(json!({"providers": []})).into_response());
    };
    let list = directory.providers().await.ok_or(Refusal::of_chain(Reason::ChainUnavailable))?;
    Ok(([(header::CONTENT_TYPE, "application/json")], list).into_response())
}

/// Lists a deployment's orders from the cache alone, because finding the orders on the chain would
/// require listing bids.
async fn deployment(
    State(api): State<Arc<Api>>,
    path: Result<Path<String>, PathRejection>,
    headers: HeaderMap,
) -> Result<Json<Value>, Refusal> {
    let Path(dseq) = path.map_err(|_| Refusal::malformed("the path", "not UTF-8"))?;
    let dseq = id::sequence(&dseq).map_err(|error| Refusal::malformed("dseq", error))?;
    api.require_sync()?;
    let mut orders = orders_of(&api.cluster.world(), dseq);
    if let Some(lookup) = api.lookup.as_ref().filter(|_| api.owner_only) {
        orders = owners_orders(&headers, dseq, orders, lookup).await?;
    }
    let item =
        |order: &OrderId| json!({"owner": order.owner, "gseq": order.gseq, "oseq": order.oseq});
    Ok(Json(json!({"orders": Value::from_iter(orders.iter().map(item))})))
}

async fn no_such_route() -> Refusal {
    let message = "There is no such route: /openapi.json lists them.";
    Refusal::new(StatusCode::NOT_FOUND, Reason::NotFound, message)
}

async fn only_get() -> Refusal {
    Refusal::new(StatusCode::METHOD_NOT_ALLOWED, Reason::BadRequest, "The API takes only GET.")
}

async fn about(State(api): State<Arc<Api>>) -> Json<About> {
    let provider = api.lookup.as_ref().map(|lookup| lookup.provider().to_owned());
    Json(About { provider, host: api.host.clone(), passthrough: api.offers.passthrough })
}

async fn capacity(State(api): State<Arc<Api>>) -> Result<Json<Value>, Refusal> {
    api.require_sync()?;
    Ok(Json(json!({"available": api.cluster.world().capacity(api.limits)})))
}

async fn proposed_ports(
    State(api): State<Arc<Api>>,
    path: OrderPath,
    request: Request,
) -> Result<Json<Proposal>, Refusal> {
    if !request.body().is_end_stream() {
        return Err(Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            Reason::BadRequest,
            "The API takes no body.",
        ));
    }
    let order = order(path)?;
    let (head, _) = request.into_parts();
    api.require_sync()?;
    // Futures that wait for the chain are boxed, or their size would be added to every request's
    // future.
    if let Some(lookup) = api.lookup.as_ref().filter(|_| api.owner_only) {
        Box::pin(require_owner(&head.headers, &order, lookup)).await?;
    }
    let mut known = know(&api.cluster.world(), &order, api.offers);
    if matches!(known, Known::Nothing) {
        // The address's checksum is checked only if no reservation is found, because the CRD's
        // schema cannot check it and so a reservation may have a bad one.
        id::address(&order.owner).map_err(|error| Refusal::malformed("owner", error))?;
    }
    if let Some(lookup) = api.lookup.as_ref().filter(|_| !matches!(known, Known::Settled(_))) {
        known = Box::pin(api.find_out(lookup, &order, known)).await?;
    }
    match known {
        Known::Settled(answer) => {
            let mut proposal =
                Proposal { host: api.host.clone(), passthrough: api.offers.passthrough, ..answer? };
            if head.headers.contains_key(header::AUTHORIZATION) {
                proposal.ports = Box::pin(api.routes_for_owner(&head.headers, &order)).await;
            }
            Ok(Json(proposal))
        }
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

    /// The lease's routes, or no routes unless the request has the owner's token, because the
    /// provider also shows a lease's services only to the owner.
    async fn routes_for_owner(&self, headers: &HeaderMap, order: &OrderId) -> Vec<Route> {
        let routes = self.cluster.world().order(order).map(routes).unwrap_or_default();
        let is_owner = match &self.lookup {
            Some(lookup) if !routes.is_empty() => {
                self.owner_only || require_owner(headers, order, lookup).await.is_ok()
            }
            _ => false,
        };
        if is_owner { routes } else { Vec::new() }
    }

    /// Finds the answer for an order that is not settled in the cache. Asks the chain if the
    /// reservation is missing or has expired, and then waits for the leader.
    async fn find_out(
        &self,
        lookup: &Lookup,
        order: &OrderId,
        known: Known,
    ) -> Result<Known, Refusal> {
        let _place =
            self.waiting.try_acquire().map_err(|_| Refusal::of_chain(Reason::RateLimited))?;
        // Ask about an expired reservation too, because the tenant can still accept its bid.
        let asks = matches!(known, Known::Nothing | Known::Expired(_));
        let revived = asks
            && matches!(
                lookup.find(order).await.map_err(Refusal::of_chain)?,
                Standing::Leased { .. }
            );
        Ok(self.await_leader(order, revived).await)
    }

    /// Waits up to [`TIMEOUT`] for the leader to reconcile the reservation. `revived` says that the
    /// bid is leased on the chain, so an expired reservation is about to get ports again.
    async fn await_leader(&self, order: &OrderId, revived: bool) -> Known {
        let deadline = tokio::time::Instant::now() + TIMEOUT;
        loop {
            let mut changed = pin!(self.cluster.changed.notified());
            changed.as_mut().enable();
            let known = match know(&self.cluster.world(), order, self.offers) {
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
