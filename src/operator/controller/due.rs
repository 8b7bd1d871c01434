//! The work queue of bids. Each bid is in it once, in the order in which the bids became due.

use std::{collections::HashSet, pin::Pin, time::Duration};

use futures::{
    FutureExt, StreamExt,
    channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded},
};
use kube_runtime::scheduler::{ScheduleRequest, Scheduler, scheduler};
use tokio::time::Instant;

use crate::akash::id::LeaseName;

type Request = ScheduleRequest<LeaseName>;

pub struct Due {
    requests: UnboundedSender<Request>,
    scheduler: Pin<Box<Scheduler<LeaseName, UnboundedReceiver<Request>>>>,
    /// A time before the scheduler's start, for bids that are due now. The scheduler would round
    /// any later time up to its next millisecond.
    at_once: Instant,
}

impl Due {
    pub fn new() -> Self {
        let at_once = Instant::now();
        let (requests, requested) = unbounded();
        Self { requests, scheduler: Box::pin(scheduler(requested)), at_once }
    }

    pub fn now(&mut self, name: LeaseName) {
        self.request(name, self.at_once);
    }

    pub fn after(&mut self, name: LeaseName, pause: Duration) {
        self.request(name, Instant::now() + pause);
    }

    fn request(&mut self, message: LeaseName, run_at: Instant) {
        self.requests.unbounded_send(ScheduleRequest { message, run_at }).ok();
        // Poll the scheduler after each request, because requests that it reads together come out
        // in reverse order.
        self.scheduler.as_mut().hold().next().now_or_never();
    }

    /// The first due bid that is not being reconciled. A bid that is being reconciled keeps its
    /// place in the queue.
    pub async fn next(&mut self, running: &HashSet<LeaseName>) -> Option<LeaseName> {
        self.scheduler.as_mut().hold_unless(|name| !running.contains(name)).next().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::akash::id::tests::bid;

    #[tokio::test]
    async fn bids_come_once_and_in_order_and_one_that_runs_comes_afterwards() {
        let [a, b, c, d] = [1, 2, 3, 4].map(|n| bid(n).lease_name());
        let mut due = Due::new();
        due.after(c, Duration::from_hours(1));
        [a, b, c, b, a].into_iter().for_each(|name| due.now(name));
        let mut take = |running: &[LeaseName]| {
            let running = running.iter().copied().collect();
            Vec::from_iter(std::iter::from_fn(|| due.next(&running).now_or_never()?))
        };
        assert_eq!(take(&[a]), [b, c]);
        assert_eq!(take(&[]), [a]);

        due.after(a, Duration::from_hours(1));
        due.after(d, Duration::from_millis(1));
        assert_eq!(due.next(&HashSet::new()).await, Some(d));
    }
}
