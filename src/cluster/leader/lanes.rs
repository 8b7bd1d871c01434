//! Which replica fills in which port numbers. An annotation of the Lease has the claims, so that
//! replicas keep apart even while none of them leads.

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use super::status::holder;
use crate::{contract::metadata::LANES, world::ledger::choice::Lane};

#[derive(Debug, Serialize, Deserialize)]
struct Claim {
    replica: String,
    lane: Lane,
}

/// The claims on the Lease, the oldest first. An annotation that cannot be read has none.
fn claims(lease: &Lease) -> Vec<Claim> {
    let text = lease.annotations().get(LANES);
    text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

pub fn lane_of(lease: &Lease, replica: &str) -> Option<Lane> {
    claims(lease).into_iter().find(|claim| claim.replica == replica).map(|claim| claim.lane)
}

/// Gives the replica a lane, unless it has one. If no lane is unclaimed, the replica takes over the
/// oldest claim that is not the leader's. The replica that made that claim is most likely gone, and
/// otherwise claims again.
pub fn claim(lease: &mut Lease, replica: &str) {
    if lane_of(lease, replica).is_some() {
        return;
    }
    let mut claims = claims(lease);
    let unclaimed = Lane::all().find(|lane| claims.iter().all(|claim| claim.lane != *lane));
    let oldest = claims.iter().find(|claim| Some(&*claim.replica) != holder(lease));
    let lane = unclaimed.or(oldest.map(|claim| claim.lane)).unwrap_or_default();
    claims.retain(|claim| claim.lane != lane);
    claims.push(Claim { replica: replica.to_owned(), lane });
    lease.annotations_mut().insert(LANES.into(), serde_json::json!(claims).to_string());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_leader_and_the_latest_replicas_all_have_different_lanes() {
        let mut lease = Lease::default();
        lease.annotations_mut().insert(LANES.into(), "edited by hand".into());
        lease.spec.get_or_insert_default().holder_identity = Some("leader".into());
        claim(&mut lease, "leader");
        let leaders = lane_of(&lease, "leader").unwrap();

        let followers = Vec::from_iter((0..20).map(|number| format!("follower-{number}")));
        let others = Lane::all().count() - 1;
        for (index, follower) in followers.iter().enumerate() {
            claim(&mut lease, follower);
            claim(&mut lease, "leader");
            let mut lanes = vec![leaders];
            for recent in followers[..=index].iter().rev().take(others) {
                let lane = lane_of(&lease, recent).unwrap();
                assert!(!lanes.contains(&lane), "{lease:?}");
                lanes.push(lane);
            }
            assert_eq!(lane_of(&lease, "leader"), Some(leaders));
            assert_eq!(claims(&lease).len(), lanes.len());
        }
    }
}
