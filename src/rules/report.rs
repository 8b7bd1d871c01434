//! A new status, and the Events that tell of it, built up a condition at a time.

use jiff::{SignedDuration, Timestamp};

use super::{assign, time::after};
use crate::contract::{
    reason::Reason,
    resource::{Condition, Phase, Port, READY, Status, Truth, summary},
};

/// The longest note that an Event may have, with room to spare.
const MAX_MESSAGE: usize = 900;

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub reason: Reason,
    pub message: String,
    pub warning: bool,
}

impl Notice {
    pub fn new(reason: Reason, mut message: String, warning: bool) -> Self {
        message.truncate(message.floor_char_boundary(MAX_MESSAGE));
        Self { reason, message, warning }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub status: Status,
    pub notices: Vec<Notice>,
    pub(super) now: Timestamp,
}

impl Report {
    pub(super) fn on(status: &Status, now: Timestamp) -> Self {
        let now = after(now, SignedDuration::ZERO);
        Self { status: status.clone(), notices: Vec::new(), now }
    }

    pub(super) fn set(&mut self, kind: &str, holds: bool, reason: Reason, mut message: String) {
        message.truncate(message.floor_char_boundary(MAX_MESSAGE));
        let status = if holds { Truth::True } else { Truth::False };
        let old = self.status.condition(kind);
        if old.is_none_or(|old| old.reason != reason.as_str() || old.message != message) {
            let warning =
                if kind == READY { !holds && self.status.released_at.is_none() } else { holds };
            self.notices.push(Notice { reason, message: message.clone(), warning });
        }
        let unchanged = old.filter(|old| old.status == status);
        let last_transition_time = unchanged.map_or(self.now, |old| old.last_transition_time);
        let (kind, reason) = (kind.to_owned(), reason.to_string());
        let new = Condition { kind, status, reason, message, last_transition_time };
        match self.status.conditions.iter_mut().find(|old| old.kind == new.kind) {
            Some(old) => *old = new,
            None => self.status.conditions.push(new),
        }
    }

    pub(super) fn warn_while(&mut self, holds: bool, kind: &str, reason: Reason, message: &str) {
        if holds {
            self.set(kind, true, reason, message.to_owned());
        } else {
            self.clear(&[kind]);
        }
    }

    /// A condition that needs no Event.
    pub(super) fn note(&mut self, kind: &str, reason: Reason, message: &str) {
        let notices = self.notices.len();
        self.set(kind, true, reason, message.to_owned());
        self.notices.truncate(notices);
    }

    pub(super) fn clear(&mut self, kinds: &[&str]) {
        self.status.conditions.retain(|condition| !kinds.contains(&&*condition.kind));
    }

    pub(super) fn set_ports(&mut self, phase: Phase, slots: &[assign::Slot]) {
        self.status.phase = phase;
        self.status.released_at = None;
        self.status.ports = slots.iter().map(|s| Port::new(s.port, s.target.as_ref())).collect();
        self.status.summary = summary(&assign::ports(slots));
    }
}
