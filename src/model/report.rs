//! A new status, and the Events that tell of it, built up a condition at a time.

use jiff::{SignedDuration, Timestamp};

use super::{slots, time::after};
use crate::contract::{
    reason::Reason,
    resource::{Condition, Phase, Port, READY, Status, Truth, summary},
};

/// Kubernetes's limit on the length of a condition's message. That is enough to name all of a bid's
/// ports three times.
const MAX_MESSAGE: usize = 32_768;
/// The longest note that an Event may have, with room to spare.
const MAX_NOTE: usize = 900;

/// The start of `text` that fits in `most` bytes. It is cut after a sentence if possible, or else
/// at a comma or a space, so that no number is split.
fn head(text: &str, most: usize) -> &str {
    if text.len() <= most {
        return text;
    }
    let start = &text[..text.floor_char_boundary(most)];
    let end = start.rfind(". ").or(start.rfind([',', ' ']));
    end.map_or(start, |end| &start[..=end])
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub reason: Reason,
    pub message: String,
    pub warning: bool,
}

impl Notice {
    pub fn new(reason: Reason, message: String, warning: bool) -> Self {
        Self { reason, message, warning }
    }

    /// The message, split into pieces that each fit the note of one Event.
    pub fn notes(&self) -> impl Iterator<Item = &str> {
        let mut rest = self.message.as_str();
        std::iter::from_fn(move || {
            let note = head(rest, MAX_NOTE);
            rest = rest[note.len()..].trim_start();
            (!note.is_empty()).then_some(note)
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub status: Status,
    pub notices: Vec<Notice>,
    /// The Events for the lease's own namespace, each with the service that it is about.
    pub for_tenant: Vec<(String, Notice)>,
    pub now: Timestamp,
}

impl Report {
    pub fn on(status: &Status, now: Timestamp) -> Self {
        let now = after(now, SignedDuration::ZERO);
        Self { status: status.clone(), notices: Vec::new(), for_tenant: Vec::new(), now }
    }

    pub fn set(&mut self, kind: &str, is_so: bool, reason: Reason, mut message: String) {
        message.truncate(head(&message, MAX_MESSAGE).len());
        let status = if is_so { Truth::True } else { Truth::False };
        let old = self.status.condition(kind);
        if old.is_none_or(|old| old.reason != reason.as_str() || old.message != message) {
            let warning =
                if kind == READY { !is_so && self.status.released_at.is_none() } else { is_so };
            self.notices.push(Notice { reason, message: message.clone(), warning });
        }
        let unchanged = old.filter(|old| old.status == status);
        let last_transition_time = unchanged.map_or(self.now, |old| old.last_transition_time);
        let kind = kind.to_owned();
        let reason = reason.to_string();
        let new = Condition { kind, status, reason, message, last_transition_time };
        match self.status.conditions.iter_mut().find(|old| old.kind == new.kind) {
            Some(old) => *old = new,
            None => self.status.conditions.push(new),
        }
    }

    pub fn warn_while(&mut self, is_so: bool, kind: &str, reason: Reason, message: &str) {
        if is_so {
            self.set(kind, true, reason, message.to_owned());
        } else {
            self.clear(&[kind]);
        }
    }

    /// Sets a condition to True without an Event.
    pub fn note(&mut self, kind: &str, reason: Reason, message: &str) {
        let notices = self.notices.len();
        self.set(kind, true, reason, message.to_owned());
        self.notices.truncate(notices);
    }

    pub fn clear(&mut self, kinds: &[&str]) {
        self.status.conditions.retain(|condition| !kinds.contains(&&*condition.kind));
    }

    pub fn set_ports(&mut self, phase: Phase, slots: &[slots::Slot]) {
        self.status.phase = phase;
        self.status.released_at = None;
        self.status.ports = slots.iter().map(|s| Port::new(s.port, s.target.as_ref())).collect();
        self.status.summary = summary(&slots::ports(slots));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_becomes_several_notes_and_no_number_is_cut() {
        let each = |text: fn(u16) -> String| String::from_iter((30_000..30_256).map(text));
        let messages = [
            each(|port| format!("Port {port} was lost. ")),
            each(|port| format!("{port},")),
            "é".repeat(999),
        ];
        for (message, end) in messages.into_iter().zip(['.', ',', 'é']) {
            let notice = Notice::new(Reason::PortLost, message.trim_end().into(), true);
            assert!(notice.notes().all(|note| note.len() <= MAX_NOTE && note.ends_with(end)));
            assert_eq!(
                String::from_iter(notice.notes()).replace(' ', ""),
                message.replace(' ', "")
            );
        }
    }
}
