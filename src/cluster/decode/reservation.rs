//! A PortReservation.

use std::sync::Arc;

use kube::api::ApiResource;

use super::{Fact, object::Object};
use crate::{
    cluster::scope::Scope,
    contract::{
        metadata::{ACCEPTED, BID_NUMBER, LEASE_LIVE, SOURCE_LABEL},
        reason::Reason,
        resource::{Outcome, PortReservation, READY, Spec, Status},
    },
    model::objects::Reservation,
    world::{
        World,
        store::{Change, State, Store},
    },
};

impl Fact for Reservation {
    fn resource() -> ApiResource {
        ApiResource::erase::<PortReservation>(&())
    }

    fn read(object: &Object, _: &Scope, old: Option<&Self>) -> State<Self> {
        let Some(spec) = object.spec::<Spec>() else { return State::Unreadable };
        let Some(status) = object.status::<Status>() else {
            return State::Unreadable;
        };
        let old = old.filter(|old| old.uid == object.uid());
        let is_closed =
            status.says(READY, Reason::Closing) || status.says(READY, Reason::LeaseClosed);
        State::Present(Arc::new(Self {
            closed: is_closed.then(|| old.and_then(|old| old.closed).unwrap_or(object.version())),
            name: object.name().to_owned(),
            uid: object.uid().to_owned(),
            version: object.version(),
            created: object.created(),
            arrival: old.map_or(object.version(), |old| old.arrival),
            deleting: object.is_deleting(),
            lease: spec.bid.lease_name(),
            from_chain: object.label(SOURCE_LABEL) == Some("chain"),
            lease_is_live: spec.outcome == Some(Outcome::Won)
                && object.annotation(LEASE_LIVE).is_some(),
            bseq: object.annotation(BID_NUMBER).and_then(|text| text.parse().ok()).unwrap_or(0),
            is_accepted: object.annotation(ACCEPTED) == Some(status.acceptance()),
            spec,
            status,
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.reservations
    }

    fn index(world: &mut World, change: Change<Self>) {
        world.index_reservation(change);
    }
}
