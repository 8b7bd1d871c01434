//! Whose turn it is when ports are short: the oldest Pending reservation among those that fit.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::facts::Lease;
use crate::{
    akash::id::LeaseName,
    reason::Reason,
    resource::{Outcome, Phase},
};

type Place = (Timestamp, u64, LeaseName);

/// One lease's part in the line.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standing {
    /// Its place, and the number of ports that it lacks.
    wants: Option<(Place, usize)>,
}

impl Standing {
    pub fn of(lease: &Lease) -> Self {
        let Some(reservation) = lease.reservation() else { return Self::default() };
        let held = lease.held().len().max(lease.memory.claim.len());
        let lacks = usize::from(reservation.spec.count).saturating_sub(held);
        let waits = reservation.status.phase == Phase::Pending
            && reservation.spec.outcome != Some(Outcome::Closed)
            && !lease.is_deployed()
            && lacks > 0;
        let place = (reservation.created, reservation.arrival, reservation.lease);
        Self { wants: waits.then_some((place, lacks)) }
    }
}

#[derive(Debug, Default)]
pub struct Line {
    waiting: BTreeMap<Place, usize>,
}

impl Line {
    /// Says whether this may have made it someone else's turn.
    pub fn replace(&mut self, old: &Standing, new: &Standing) -> bool {
        if let Some((place, _)) = &old.wants {
            self.waiting.remove(place);
        }
        self.waiting.extend(new.wants);
        old.wants.is_some() && !self.waiting.is_empty()
    }

    /// Shares `free` ports out, oldest first, and says why each of the others must wait.
    pub fn turns(&self, mut free: usize) -> impl Iterator<Item = (LeaseName, Result<(), Reason>)> {
        self.waiting.iter().map(move |((_, _, lease), count)| {
            let left = free.checked_sub(*count).ok_or(Reason::InsufficientPorts);
            (*lease, left.map(|left| free = left))
        })
    }

    /// A lease that is not in the line, such as one that lost a promised port, does not wait.
    pub fn turn(&self, name: LeaseName, lease: &Lease, free: usize) -> Result<(), Reason> {
        if Standing::of(lease).wants.is_none() {
            return Ok(());
        }
        self.turns(free).find(|(waiting, _)| *waiting == name).map_or(Ok(()), |(_, turn)| turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::Scene;

    #[test]
    fn the_oldest_that_fits_is_served_and_one_too_large_blocks_nobody() {
        let mut line = Line::default();
        for (dseq, count) in [(3, 2), (1, 9), (2, 2), (4, 1)] {
            let lease = Scene::new(count).nth(dseq).lease();
            line.replace(&Standing::default(), &Standing::of(&lease));
        }
        let short = Err(Reason::InsufficientPorts);
        let turns: Vec<_> = line.turns(3).map(|(_, turn)| turn).collect();
        assert_eq!(turns, [short, Ok(()), short, Ok(())]);
    }
}
