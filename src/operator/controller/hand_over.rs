//! Carries out what the hand-over's [`HandOver`] machine says, and tells it what happened.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::time::timeout;

use super::{Controller, locks::BidLock};
use crate::{
    akash::layout::NODE_PORT_SUFFIX,
    cluster::Error,
    rules::{
        facts::{Move, Moved},
        hand_over::{
            deadlines,
            machine::{Action, End, Facts, HandOver, Happened, Plan},
        },
        time::later,
    },
};

pub struct Ending {
    pub end: End,
    pub moved: Vec<Move>,
    /// That of the last call that failed.
    pub error: Option<Error>,
}

impl Controller {
    /// New holds get `record`. `grant` answers the provider's write, and says whether it was heard.
    #[tracing::instrument(skip_all, fields(lease = %lock.name, service = plan.write.name, ports = plan.ports.len()))]
    pub(super) async fn hand_over(
        &self,
        lock: &BidLock<'_>,
        plan: Plan,
        record: &[u16],
        mut grant: impl FnMut() -> bool,
    ) -> Ending {
        let (fence, began) = (&self.cluster.fence, Instant::now());
        let service = plan.write.name.strip_suffix(NODE_PORT_SUFFIX).unwrap_or_default().to_owned();
        let write = plan.write.clone();
        let others: Vec<_> = fence.under_way().into_iter().map(|(_, takes)| takes).collect();
        let (mut machine, mut happened) = (HandOver::new(plan, began), Happened::Done);
        let (mut _guard, mut moved, mut error) = (None, Vec::new(), None);
        // Nobody else may pick a port while it is in no hold.
        self.cluster.edit(|world| {
            world.remember(lock.name, |state| state.memory.claim.extend(state.held()));
        });

        let end = loop {
            let action = {
                let (trip, world) = (self.cluster.leadership.trip(), self.cluster.world());
                let state = world.state(lock.name);
                let interrupted = state.memory.admissions > 0 || self.is_draining();
                machine.next(
                    happened,
                    Facts { state, trip, others: &others, interrupted },
                    Instant::now(),
                )
            };
            let done = |()| Happened::Done;
            let result = match action {
                Action::End(end) => break end,
                Action::Queue(ticket) => {
                    let (guard, passage) = fence.queue(ticket).await;
                    _guard = Some(guard);
                    Ok(Happened::Fence(passage))
                }
                Action::MakeRoom(count, by) => {
                    self.make_room(&write, count, by).await;
                    Ok(Happened::Done)
                }
                Action::Delete(hold, limit) => {
                    within(limit, self.write(lock, self.cluster.delete_hold(&hold))).await.map(done)
                }
                Action::Hold(new, limit) => within(limit, self.create_hold(lock, &new, record))
                    .await
                    .map(|refused| refused.map_or(Happened::Done, Happened::Refused)),
                Action::Read(limit) => {
                    tokio::time::sleep(deadlines::RETRY).await;
                    within(limit, self.cluster.refresh(lock.name)).await.map(done)
                }
                Action::Grant(ticket) => {
                    // Before the answer, or the watch could show the write before its ticket is there.
                    fence.admit(ticket);
                    Ok(if grant() { Happened::Done } else { Happened::Denied })
                }
                Action::Move(changes) => {
                    let result = self.move_port(lock, &service, &changes).await;
                    result.inspect(|()| moved.push(changes)).map(done)
                }
            };
            happened = result.unwrap_or_else(|failure| {
                tracing::debug!(%failure, "a call failed");
                if error.insert(failure).may_pass() { Happened::Failed } else { Happened::Denied }
            });
        };

        self.cluster.edit(|world| world.change(lock.name, |state| state.memory.claim.clear()));
        let (millis, problem) = (began.elapsed().as_millis(), error.as_ref().map(Error::to_string));
        match end {
            End::Done => tracing::info!(millis, "handed over"),
            End::Deferred => tracing::info!(millis, problem, "put off, for want of time"),
            End::Failed => tracing::warn!(millis, problem, "cannot hand over"),
        }
        Ending { end, moved, error }
    }

    async fn move_port(
        &self,
        lock: &BidLock<'_>,
        service: &str,
        changes: &Move,
    ) -> Result<(), Error> {
        let live = self.cluster.world().state(lock.name).service(service).cloned();
        let live = live.filter(|live| changes.0.iter().all(|(from, _)| live.has(*from)));
        let live = live.ok_or(Error::Stuck("its Service has changed"))?;
        let version = self.write(lock, self.cluster.renumber(&live, changes)).await?;
        self.note_write(lock, changes.clone(), (live.version, version));
        Ok(())
    }

    /// So that a write of the provider's which ours has outdated can be brought up to date.
    pub(super) fn note_write(&self, lock: &BidLock<'_>, changes: Move, versions: (u64, u64)) {
        let until = later(Timestamp::now(), self.policy.transit_window);
        self.memory(lock, |memory| memory.moved.push(Moved { changes, versions, until }));
    }
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    timeout(limit, call).await.unwrap_or(Err(Error::Timeout))
}
