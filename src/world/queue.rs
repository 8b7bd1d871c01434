//! Whose turn it is when ports are short: the oldest Pending reservation among those that fit.
//!
//! Orders cost a tenant little, so the open bids that come from the chain must also fit within
//! limits. The limits neither count nor bind won leases, or reservations that the chain sync did
//! not create.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;

use crate::{
    akash::id::LeaseName,
    contract::{
        reason::Reason,
        resource::{MAX_COUNT, Outcome, Phase},
    },
    model::{policy::Limits, state::BidState},
};

type Place = (Timestamp, u64, LeaseName);

/// What one bid contributes to the queue.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Share {
    /// The bid's place in the queue and the number of ports that it lacks, if it is waiting.
    wants: Option<(Place, usize)>,
    has: usize,
    /// The bid's owner, if the limits apply to the bid.
    limited: Option<String>,
}

impl Share {
    pub fn is_waiting(&self) -> bool {
        self.wants.is_some()
    }

    pub fn of(state: &BidState) -> Self {
        let Some(reservation) = state.reservation() else { return Self::default() };
        let spec = &reservation.spec;
        let status = &reservation.status;
        let promising = state.memory.promising.as_ref().map_or(0, |status| status.ports.len());
        let has = promising.max(status.promised().count());
        let lacks = usize::from(spec.count).saturating_sub(has);
        // A reservation that names its ports waits for those ports, and not for its turn.
        let waits = status.phase == Phase::Pending
            && spec.ports.is_empty()
            && spec.outcome != Some(Outcome::Closed)
            && !state.is_deployed();
        Self {
            wants: (waits && lacks > 0)
                .then_some(((reservation.created, reservation.arrival, reservation.lease), lacks)),
            limited: (reservation.from_chain && state.is_open()).then(|| spec.bid.owner.clone()),
            has,
        }
    }
}

#[derive(Debug, Default)]
pub struct Queue {
    waiting: BTreeMap<Place, (usize, Option<String>)>,
    /// How many ports each owner's limited bids hold. `open` is the sum over all owners.
    open_by_owner: HashMap<String, usize>,
    open: usize,
}

impl Queue {
    /// Replaces a bid's share, and returns whether it may now be another bid's turn.
    pub fn replace(&mut self, old: &Share, new: &Share) -> bool {
        let open_before = self.open;
        if let Some(owner) = &old.limited {
            self.open -= old.has;
            let left = self.open_by_owner.remove(owner).unwrap_or(0) - old.has;
            self.open_by_owner.extend((left > 0).then(|| (owner.clone(), left)));
        }
        if let Some(owner) = new.limited.as_ref().filter(|_| new.has > 0) {
            self.open += new.has;
            *self.open_by_owner.entry(owner.clone()).or_default() += new.has;
        }
        if let Some((place, _)) = &old.wants {
            self.waiting.remove(place);
        }
        self.waiting.extend(new.wants.map(|(place, lacks)| (place, (lacks, new.limited.clone()))));
        // A bid that leaves the queue because it got its ports changes no other bid's turn.
        let gave_way = old.wants.is_some() && new.has <= old.has;
        (gave_way || self.open < open_before) && !self.waiting.is_empty()
    }

    /// Shares `free` ports out among the waiting bids, oldest first, and says why each bid that
    /// gets none must wait.
    pub fn turns(
        &self,
        mut free: usize,
        limits: Limits,
    ) -> impl Iterator<Item = (LeaseName, Result<(), Reason>)> {
        let mut open = self.open;
        let mut by_owner = HashMap::new();
        self.waiting.iter().map(move |((_, _, name), (count, owner))| {
            let owned = owner.as_ref().map(|owner| {
                let before = || self.open_by_owner.get(owner).copied().unwrap_or(0);
                by_owner.entry(owner).or_insert_with(before)
            });
            let turn = match owned {
                Some(owned) if *owned + count > limits.per_owner => Err(Reason::OwnerLimit),
                _ if *count > free => Err(Reason::InsufficientPorts),
                Some(_) if open + count > limits.open_bids => Err(Reason::OpenBidLimit),
                owned => {
                    if let Some(owned) = owned {
                        *owned += count;
                        open += count;
                    }
                    free -= count;
                    Ok(())
                }
            };
            (*name, turn)
        })
    }

    /// A lease that is not in the queue, such as one that lost a promised port, does not wait.
    pub fn turn(
        &self,
        name: LeaseName,
        state: &BidState,
        free: usize,
        limits: Limits,
    ) -> Result<(), Reason> {
        if Share::of(state).wants.is_none() {
            return Ok(());
        }
        self.turns(free, limits)
            .find(|(waiting, _)| *waiting == name)
            .map_or(Ok(()), |(_, turn)| turn)
    }

    /// The most ports that a new bid could get, if its owner has no other open bid.
    pub fn capacity(&self, free: usize, limits: Option<Limits>) -> usize {
        let allowed = limits.map_or(free, |limits| {
            limits.open_bids.saturating_sub(self.open).min(limits.per_owner)
        });
        allowed.min(free).min(MAX_COUNT.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        contract::reason::Reason::{InsufficientPorts, OpenBidLimit, OwnerLimit},
        testing::scenes::Scene,
    };

    const LIMITS: Limits = Limits { per_owner: 3, open_bids: 5 };

    fn queue<const N: usize>(scenes: [Scene; N]) -> Queue {
        let mut queue = Queue::default();
        for (scene, n) in scenes.into_iter().zip(1..) {
            queue.replace(&Share::default(), &Share::of(&scene.nth(n).state()));
        }
        queue
    }

    fn turns(queue: &Queue, free: usize) -> Vec<Result<(), Reason>> {
        queue.turns(free, LIMITS).map(|(_, turn)| turn).collect()
    }

    #[test]
    fn the_oldest_that_fits_is_served_and_one_too_large_blocks_nobody() {
        let short = Err(InsufficientPorts);
        assert_eq!(turns(&queue([9, 2, 2, 1].map(Scene::new)), 3), [short, Ok(()), short, Ok(())]);
    }

    #[test]
    fn limits_bind_only_open_bids_from_the_chain() {
        let queue = queue([
            Scene::new(2).bid_of("a").phase(Phase::Reserved, &[1, 2]),
            Scene::new(2).bid_of("a"),
            Scene::new(2).bid_of("b"),
            Scene::new(2).bid_of("c"),
            Scene::new(9).bid_of("a").outcome(Outcome::Won),
            Scene::new(9),
        ]);
        assert_eq!(turns(&queue, 99), [Err(OwnerLimit), Ok(()), Err(OpenBidLimit), Ok(()), Ok(())]);
        assert_eq!(
            [(99, Some(LIMITS)), (1, Some(LIMITS)), (999, None)]
                .map(|(free, limits)| queue.capacity(free, limits)),
            [3, 1, 256]
        );
    }
}
