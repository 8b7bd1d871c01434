//! Keeps hand-overs and strangers apart.
//!
//! Between hold and Service a port is free, and the apiserver may choose it for anyone who asks
//! for no port in particular. So each write that may take a port gets a ticket, and waits for the
//! tickets of the other kind that are ahead of it. A deploy's hand-over goes ahead of the strangers
//! that can wait for it, so that it does not queue behind whatever keeps them waiting.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::deadlines;
use crate::akash::{id::LeaseName, layout::NODE_PORT_SUFFIX};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The apiserver will choose a port for it.
    Stranger,
    /// It takes ports that its holds have just given up.
    HandOver,
    /// A hand-over to a Service that also leaves a port to the apiserver. It goes alone.
    Both,
    /// A hand-over that no deploy waits for.
    Repair,
}

impl Kind {
    fn conflicts_with(self, other: Self) -> bool {
        let chooses = |kind| matches!(kind, Self::Stranger | Self::Both);
        (chooses(self) && other != Self::Stranger) || (chooses(other) && self != Self::Stranger)
    }
}

/// How the watch will know a write to a Service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub namespace: String,
    pub name: String,
    /// The name is only the start of one that the apiserver generates.
    pub generated: bool,
    /// It has landed when the Service has a later version than this.
    pub replaces: u64,
    /// How many ports it takes or frees. A replica of 0.1.0 does not say.
    #[serde(default)]
    pub ports: usize,
}

