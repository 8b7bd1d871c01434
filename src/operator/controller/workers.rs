//! Reconciles the bids that are due, several at a time. No bid runs twice at once, one that changes
//! while it runs is run again, and one that fails backs off alone.
//!
//! Repairs are slow, and a kill in one can expose its port. So they take turns in a queue of their
//! own, and keep no worker waiting.

use std::{collections::HashSet, pin::pin, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::{
    Controller, Failure, WORKERS,
    converge::{Stop, reconcile},
    due::Due,
};
use crate::{akash::id::LeaseName, cluster::error::Error};

const LAST_BACK_OFF: Duration = Duration::from_millis(25_600);
const BACK_OFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LAST_BACK_OFF)
    .with_max_times(8);
/// How soon a wall clock that was set forward is noticed.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// Runs until it is dropped.
pub async fn run(controller: &Controller) {
    let (mut due, mut repairs, mut is_repairing) = (Due::new(), Due::new(), false);
    let work = async |name, repairs| (name, repairs, reconcile(controller, name, repairs).await);
    let (mut workers, mut running) = (FuturesUnordered::new(), HashSet::new());
    let mut clocks = Clocks(Timestamp::now(), Instant::now());
    loop {
        let mut changed = pin!(controller.cluster.changed.notified());
        changed.as_mut().enable();
        if clocks.jumped(Timestamp::now(), Instant::now()) {
            controller.cluster.edit(|world| world.collect_work(true));
        }
        gather(controller, &running, &mut due);
        tokio::select! {
            biased;
            Some(name) = due.next(&running), if running.len() < WORKERS => {
                running.insert(name);
                workers.push(work(name, false));
            }
            Some(name) = repairs.next(&running), if !is_repairing => {
                (_, is_repairing) = (running.insert(name), true);
                workers.push(work(name, true));
            }
            Some((name, was_its_turn, stop)) = workers.next() => {
                running.remove(&name);
                is_repairing &= !was_its_turn;
                if matches!(stop, Ok(Stop::OutOfReach)) {
                    repairs.now(name);
                }
                if let Some(pause) = finish(controller, name, was_its_turn, stop) {
                    due.after(name, pause);
                }
            }
            () = changed => {}
            () = sleep(LONGEST_SLEEP) => {}
        }
        controller.events.set_busy(!running.is_empty());
    }
}

/// Makes each bid that has work due.
fn gather(controller: &Controller, running: &HashSet<LeaseName>, due: &mut Due) {
    controller.cluster.edit(|world| {
        let work = world.take_work();
        let served = work.queue_moved.then(|| world.next_in_queue(controller.policy.limits));
        let surplus = world.surplus(controller.policy.retained).map(|(_, name)| *name);
        let surplus = surplus.filter(|name| !running.contains(name));
        // Only a change to the bid itself cuts its back-off short.
        let failures = controller.failures.lock();
        let others = served.into_iter().flatten().chain(surplus);
        let others = others.filter(|name| !failures.contains_key(name));
        work.changed.into_iter().chain(others).for_each(|name| due.now(name));
    });
}

/// How long the bid may rest, if nothing changes before.
fn finish(
    controller: &Controller,
    name: LeaseName,
    was_its_turn: bool,
    stop: Result<Stop, Error>,
) -> Option<Duration> {
    let mut failures = controller.failures.lock();
    match stop {
        Ok(Stop::Rest(wake)) => {
            failures.remove(&name);
            wake.map(time_until)
        }
        // It has yet to try again what failed.
        Ok(Stop::OutOfReach) if !was_its_turn => None,
        Ok(Stop::OutOfReach) => failures.remove(&name).and(None),
        Err(error) => {
            let attempts = failures.get(&name).map_or(1, |old| old.attempts.saturating_add(1));
            let error = error.to_string();
            controller.metrics.reconcile_errors.inc();
            tracing::warn!(lease = %name, attempts, error, "cannot reconcile; backing off");
            failures.insert(name, Failure { lease: name.to_string(), attempts, error });
            Some(back_off(attempts))
        }
    }
}

/// The pause after `attempts` failures in a row.
fn back_off(attempts: u32) -> Duration {
    BACK_OFF.build().nth(attempts.saturating_sub(1) as usize).unwrap_or(LAST_BACK_OFF)
}

fn time_until(when: Timestamp) -> Duration {
    Duration::try_from(when.duration_since(Timestamp::now())).unwrap_or_default()
}

/// Expiries are in wall-clock time, and the scheduler's timers are not. These two were read together.
struct Clocks(Timestamp, Instant);

impl Clocks {
    /// Whether the wall clock has gained over a second, so that the timers would ring late.
    fn jumped(&mut self, wall: Timestamp, steady: Instant) -> bool {
        let gain = wall.duration_since(self.0).as_secs_f64() - (steady - self.1).as_secs_f64();
        if gain.abs() > 1.0 {
            *self = Self(wall, steady);
        }
        gain > 1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::scenes::at;

    #[test]
    fn the_back_off_doubles_from_a_tenth_of_a_second_and_stops_growing() {
        let tenths = |attempts| (back_off(attempts).as_secs_f64() * 10.0).round();
        assert_eq!([1, 2, 8, 9, u32::MAX].map(tenths), [1.0, 2.0, 128.0, 256.0, 256.0]);
    }

    #[test]
    fn each_jump_forward_of_the_wall_clock_is_noticed_once() {
        let start = Instant::now();
        let mut clocks = Clocks(at(0), start);
        for (wall, steady, jumped) in
            [(10, 10, false), (90, 20, true), (100, 30, false), (50, 40, false), (70, 50, true)]
        {
            assert_eq!(clocks.jumped(at(wall), start + Duration::from_secs(steady)), jumped);
        }
    }
}
