//! What a bid's state on the chain means for its reservation. The chain sync creates and deletes
//! reservations and updates their `spec` and metadata, but never their status. The controller
//! writes the status, as for any other reservation.

use jiff::SignedDuration;

use crate::{
    akash::market::{Event, EventKind, Standing},
    contract::resource::{MAX_COUNT, Outcome, Phase},
    model::objects::Reservation,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Reserve {
        count: u16,
        ttl_seconds: Option<u32>,
        outcome: Option<Outcome>,
        bseq: u32,
    },
    Decide(Outcome, u32),
    /// The provider has bid on the order again, so the old reservation is deleted to make way for a
    /// new one.
    Remove,
}

/// Whether to query the chain for our bid on the event's order. `known` says that the operator
/// already knows of that bid.
pub fn concerns_us(event: &Event, provider: &str, known: bool) -> bool {
    let ours = event.provider.as_deref() == Some(provider);
    match event.kind {
        EventKind::Bid => ours,
        EventKind::Lease => ours || known,
        EventKind::Close => known && (ours || event.provider.is_none()),
    }
}

pub fn effect(
    standing: Standing,
    reservation: Option<&Reservation>,
    bid_ttl: SignedDuration,
) -> Option<Effect> {
    let count = |ports: usize| {
        (ports > 0).then(|| u16::try_from(ports).unwrap_or(MAX_COUNT).min(MAX_COUNT))
    };
    match (standing, reservation) {
        (Standing::Leased { bseq, .. }, Some(known)) if bseq != known.bseq => {
            Some(Effect::Decide(Outcome::Won, bseq))
        }
        (Standing::Open { bseq, age, .. }, Some(known))
            if bseq > known.bseq
                && age < bid_ttl
                && (known.status.phase == Phase::Released
                    || known.spec.outcome == Some(Outcome::Closed)) =>
        {
            Some(Effect::Remove)
        }
        (_, Some(known)) if known.spec.outcome == Some(Outcome::Closed) => None,
        (Standing::Closed, Some(known)) => Some(Effect::Decide(Outcome::Closed, known.bseq)),
        (Standing::Leased { .. }, Some(known)) => {
            (!known.lease_is_live).then_some(Effect::Decide(Outcome::Won, known.bseq))
        }
        (Standing::Leased { ports, bseq }, None) => Some(Effect::Reserve {
            count: count(ports)?,
            ttl_seconds: None,
            outcome: Some(Outcome::Won),
            bseq,
        }),
        // The TTL counts from the time of the bid, so an expired reservation is not created again.
        (Standing::Open { ports, age, bseq }, None) => {
            let left = u32::try_from(bid_ttl.saturating_sub(age).as_secs())
                .ok()
                .filter(|left| *left > 0)?;
            Some(Effect::Reserve {
                count: count(ports)?,
                ttl_seconds: Some(left),
                outcome: None,
                bseq,
            })
        }
        (Standing::Open { .. }, Some(_)) | (Standing::Closed, None) | (Standing::Unknown, _) => {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Effect::*, *};
    use crate::testing::scenes::Scene;

    #[test]
    fn each_standing_has_its_effect() {
        let open =
            |ports, age| Standing::Open { ports, age: SignedDuration::from_secs(age), bseq: 0 };
        let reserve =
            |count, ttl_seconds, outcome| Some(Reserve { count, ttl_seconds, outcome, bseq: 0 });
        let expired = || Some(Scene::new(1).phase(Phase::Released, &[1]));
        let leased = Standing::Leased { ports: 2, bseq: 0 };
        let second = Standing::Open { ports: 2, age: SignedDuration::ZERO, bseq: 1 };
        let closed = || Some(Scene::new(1).outcome(Outcome::Closed).phase(Phase::Released, &[1]));
        let cases = [
            (open(2, 0), None, reserve(2, Some(900), None)),
            (open(999, 894), None, reserve(256, Some(6), None)),
            (open(2, 900), None, None),
            (open(0, 0), None, None),
            (open(2, 0), expired(), None),
            (leased, None, reserve(2, None, Some(Outcome::Won))),
            (leased, expired(), Some(Decide(Outcome::Won, 0))),
            (leased, Some(Scene::new(1).outcome(Outcome::Closed)), None),
            (Standing::Closed, Some(Scene::new(1)), Some(Decide(Outcome::Closed, 0))),
            (Standing::Leased { ports: 2, bseq: 1 }, closed(), Some(Decide(Outcome::Won, 1))),
            (second, closed(), Some(Remove)),
            (second, Some(Scene::new(1).outcome(Outcome::Closed)), Some(Remove)),
            (second, Some(Scene::new(1)), None),
            (Standing::Closed, None, None),
            (Standing::Unknown, Some(Scene::new(1)), None),
        ];
        for (standing, scene, expected) in cases {
            let state = scene.map(Scene::state).unwrap_or_default();
            let reservation = state.reservation().map(|reservation| &**reservation);
            assert_eq!(
                effect(standing, reservation, SignedDuration::from_mins(15)),
                expected,
                "{standing:?}"
            );
        }
    }
}