impl Write {
    /// To the NodePort Service of one of a lease's services.
    pub fn to(lease: LeaseName, service: &str, replaces: u64, ports: usize) -> Self {
        let (namespace, name) = (lease.to_string(), format!("{service}{NODE_PORT_SUFFIX}"));
        Self { namespace, name, generated: false, replaces, ports }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ticket {
    pub kind: Kind,
    pub write: Write,
    /// How long it should take once it is through.
    pub takes: Duration,
    /// When it stops waiting, and when it stops waiting for another lease.
    pub waits: [Instant; 2],
}

impl Ticket {
    pub fn new(kind: Kind, write: Write, takes: Duration, waits_until: Instant) -> Self {
        Self { kind, write, takes, waits: [waits_until; 2] }
    }

    /// How long its write is waited for, once it is admitted.
    pub fn patience(&self) -> Duration {
        let least =
            if self.kind == Kind::Stranger { deadlines::STRANGER } else { deadlines::GRANTED };
        (2 * self.takes).clamp(least, deadlines::TRANSIT)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Waiting,
    Through,
    /// Its write is on its way, and is waited for until then.
    Admitted(Instant),
}

struct Place {
    id: u64,
    ticket: Ticket,
    state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    /// The other kind can be kept out until this time.
    Open(Instant),
    /// Until the fence changes, or until this time.
    Blocked(Instant),
    /// It has waited for as long as it can.
    Shut,
}

#[derive(Default)]
pub struct Fence {
    line: Vec<Place>,
    issued: u64,
}

impl Fence {
    pub fn enter(&mut self, ticket: Ticket, now: Instant) -> u64 {
        let passes: &[Kind] = match ticket.kind {
            Kind::HandOver => &[Kind::Stranger, Kind::Repair],
            // These go one by one. A stranger that a row of them passed would wait until its time
            // was up, and then take the port that one of them had made free.
            Kind::Both => &[Kind::Repair],
            Kind::Stranger | Kind::Repair => &[],
        };
        let gives_way = |other: &Place| {
            let can_wait =
                other.state == State::Waiting && now + ticket.takes < other.ticket.waits[0];
            !other.ticket.kind.conflicts_with(ticket.kind)
                || (can_wait && passes.contains(&other.ticket.kind))
        };
        let passed =
            self.line.iter().rev().take_while(|other| !passes.is_empty() && gives_way(other));
        let position = self.line.len() - passed.count();
        self.issued += 1;
        self.line.insert(position, Place { id: self.issued, ticket, state: State::Waiting });
        self.issued
    }

    pub fn passage(&mut self, id: u64, now: Instant) -> Passage {
        self.drop_overdue(now);
        let Some(own) = self.line.iter().position(|place| place.id == id) else {
            return Passage::Shut;
        };
        let Ticket { kind, waits: [limit, behind_a_lease], .. } = self.line[own].ticket;
        let others = self.line.iter().enumerate();
        let (blockers, kept_out): (Vec<_>, Vec<_>) = others
            .filter(|(index, other)| *index != own && other.ticket.kind.conflicts_with(kind))
            .partition(|(index, other)| *index < own || other.state != State::Waiting);
        if blockers.is_empty() {
            let strangers =
                kept_out.iter().filter(|(_, other)| other.ticket.kind == Kind::Stranger);
            let until = strangers.map(|(_, stranger)| stranger.ticket.waits[0]);
            let until = until.fold(now + deadlines::ADMISSION, Instant::min);
            self.line[own].state = State::Through;
            return Passage::Open(until);
        }

        // One that is itself waiting is waiting for a lease.
        let is_a_lease = |other: &Place| {
            other.state == State::Waiting
                || LeaseName::parse(&other.ticket.write.namespace).is_some()
        };
        let limit = if blockers.iter().any(|(_, other)| is_a_lease(other)) {
            behind_a_lease
        } else {
            limit
        };
        let overdue = blockers.iter().filter_map(|(_, other)| match other.state {
            State::Admitted(until) => Some(until),
            _ => None,
        });
        if now < limit {
            Passage::Blocked(overdue.fold(limit, Instant::min))
        } else {
            Passage::Shut
        }
    }

    /// Notes a write that is on its way, whether or not it has waited its turn.
    pub fn admit(&mut self, ticket: Ticket, now: Instant) {
        self.drop_overdue(now);
        let state = State::Admitted(now + ticket.patience());
        // No ticket is given the number 0.
        self.line.insert(0, Place { id: 0, ticket, state });
    }

    pub fn leave(&mut self, id: u64) {
        self.line.retain(|place| place.id != id);
    }

    /// The watch showed a Service. Says whether that ended a ticket.
    pub fn seen(&mut self, namespace: &str, name: &str, version: u64) -> bool {
        let landed =
            self.line.iter().rposition(|Place { ticket: Ticket { write, .. }, state, .. }| {
                let named = if write.generated {
                    name.starts_with(&write.name)
                } else {
                    name == write.name
                };
                matches!(state, State::Admitted(_))
                    && named
                    && write.namespace == namespace
                    && version > write.replaces
            });
        landed.map(|index| self.line.remove(index)).is_some()
    }

    /// The kind of each write that is under way, and how long it takes. They share the apiserver's
    /// one table of ports, so each slows the others.
    pub fn under_way(&mut self, now: Instant) -> Vec<(Kind, Duration)> {
        self.drop_overdue(now);
        let through = self.line.iter().filter(|place| place.state != State::Waiting);
        through.map(|place| (place.ticket.kind, place.ticket.takes)).collect()
    }

    fn drop_overdue(&mut self, now: Instant) {
        self.line.retain(|place| !matches!(place.state, State::Admitted(until) if until <= now));
    }
}

#[cfg(test)]
mod tests {
    use super::{Kind::*, Passage::*, *};
    use crate::akash::id::tests::bid;

    const SECOND: Duration = Duration::from_secs(1);

    fn ticket(kind: Kind, name: &str, now: Instant) -> Ticket {
        let write = Write {
            name: name.into(),
            generated: name.ends_with('-'),
            replaces: 5,
            ..Write::default()
        };
        Ticket::new(kind, write, Duration::ZERO, now + 8 * SECOND)
    }

    #[test]
    fn each_kind_waits_only_for_the_kinds_that_could_harm_it_or_be_harmed() {
        let cases = [
            (Stranger, Stranger, true),
            (HandOver, HandOver, true),
            (Repair, HandOver, true),
            (Stranger, HandOver, false),
            (HandOver, Stranger, false),
            (Repair, Stranger, false),
            (Both, Both, false),
            (HandOver, Both, false),
        ];
        for (first, second, passes) in cases {
            let (mut fence, now) = (Fence::default(), Instant::now());
            let opens = [first, second].map(|kind| {
                let id = fence.enter(ticket(kind, "x", now), now);
                matches!(fence.passage(id, now), Open(_))
            });
            assert_eq!(opens, [true, passes], "{first:?} then {second:?}");
        }
    }

    #[test]
    fn an_admitted_write_is_waited_for_until_it_is_seen_or_overdue() {
        let (mut fence, now) = (Fence::default(), Instant::now());
        fence.admit(ticket(Stranger, "job-", now), now);
        let hand_over = fence.enter(ticket(HandOver, "web-np", now), now);
        assert_eq!(fence.passage(hand_over, now), Blocked(now + deadlines::STRANGER));
        assert!(!fence.seen("", "web-np", 6), "it is not admitted yet");
        assert!(!fence.seen("", "job-x7k2p", 5) && !fence.seen("other", "job-x7k2p", 6));
        assert!(fence.seen("", "job-x7k2p", 6));
        assert_eq!(fence.passage(hand_over, now), Open(now + deadlines::ADMISSION));

        fence.admit(Ticket { takes: 3 * SECOND, ..ticket(HandOver, "web-np", now) }, now);
        fence.leave(hand_over);
        let next = fence.enter(ticket(Stranger, "next", now), now);
        assert_eq!(fence.passage(next, now), Blocked(now + 6 * SECOND));
        assert!(matches!(fence.passage(next, now + 6 * SECOND), Open(_)));
    }

    #[test]
    fn only_a_deploy_that_ends_in_time_goes_ahead_of_a_waiting_stranger() {
        for (kind, seconds, passes) in
            [(HandOver, 7, true), (HandOver, 8, false), (Repair, 0, false)]
        {
            let (mut fence, now) = (Fence::default(), Instant::now());
            fence.admit(ticket(HandOver, "refused-np", now), now);
            fence.enter(ticket(Stranger, "waiting", now), now);
            let id = fence.enter(Ticket { takes: seconds * SECOND, ..ticket(kind, "x", now) }, now);
            let expected = if passes { Open } else { Blocked }(now + 8 * SECOND);
            assert_eq!(fence.passage(id, now), expected, "{kind:?} of {seconds} s");
        }
    }

    #[test]
    fn writes_that_go_alone_do_not_keep_a_stranger_waiting_until_it_stops() {
        for (kind, is_first) in [(Stranger, true), (Repair, false)] {
            let (mut fence, now) = (Fence::default(), Instant::now());
            fence.admit(ticket(Both, "first-np", now), now);
            let waiting = fence.enter(ticket(kind, "waiting", now), now);
            let second = fence.enter(ticket(Both, "second-np", now), now);
            fence.seen("", "first-np", 6);
            let opens = [waiting, second].map(|id| matches!(fence.passage(id, now), Open(_)));
            assert_eq!(opens, [is_first, !is_first], "{kind:?}");
        }
    }

    #[test]
    fn a_long_write_of_another_lease_is_waited_for_less_than_anyone_elses() {
        for (namespace, expected) in [(bid(1).lease_name().to_string(), true), ("x".into(), false)]
        {
            let (mut fence, now) = (Fence::default(), Instant::now());
            let write = Write { namespace, ..Write::default() };
            fence.admit(Ticket::new(Stranger, write, 20 * SECOND, now), now);
            let waits = [now + 8 * SECOND, now + SECOND];
            let id = fence.enter(Ticket { waits, ..ticket(HandOver, "web-np", now) }, now);
            assert_eq!(fence.passage(id, now + SECOND) == Shut, expected);
        }
    }
}
