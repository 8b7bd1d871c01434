//! Keeps hand-overs and strangers apart.
//!
//! Between hold and Service a port is free, and the apiserver may choose it for anyone who asks
//! for no port in particular. So each write that may take a port gets a ticket, and waits for the
//! earlier tickets of the other kind. First come, first served, so neither kind can starve.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::akash::{id::LeaseName, layout::NODE_PORT_SUFFIX};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The apiserver will choose a port for it.
    Stranger,
    /// It takes ports that its hold has just given up.
    HandOver,
    /// A hand-over to a Service that also leaves a port to the apiserver. It goes alone.
    Both,
}

impl Kind {
    fn conflicts_with(self, other: Self) -> bool {
        self != other || self == Self::Both
    }

    /// How long an admitted write is waited for. One that fails never shows in the watch.
    pub fn patience(self) -> Duration {
        Duration::from_millis(if self == Self::Stranger { 500 } else { 2000 })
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
}

impl Write {
    /// To the NodePort Service of one of a lease's services.
    pub fn to(lease: LeaseName, service: &str, replaces: u64) -> Self {
        Self {
            namespace: lease.to_string(),
            name: format!("{service}{NODE_PORT_SUFFIX}"),
            generated: false,
            replaces,
        }
    }
}

struct Ticket {
    id: u64,
    kind: Kind,
    write: Write,
    /// Set once the write has been admitted.
    until: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Passage {
    Open,
    /// Until the fence changes, or until the time given.
    Blocked(Option<Instant>),
}

#[derive(Default)]
pub struct Fence {
    tickets: VecDeque<Ticket>,
    issued: u64,
}

impl Fence {
    pub fn enter(&mut self, kind: Kind, write: Write) -> u64 {
        self.issued += 1;
        self.tickets.push_back(Ticket { id: self.issued, kind, write, until: None });
        self.issued
    }

    pub fn passage(&mut self, id: u64, kind: Kind, now: Instant) -> Passage {
        self.tickets.retain(|ticket| ticket.until.is_none_or(|until| now < until));
        let mut earlier = self.tickets.iter().take_while(|ticket| ticket.id < id);
        let blocker = earlier.find(|ticket| ticket.kind.conflicts_with(kind));
        blocker.map_or(Passage::Open, |ticket| Passage::Blocked(ticket.until))
    }

    pub fn admit(&mut self, id: u64, now: Instant) {
        for ticket in self.tickets.iter_mut().filter(|ticket| ticket.id == id) {
            ticket.until = Some(now + ticket.kind.patience());
        }
    }

    pub fn leave(&mut self, id: u64) {
        self.tickets.retain(|ticket| ticket.id != id);
    }

    /// The watch showed a Service. Says whether that ended a ticket.
    pub fn seen(&mut self, namespace: &str, name: &str, version: u64) -> bool {
        let landed = self.tickets.iter().position(|Ticket { write, until, .. }| {
            let named =
                if write.generated { name.starts_with(&write.name) } else { name == write.name };
            until.is_some() && named && write.namespace == namespace && version > write.replaces
        });
        landed.and_then(|index| self.tickets.remove(index)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::{Kind::*, Passage::*, *};

    fn write(name: &str) -> Write {
        Write { name: name.into(), generated: name.ends_with('-'), replaces: 5, ..Write::default() }
    }

    #[test]
    fn each_kind_waits_only_for_earlier_tickets_of_another() {
        let cases = [
            (Stranger, Stranger, Open),
            (HandOver, HandOver, Open),
            (Stranger, HandOver, Blocked(None)),
            (HandOver, Stranger, Blocked(None)),
            (Both, Both, Blocked(None)),
            (HandOver, Both, Blocked(None)),
        ];
        for (first, second, expected) in cases {
            let (mut fence, now) = (Fence::default(), Instant::now());
            let ids = [first, second].map(|kind| fence.enter(kind, write("x")));
            assert_eq!(fence.passage(ids[0], first, now), Open);
            assert_eq!(fence.passage(ids[1], second, now), expected, "{first:?} then {second:?}");
        }
    }

    #[test]
    fn a_ticket_ends_when_its_write_is_seen_or_overdue() {
        let (mut fence, now) = (Fence::default(), Instant::now());
        let stranger = fence.enter(Stranger, write("job-"));
        let hand_over = fence.enter(HandOver, write("web-np"));
        let next = fence.enter(Stranger, write("next"));
        assert!(!fence.seen("", "job-x7k2p", 6), "it is not admitted yet");
        fence.admit(stranger, now);
        assert!(!fence.seen("", "job-x7k2p", 5) && !fence.seen("other", "job-x7k2p", 6));
        assert!(fence.seen("", "job-x7k2p", 6));
        assert_eq!(fence.passage(hand_over, HandOver, now), Open);

        fence.admit(hand_over, now);
        let overdue = now + HandOver.patience();
        assert_eq!(fence.passage(next, Stranger, now), Blocked(Some(overdue)));
        assert_eq!(fence.passage(next, Stranger, overdue), Open);
    }
}
