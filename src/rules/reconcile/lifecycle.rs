//! The state machine: what stage a reservation is at. The stage does not say whether the
//! reservation has its ports.

use jiff::{SignedDuration, Timestamp};

use crate::{
    contract::{
        release::Cause,
        resource::{MANIFEST_AWAITED, NAMESPACE_MISSING, Outcome, Phase},
    },
    model::{
        objects::Reservation,
        policy::Policy,
        state::BidState,
        time::{after, later},
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Bidding {
        expires: Timestamp,
    },
    /// The lease is waiting for its manifest. `expires` is `None` while the chain says that the
    /// lease is live.
    Won {
        expires: Option<Timestamp>,
    },
    Deployed,
    /// The lease is closed, but one of its Services still has ports.
    Closing,
    Release(Cause),
    Released,
}

impl Stage {
    pub fn expires(self) -> Option<Timestamp> {
        match self {
            Self::Bidding { expires } => Some(expires),
            Self::Won { expires } => expires,
            _ => None,
        }
    }
}

pub fn stage(
    reservation: &Reservation,
    state: &BidState,
    policy: &Policy,
    now: Timestamp,
) -> Stage {
    let status = &reservation.status;
    let outcome = reservation.spec.outcome;
    let has_manifest = state.manifest.is_some();
    let released = status.phase == Phase::Released;

    // A missing Namespace does not mean that the lease is closed, because a failed deploy deletes
    // the Namespace too.
    if outcome == Some(Outcome::Closed) || (status.manifest_seen && !has_manifest) {
        let was_leased = status.lease.is_some() || has_manifest;
        return match (released, was_leased) {
            (true, _) => Stage::Released,
            (false, true) if !state.services.is_empty() => Stage::Closing,
            (false, true) => Stage::Release(Cause::LeaseClosed),
            (false, false) => Stage::Release(Cause::BidClosed),
        };
    }
    // Check this before any TTL, because the lease may have come in time while the operator was
    // down.
    if state.is_deployed() || (has_manifest && status.phase.promises()) {
        let is_over = stranded(reservation, state, policy).is_some_and(|[_, end]| end <= now);
        return if is_over { Stage::Release(Cause::LeaseAbandoned) } else { Stage::Deployed };
    }
    if reservation.lease_is_live && policy.follows_chain {
        return Stage::Won { expires: None };
    }
    if released {
        return Stage::Released;
    }
    if outcome == Some(Outcome::Won) || status.lease.is_some() {
        let running = status.expires_at.filter(|_| status.lease.is_some());
        let expires = running.unwrap_or_else(|| after(now, policy.manifest_ttl));
        return if now < expires {
            Stage::Won { expires: Some(expires) }
        } else {
            Stage::Release(Cause::ManifestExpired)
        };
    }
    open_bid(reservation, policy, now)
}

/// For a Manifest with no Namespace: when to set the condition, and when to release the lease. The
/// condition is delayed because every deploy begins with no Namespace. `None` if the chain says
/// that the lease is live.
pub fn stranded(
    reservation: &Reservation,
    state: &BidState,
    policy: &Policy,
) -> Option<[Timestamp; 2]> {
    let is_live = reservation.lease_is_live && policy.follows_chain;
    let is_alone = state.namespace.is_none() && state.services.is_empty();
    let manifest = state.manifest.as_ref().filter(|_| is_alone && !is_live)?;
    let since = reservation.status.since(NAMESPACE_MISSING).unwrap_or(Timestamp::MAX);
    let noted = later(manifest.changed, policy.abandon_after / 60);
    Some([noted, later(since.max(noted), policy.abandon_after)])
}

/// When a lease that is live on the chain begins to count as an open bid, because no manifest has
/// come.
pub fn manifest_due(reservation: &Reservation, policy: &Policy) -> Option<Timestamp> {
    Some(later(reservation.status.since(MANIFEST_AWAITED)?, policy.manifest_ttl))
}

/// The stage of a second reservation for one bid. The lease belongs to the first reservation, so
/// the second can only expire or be closed.
pub fn duplicate_stage(reservation: &Reservation, policy: &Policy, now: Timestamp) -> Stage {
    match (reservation.status.phase, reservation.spec.outcome) {
        (Phase::Released, _) => Stage::Released,
        (_, Some(Outcome::Closed)) => Stage::Release(Cause::BidClosed),
        _ => open_bid(reservation, policy, now),
    }
}

fn open_bid(reservation: &Reservation, policy: &Policy, now: Timestamp) -> Stage {
    let expires = match reservation.spec.ttl_seconds {
        Some(seconds) => after(reservation.created, SignedDuration::from_secs(seconds.into())),
        // A shorter --bid-ttl does not bring forward an expiry that a tenant has already been told.
        None => {
            let told = reservation.status.expires_at.unwrap_or(Timestamp::MIN);
            after(reservation.created, policy.bid_ttl).max(told)
        }
    };
    if now < expires { Stage::Bidding { expires } } else { Stage::Release(Cause::BidExpired) }
}

#[cfg(test)]
mod tests {
    use super::{Stage::*, *};
    use crate::testing::scenes::{Scene, at, policy};

    #[test]
    fn each_row_of_the_lifecycle_leads_to_its_stage() {
        let web = &[("web", 8080, 80)];
        let pending = || Scene::new(1);
        let reserved = || pending().phase(Phase::Reserved, &[1]);
        let won = || reserved().outcome(Outcome::Won).allocated(Some(at(950)));
        let running = || reserved().allocated(None).deployed(web);
        let expired = || pending().phase(Phase::Released, &[1]);
        let stranded =
            || reserved().allocated(None).manifest(web).noted(NAMESPACE_MISSING, at(100));
        let cases = [
            ("new", pending(), 0, Bidding { expires: at(900) }),
            ("own TTL", pending().ttl(5), 0, Bidding { expires: at(5) }),
            ("won", reserved().outcome(Outcome::Won), 50, Won { expires: Some(at(950)) }),
            ("won, later", won(), 949, Won { expires: Some(at(950)) }),
            ("live on the chain", won().live_on_chain(), 5000, Won { expires: None }),
            ("expired, leased", expired().live_on_chain(), 5000, Won { expires: None }),
            ("Manifest appears", reserved().manifest(web), 0, Deployed),
            ("lease came while down", reserved().deployed(web), 5000, Deployed),
            ("Pending, deployed", pending().deployed(web), 0, Deployed),
            ("expired, deployed", expired().deployed(web), 5000, Deployed),
            ("expired, Manifest left over", expired().manifest(web), 5000, Released),
            ("expired, won", expired().outcome(Outcome::Won), 5000, Released),
            ("Pending expires", pending(), 900, Release(Cause::BidExpired)),
            ("Reserved expires", reserved(), 900, Release(Cause::BidExpired)),
            ("bid closed", reserved().outcome(Outcome::Closed), 0, Release(Cause::BidClosed)),
            ("no manifest in time", won(), 950, Release(Cause::ManifestExpired)),
            ("won, closed", won().outcome(Outcome::Closed), 0, Release(Cause::LeaseClosed)),
            ("Namespace missing", reserved().allocated(None).manifest(web), 5000, Deployed),
            ("no Namespace for a while", stranded(), 3699, Deployed),
            ("no Namespace for an hour", stranded(), 3700, Release(Cause::LeaseAbandoned)),
            ("no Namespace, but live", stranded().live_on_chain(), 9000, Deployed),
            ("Namespace back", stranded().deployed(web), 9000, Deployed),
            ("Manifest gone", reserved().allocated(None), 0, Release(Cause::LeaseClosed)),
            ("Service lingers", reserved().allocated(None).service(web, &[1]), 0, Closing),
            ("closed, running", running().service(web, &[1]).outcome(Outcome::Closed), 0, Closing),
            ("closed for good", expired().outcome(Outcome::Closed).deployed(web), 0, Released),
        ];
        for (name, scene, now, expected) in cases {
            let state = scene.state();
            let stage = stage(state.reservation().unwrap(), &state, &policy(), at(now));
            assert_eq!(stage, expected, "{name}");
        }
    }
}
