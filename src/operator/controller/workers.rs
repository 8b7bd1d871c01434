//! Reconciles the bids that are due, several at a time. No bid is reconciled twice at once. A bid
//! that changes during its reconcile is reconciled again, and a bid that fails backs off without
//! delaying the others.
//!
//! Repairs and the steps about pods run one at a time from a slow queue, so that they hold up no
//! worker. A repair is slow, and a kill during its write can leave a live port marked as free. A
//! tenant's pod can be large to read.
//!
//! No deploy waits for the status that first records it. Those statuses are written one at a time, from a
//! third queue, so that in a burst they leave the apiserver to the deploys.

use std::{collections::HashSet, pin::pin, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::{
    Controller, Failure, WORKERS,
    converge::{Queue, Stop, reconcile},
    due::Due,
};
use crate::{akash::id::LeaseName, cluster::error::Error};

const LAST_BACK_OFF: Duration = Duration::from_millis(25_600);
const BACK_OFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LAST_BACK_OFF)
    .with_max_times(8);
/// The loop wakes at least this often, to notice a wall clock that was set forward and to report
/// progress while the leader is idle.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);

/// Runs until it is dropped.
pub async fn run(controller: &Controller) {
    let mut due = Due::new();
    let mut repairs = Due::new();
    let mut allocations = Due::new();
    let mut is_repairing = false;
    let mut is_allocating = false;
    let work = async |name, queue| (name, queue, reconcile(controller, name, queue).await);
    let mut workers = FuturesUnordered::new();
    let mut running = HashSet::new();
    let mut clocks = Clocks(Timestamp::now(), Instant::now());
    loop {
        let mut changed = pin!(controller.cluster.changed.notified());
        changed.as_mut().enable();
        if clocks.jumped(Timestamp::now(), Instant::now()) {
            controller.cluster.edit(|world| world.collect_work(true));
        }
        let is_cut_off = controller.cluster.is_cut_off()
            || controller.failures.lock().values().any(|failure| failure.is_unanswered);
        if !is_cut_off {
            controller.cluster.leadership.note_progress();
        }
        gather(controller, &running, &mut due);
        tokio::select! {
            biased;
            Some(name) = due.next(&running), if running.len() < WORKERS => {
                running.insert(name);
                workers.push(work(name, Queue::Quick));
            }
            Some(name) = repairs.next(&running), if !is_repairing => {
                running.insert(name);
                is_repairing = true;
                workers.push(work(name, Queue::Slow));
            }
            Some(name) = allocations.next(&running), if !is_allocating => {
                running.insert(name);
                is_allocating = true;
                workers.push(work(name, Queue::Allocation));
            }
            Some((name, queue, stop)) = workers.next() => {
                running.remove(&name);
                is_repairing &= queue != Queue::Slow;
                is_allocating &= queue != Queue::Allocation;
                match stop {
                    Ok(Stop::OutOfReach(Queue::Allocation)) => allocations.now(name),
                    Ok(Stop::OutOfReach(_)) => repairs.now(name),
                    _ => {}
                }
                if let Some(pause) = finish(controller, name, queue == Queue::Slow, stop) {
                    due.after(name, pause);
                }
            }
            () = changed => {}
            () = sleep(LONGEST_SLEEP) => {}
        }
        controller.events.set_busy(!running.is_empty());
    }
}

/// Queues each bid that has work to do.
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

/// Records the result of a reconcile, and returns how long until the bid is due again if nothing
/// changes before.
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
        // Keep any recorded failure, because the step that failed may be the one that now waits in
        // the slow queue.
        Ok(Stop::OutOfReach(_)) if !was_its_turn => None,
        Ok(Stop::OutOfReach(_)) => failures.remove(&name).and(None),
        Err(error) => {
            let attempts = failures.get(&name).map_or(1, |old| old.attempts.saturating_add(1));
            let is_unanswered = error.is_unanswered();
            let error = error.to_string();
            controller.metrics.reconcile_errors.inc();
            tracing::warn!(lease = %name, attempts, error, "cannot reconcile; backing off");
            failures
                .insert(name, Failure { lease: name.to_string(), attempts, error, is_unanswered });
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

/// The wall clock and the monotonic clock, read at the same moment. Expiries are in wall-clock
/// time, but the scheduler's timers are monotonic.
struct Clocks(Timestamp, Instant);

impl Clocks {
    /// Whether the wall clock has gained over a second, so that the timers would fire late.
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
