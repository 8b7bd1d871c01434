//! Every deadline of a hand-over, and how they bear on each other.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The apiserver gives a write this long, admission included.
const APISERVER: Duration = millis(34_000);
/// How long a write that was granted ports may still land.
pub const TRANSIT: Duration = millis(35_000);
/// How long our own write of a Service's ports is left open. To hang up could cut it short.
pub const PORT_WRITE: Duration = millis(40_000);

/// The webhook configuration's timeout. Past it, the write goes on unchanged.
pub const WEBHOOK: Duration = millis(10_000);
/// The longest that the leader keeps a write waiting, and so the longest that ports may be free.
pub const ADMISSION: Duration = millis(8_500);
/// How much longer another replica waits for the leader's answer.
pub const FORWARDING: Duration = millis(500);
/// A hand-over that is expected to keep ports free for longer than this is not begun.
pub const PLANNED_GAP: Duration = millis(7_500);
/// The longest that a hand-over waits at the fence for another lease's write.
pub const BEHIND_A_LEASE: Duration = millis(900);

/// The least that an admitted write is waited for. One that fails never shows in the watch.
pub const STRANGER: Duration = millis(500);
pub const GRANTED: Duration = millis(2_000);
/// While a write that takes longer than this is under way, our own that can wait do.
pub const LONG_WRITE: Duration = millis(2_000);

/// A hand-over takes ports from open bids until this long before its answer is due.
pub const AFTER_ROOM: Duration = millis(1_500);
/// How much later than expected a call may answer.
const SLACK: Duration = millis(2_000);
/// Between a write that failed and the read that shows what became of it.
pub const RETRY: Duration = millis(25);

const _: () = {
    const fn ms(time: Duration) -> u128 {
        time.as_millis()
    }
    // A write is over before we stop counting on it.
    assert!(ms(APISERVER) < ms(TRANSIT) && ms(APISERVER) < ms(PORT_WRITE));
    // The apiserver hears our answer, through another replica too.
    assert!(ms(ADMISSION) + ms(FORWARDING) < ms(WEBHOOK));
    // Strangers are still waiting when a hand-over ends, or when one that hung has been put back.
    assert!(ms(PLANNED_GAP) < ms(ADMISSION) && 2 * ms(SLACK) + ms(GRANTED) < ms(ADMISSION));
    // A write that has waited for one that was refused still has time to make room.
    assert!(ms(GRANTED) + 2 * ms(AFTER_ROOM) < ms(ADMISSION));
    // A stranger that was refused costs a hand-over some time, and not its turn.
    assert!(ms(STRANGER) < ms(BEHIND_A_LEASE) && ms(BEHIND_A_LEASE) < 1_000);
};

/// How long a write that itself `takes` this long can be kept waiting, and still make it.
pub fn admission(takes: Duration) -> Duration {
    APISERVER.saturating_sub(takes + takes / 8 + millis(1_000)).min(ADMISSION)
}

/// When a call that should take `takes` is no longer waited for, with `left` until strangers go on. If it hangs,
/// time must remain to hold its ports again.
pub fn call(takes: Duration, left: Duration) -> Duration {
    (SLACK + 2 * takes).min(left / 2).max(STRANGER + takes + takes / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_write_is_kept_waiting_only_for_the_time_that_it_can_spare() {
        let waits = [0, 20, 24, 30, 99].map(|takes| admission(Duration::from_secs(takes)));
        assert_eq!(waits, [8_500, 8_500, 6_000, 0, 0].map(millis));
    }
}
