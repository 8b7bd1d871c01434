//! What the chain's word on a bid means for its reservation. The follower writes only `spec`: the
//! controller does the rest, as for anyone's reservation.

use jiff::SignedDuration;

use super::facts::Reservation;
use crate::{
    akash::market::{Event, EventKind, Standing},
    contract::resource::{MAX_COUNT, Outcome},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consequence {
    Reserve { count: u16, ttl_seconds: Option<u32>, outcome: Option<Outcome> },
    Decide(Outcome),
}

/// Whether to ask about our bid on the event's order. `known` says that we have a part in it.
pub fn concerns_us(event: &Event, provider: &str, known: bool) -> bool {
    let ours = event.provider.as_deref() == Some(provider);
    match event.kind {
        EventKind::Bid => ours,
        EventKind::Lease => ours || known,
        EventKind::Close => known && (ours || event.provider.is_none()),
    }
}

pub fn consequence(
    standing: Standing,
    reservation: Option<&Reservation>,
    bid_ttl: SignedDuration,
) -> Option<Consequence> {
    let count = |ports: usize| {
        (ports > 0).then(|| u16::try_from(ports).unwrap_or(MAX_COUNT).min(MAX_COUNT))
    };
    match (standing, reservation) {
        (_, Some(known)) if known.spec.outcome == Some(Outcome::Closed) => None,
        (Standing::Closed, Some(_)) => Some(Consequence::Decide(Outcome::Closed)),
        (Standing::Leased { .. }, Some(known)) => {
            (!known.lease_is_live).then_some(Consequence::Decide(Outcome::Won))
        }
        (Standing::Leased { ports }, None) => Some(Consequence::Reserve {
            count: count(ports)?,
            ttl_seconds: None,
            outcome: Some(Outcome::Won),
        }),
        // Its time runs from the bid, so one that has expired is not made again.
        (Standing::Open { ports, age }, None) => {
            let left = u32::try_from(bid_ttl.saturating_sub(age).as_secs())
                .ok()
                .filter(|left| *left > 0)?;
            Some(Consequence::Reserve {
                count: count(ports)?,
                ttl_seconds: Some(left),
                outcome: None,
            })
        }
        (Standing::Open { .. }, Some(_)) | (Standing::Closed, None) | (Standing::Unknown, _) => {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Consequence::*, *};
    use crate::{contract::resource::Phase, rules::fixtures::Scene};

    #[test]
    fn each_standing_has_its_consequence() {
        let open = |ports, age| Standing::Open { ports, age: SignedDuration::from_secs(age) };
        let reserve = |count, ttl_seconds, outcome| Some(Reserve { count, ttl_seconds, outcome });
        let expired = || Some(Scene::new(1).phase(Phase::Released, &[1]));
        let leased = Standing::Leased { ports: 2 };
        let cases = [
            (open(2, 0), None, reserve(2, Some(900), None)),
            (open(999, 894), None, reserve(256, Some(6), None)),
            (open(2, 900), None, None),
            (open(0, 0), None, None),
            (open(2, 0), expired(), None),
            (leased, None, reserve(2, None, Some(Outcome::Won))),
            (leased, expired(), Some(Decide(Outcome::Won))),
            (leased, Some(Scene::new(1).outcome(Outcome::Closed)), None),
            (Standing::Closed, Some(Scene::new(1)), Some(Decide(Outcome::Closed))),
            (Standing::Closed, None, None),
            (Standing::Unknown, Some(Scene::new(1)), None),
        ];
        for (standing, scene, expected) in cases {
            let lease = scene.map(Scene::lease).unwrap_or_default();
            let reservation = lease.reservation().map(|reservation| &**reservation);
            assert_eq!(
                consequence(standing, reservation, SignedDuration::from_mins(15)),
                expected,
                "{standing:?}"
            );
        }
    }
}
