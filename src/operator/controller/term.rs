//! The start and the end of a term of leadership.

use std::time::Duration;

use backon::{ConstantBuilder, ExponentialBuilder, Retryable};
use futures::{StreamExt, stream};
use jiff::Timestamp;

use super::{Controller, WORKERS};
use crate::{
    cluster::{error::Error, policies},
    model::{memory::Opened, policy::Term, time::later},
    rules::reconcile::{goal, situation::Situation},
};

const TOUCH_TRIES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_millis(100)).with_max_times(5);

/// Takes over from whoever ran before. The world must be complete: what is not in it counts as free.
pub async fn take_over(controller: &Controller, term: u64) {
    let (began, attended) = (Timestamp::now(), controller.cluster.leadership.last_attended());
    let after_absence = later(attended, controller.policy.repair_window) < began;
    controller.cluster.edit(|world| {
        world.forget_leading();
        world.term = Term { began, after_absence, ..world.term };
    });
    fail_late_writes(controller, began).await;
    controller.cluster.edit(|world| world.collect_work(true));
    *controller.term.lock() = Some(term);
}

/// A status that the last leader sent may land at any time, with a port that we take to be free.
/// It names its reservation's version, so any write of ours to that makes it fail.
async fn fail_late_writes(controller: &Controller, now: Timestamp) {
    let names = {
        let world = controller.cluster.world();
        let may_gain =
            |(name, _): &_| goal::may_gain(&Situation::of(&world, *name, &controller.policy, now));
        let gaining = world.states().filter(may_gain);
        Vec::from_iter(gaining.filter_map(|(_, state)| Some(state.reservation()?.name.clone())))
    };
    let touch = |reservation: String| async move {
        let touched = (|| controller.cluster.touch(&reservation, now))
            .retry(TOUCH_TRIES)
            .when(|error| matches!(error, Error::Transport(_)) || error.code() >= Some(429));
        // If that write does land, one of the two bids gets another port.
        if let Err(error) = touched.await {
            tracing::warn!(reservation, %error, "cannot rule out a late write of the last leader");
        }
    };
    stream::iter(names).for_each_concurrent(WORKERS, touch).await;
}

/// Has each of our NetworkPolicies looked at. The last leader may have been about to delete it.
pub async fn review_policies(controller: &Controller) {
    let leases = (|| policies::leases_with_policies(&controller.cluster))
        .retry(ExponentialBuilder::new().without_max_times())
        .notify(|error, _| tracing::warn!(%error, "cannot list our NetworkPolicies"));
    for name in leases.await.into_iter().flatten() {
        let _lock = controller.lock(name).await;
        controller
            .cluster
            .edit(|world| world.update_and_wake(name, |state| state.memory.opened = Opened(None)));
    }
}

pub fn stand_down(controller: &Controller) {
    controller.cluster.edit(|world| {
        world.collect_work(false);
        world.forget_leading();
    });
    controller.failures.lock().clear();
    controller.events.set_busy(false);
}
