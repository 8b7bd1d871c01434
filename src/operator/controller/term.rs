//! The start and the end of a term of leadership.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use futures::{StreamExt, stream};
use jiff::Timestamp;

use super::{Controller, WORKERS};
use crate::{
    cluster::error::Error,
    model::{policy::Term, time::later},
    rules::reconcile::{goal, situation::Situation},
};

const TOUCH_TRIES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_millis(100)).with_max_times(5);

/// Takes over from the previous leader. The world must be fully listed, because a port that is not
/// in it counts as free.
pub async fn take_over(controller: &Controller, term: u64) {
    let began = Timestamp::now();
    let attended = controller.cluster.leadership.last_attended();
    let after_absence = later(attended, controller.policy.repair_window) < began;
    controller.cluster.edit(|world| {
        world.forget_leading();
        world.term = Term { began, after_absence, ..world.term };
    });
    fail_late_writes(controller, began).await;
    controller.cluster.edit(|world| world.collect_work(true));
    *controller.term.lock() = Some(term);
}

/// Touches each reservation that could be gaining a port. The last leader's status write may still
/// be in flight, with a port that we take to be free. That write names the reservation's
/// `resourceVersion`, so the touch makes it fail.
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
        // Go on anyway: if the late write succeeds and promises a port twice, one of the two bids
        // gets another port.
        if let Err(error) = touched.await {
            tracing::warn!(reservation, %error, "cannot rule out a late write of the last leader");
        }
    };
    stream::iter(names).for_each_concurrent(WORKERS, touch).await;
}

pub fn stand_down(controller: &Controller) {
    controller.cluster.edit(|world| {
        world.collect_work(false);
        world.forget_leading();
    });
    controller.failures.lock().clear();
    controller.events.set_busy(false);
}
