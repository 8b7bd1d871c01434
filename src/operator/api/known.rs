//! The API's answer for an order, from the cache alone. No ports are reported while another Service
//! or bid has one of the promised ports.

use std::collections::BTreeSet;

use axum::http::StatusCode;

use super::refusal::Refusal;
use crate::{
    akash::{
        id::{BidId, OrderId},
        layout::Entry,
    },
    contract::{
        proposal::{Proposal, Route},
        reason::Reason,
        release::Cause,
        resource::{Phase, Port, READY, Status},
    },
    model::{policy::Offers, state::BidState},
    rules::admit::grant::pair,
    world::World,
};

pub enum Known {
    Nothing,
    Expired(Refusal),
    /// The leader is about to change the reservation, so the answer is worth waiting for.
    Unsettled(Refusal),
    Settled(Result<Proposal, Refusal>),
}

pub fn not_yet(reason: &str, detail: &str) -> Refusal {
    Refusal::later(reason, format!("The ports are not reserved yet. {detail}").trim_end())
}

pub fn know(world: &World, order: &OrderId, offers: Offers) -> Known {
    let found = world.order(order).and_then(|state| Some((state, state.reservation()?)));
    let Some((state, reservation)) = found else {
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
        _ if is(Reason::ManifestMissing) && !status.manifest_seen => {
            Known::Settled(Err(Refusal::later(&ready.reason, "The lease runs on other ports.")))
        }
        Phase::Pending if is(Reason::DuplicateBid) => Known::Unsettled(not_yet(&ready.reason, "")),
        Phase::Pending => Known::Settled(Err(not_yet(&ready.reason, &ready.message))),
        _ if is_contested() => Known::Unsettled(Refusal::later(
            Reason::PortNotHeld,
            "A port is being taken back or replaced.",
        )),
        phase => Known::Settled(Ok(Proposal {
            proposed_ports: status.promised().collect(),
            unpaired_ports: unpaired_ports(state, status, offers),
            state: Some(phase),
            expires_at: status.expires_at,
            ..Proposal::default()
        })),
    }
}

fn unpaired_ports(state: &BidState, status: &Status, offers: Offers) -> Vec<u16> {
    let lacks_its_pair = |port: &&Port| {
        let Some(entry) = port.target().and_then(|target| state.entry(&target)) else {
            return !offers.pairs;
        };
        entry.pair.is_some() && pair(entry, Some(port.port), state, offers).is_none()
    };
    status.ports.iter().filter(lacks_its_pair).map(|port| port.port).collect()
}

/// The orders with this `dseq` that have a reservation, whoever their owner is.
pub fn orders_of(world: &World, dseq: u64) -> BTreeSet<OrderId> {
    let bids = world.states().filter_map(|(_, state)| Some(&state.reservation()?.spec.bid));
    bids.filter(|bid| bid.dseq == dseq).map(BidId::order).collect()
}

/// The service, container port and protocol behind each promised port. A second protocol counts
/// only if the lease's Service has it.
pub fn routes(state: &BidState) -> Vec<Route> {
    let mut routes = Vec::new();
    for promised in state.reservation().iter().flat_map(|found| &found.status.ports) {
        let port = promised.port;
        let Some(target) = promised.target() else { continue };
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
