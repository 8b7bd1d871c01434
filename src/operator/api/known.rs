//! What memory says of an order. A port that somebody else has is not reported.

use axum::http::StatusCode;

use super::refusal::Refusal;
use crate::{
    akash::{id::OrderId, layout::Entry},
    contract::{
        proposal::{Proposal, Route},
        reason::Reason,
        release::Cause,
        resource::{Phase, READY},
    },
    model::state::BidState,
    world::World,
};

pub enum Known {
    Nothing,
    Expired(Refusal),
    /// The leader is about to change it.
    Unsettled(Refusal),
    Settled(Result<Proposal, Refusal>),
}

pub fn not_yet(reason: &str, detail: &str) -> Refusal {
    Refusal::later(reason, format!("The ports are not reserved yet. {detail}").trim_end())
}

pub fn know(world: &World, order: &OrderId) -> Known {
    let Some(reservation) = world.order(order).and_then(|state| state.reservation()) else {
        return Known::Nothing;
    };
    let status = &reservation.status;
    let Some(ready) = status.condition(READY) else {
        return Known::Unsettled(not_yet(Reason::NotReady.as_str(), ""));
    };
    let is = |reason: Reason| ready.reason == reason.as_str();
    let is_contested =
        || world.doubtful(reservation.lease).next().is_some() && !is(Reason::Closing);
    let released =
        || Refusal::new(StatusCode::NOT_FOUND, &ready.reason, "The ports were released.");

    match status.phase {
        Phase::Released
            if Cause::ALL.iter().any(|cause| cause.is_a_timeout() && is(cause.reason())) =>
        {
            Known::Expired(released())
        }
        Phase::Released => Known::Settled(Err(released())),
        // A leader of 0.2.0 puts the apiserver's words into its message, which are the admin's business.
        _ if is(Reason::HoldFailed) => Known::Settled(Err(not_yet(&ready.reason, ""))),
        _ if is(Reason::ManifestMissing) && !status.manifest_seen => {
            Known::Settled(Err(Refusal::later(&ready.reason, "The lease runs on other ports.")))
        }
        Phase::Pending if is(Reason::DuplicateBid) => Known::Unsettled(not_yet(&ready.reason, "")),
        Phase::Pending => Known::Settled(Err(not_yet(&ready.reason, &ready.message))),
        _ if is_contested() => Known::Unsettled(Refusal::later(
            Reason::PortNotHeld,
            "A port is being taken back or replaced.",
        )),
        state => Known::Settled(Ok(Proposal {
            proposed_ports: status.promised().collect(),
            state: Some(state),
            expires_at: status.expires_at,
            ..Proposal::default()
        })),
    }
}

/// Where each promised port leads. A second protocol counts only if the lease's Service has it.
pub fn routes(state: &BidState) -> Vec<Route> {
    let mut routes = Vec::new();
    for promised in state.reservation().iter().flat_map(|found| &found.status.ports) {
        let (port, Some(target)) = (promised.port, promised.target()) else { continue };
        let live = state.service(&target.service);
        let is_paired = live.is_some_and(|live| {
            live.ports.iter().any(|one| {
                one.service_port == target.service_port && one.protocol != target.protocol
            })
        });
        let pair = state.entry(&target).and_then(|entry| entry.pair).filter(|_| is_paired);
        routes.extend(Entry { target: target.clone(), pair }.container_ports().map(
            |(container_port, protocol)| Route {
                port,
                service: target.service.clone(),
                container_port,
                protocol,
            },
        ));
    }
    routes
}
