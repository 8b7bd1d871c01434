//! Which lease had which ports, and when.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    objects::{Reservation, Role, Service},
    state::BidState,
    time::later,
};
use crate::{akash::id::BidId, contract::resource::Phase};

/// Each record rewrites its page, so a page is small.
pub const PAGE_BYTES: usize = 32 << 10;
/// A page goes when its last record is too old, so it takes none for longer than this.
const PAGE_TIME: SignedDuration = SignedDuration::from_hours(24);

/// How long after its Services have gone a reservation is released, at the most.
pub const RELEASE: SignedDuration = SignedDuration::from_mins(1);

/// One record. Every later release must be able to read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tenure {
    pub bid: BidId,
    pub ports: Vec<u16>,
    pub from: Timestamp,
    /// `None` while it lasts.
    pub until: Option<Timestamp>,
    /// No leader saw its Services go, so it lay somewhere within these times.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub approximate: bool,
}

impl Tenure {
    /// Of the ports of a lease's Service, unless its `successor` has just the same.
    pub fn of(service: &Service, state: &BidState, successor: Option<&Service>) -> Option<Self> {
        let reserved = state.reservation().map(|found| &found.spec.bid);
        let bid = reserved.or(state.content().map(|(bid, _)| bid))?;
        let ports = service.node_ports();
        let goes_on = successor
            .is_some_and(|next| next.created == service.created && next.node_ports() == ports);
        (matches!(service.role, Role::Lease { .. }) && !goes_on).then(|| Self {
            bid: bid.clone(),
            ports,
            from: service.numbered,
            until: None,
            approximate: false,
        })
    }

    /// What a closed lease's reservation still says.
    pub fn recalled(Reservation { spec, status, created, .. }: &Reservation) -> Option<Self> {
        let used = status.ports.iter().filter(|port| port.service.is_some());
        let ports = Vec::from_iter(used.map(|port| port.port));
        (status.phase == Phase::Released && !ports.is_empty()).then(|| Self {
            bid: spec.bid.clone(),
            ports,
            from: *created,
            until: status.released_at.map(|second| later(second, SignedDuration::from_secs(1))),
            approximate: true,
        })
    }

    /// Takes the ports whose end `other` knows at least as well out of an approximate record.
    pub fn defer_to(&mut self, other: &Self) {
        let end = |one: &Self| one.until.unwrap_or(Timestamp::MAX);
        if self.approximate && self.bid == other.bid && end(self) <= later(end(other), RELEASE) {
            self.ports.retain(|port| !other.ports.contains(port));
        }
    }

    /// Times count in whole seconds, as they are shown.
    pub fn covers(&self, time: Timestamp) -> bool {
        self.from.as_second() <= time.as_second()
            && self.until.is_none_or(|until| time.as_second() <= until.as_second())
    }
}

/// Those of one port, the oldest first.
pub fn of_port(port: u16, mut all: Vec<Tenure>) -> Vec<Tenure> {
    let seen = Vec::from_iter(all.iter().filter(|one| !one.approximate).cloned());
    all.retain_mut(|one| {
        seen.iter().for_each(|other| one.defer_to(other));
        one.ports.contains(&port)
    });
    all.sort_by_key(|one| one.until.unwrap_or(Timestamp::MAX));
    all.dedup_by(|next, last| {
        let joins = next.bid == last.bid && last.until.is_none_or(|until| next.from <= until);
        if joins {
            *last = Tenure { from: last.from.min(next.from), ..next.clone() };
        }
        joins
    });
    // A Service can be older than its use of a port, which only one has at a time.
    let mut free_from = Timestamp::MIN;
    for one in &mut all {
        one.from = one.from.max(free_from);
        free_from = one.until.filter(|_| !one.approximate).unwrap_or(free_from);
    }
    all
}

/// A page as it is stored: a line of JSON for each record.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Page {
    pub number: u64,
    pub text: String,
    /// `None` until it is stored.
    pub version: Option<String>,
}

impl Page {
    pub fn records(&self) -> impl Iterator<Item = Tenure> {
        self.text.lines().filter_map(|line| serde_json::from_str(line).ok())
    }

    /// This page or the next, with as many of `records` as fit, and how many those are.
    pub fn with(&self, records: &[Tenure], now: Timestamp) -> (Self, usize) {
        let first = self.records().next().and_then(|first| first.until);
        let is_done =
            self.text.len() >= PAGE_BYTES || first.is_some_and(|then| later(then, PAGE_TIME) < now);
        let next = || Self { number: self.number.saturating_add(1), ..Self::default() };
        let (mut page, mut count) = (if is_done { next() } else { self.clone() }, 0);
        while let Some(record) = records.get(count).filter(|_| page.text.len() < PAGE_BYTES) {
            page.text += &format!("{}\n", serde_json::json!(record));
            count += 1;
        }
        (page, count)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Keeping {
    /// Zero keeps no history.
    pub time: SignedDuration,
    pub pages: usize,
}

impl Keeping {
    /// The pages to delete, of those with these numbers and last records, which are in order.
    pub fn surplus(self, pages: &[(u64, Timestamp)], now: Timestamp) -> Vec<u64> {
        let too_many = pages.len().saturating_sub(self.pages);
        let goes = |(index, (_, last)): &(usize, &(u64, Timestamp))| {
            *index < too_many || later(*last, self.time) <= now
        };
        pages.iter().enumerate().filter(goes).map(|(_, (number, _))| *number).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{akash::id::tests::bid, testing::scenes::at};

    fn tenure(dseq: u64, from: i64, until: i64, approximate: bool) -> Tenure {
        Tenure {
            bid: bid(dseq),
            ports: vec![1],
            from: at(from),
            until: Some(at(until)),
            approximate,
        }
    }

    #[test]
    fn a_ports_tenures_follow_each_other_and_what_was_seen_wins() {
        let all = vec![
            tenure(2, 5, 30, false),
            tenure(1, 0, 11, true),
            tenure(1, 2, 10, false),
            tenure(3, 0, 50, true),
            tenure(4, 40, 60, false),
        ];
        let expected = [
            tenure(1, 2, 10, false),
            tenure(2, 10, 30, false),
            tenure(3, 30, 50, true),
            tenure(4, 40, 60, false),
        ];
        assert_eq!(of_port(1, all.clone()), expected);
        assert_eq!(of_port(2, all), []);
        let joined = |second| of_port(1, vec![tenure(1, 0, 10, false), second]);
        assert_eq!(joined(tenure(1, 10, 20, false)), [tenure(1, 0, 20, false)]);
        assert_eq!(joined(tenure(1, 0, 9999, true)), [tenure(1, 0, 9999, true)]);
    }

    #[test]
    fn a_page_ends_when_it_is_full_or_a_day_old() {
        let records = vec![tenure(1, 0, 1, false); 999];
        let (full, count) = Page::default().with(&records, at(1));
        assert!((100..999).contains(&count) && full.records().eq(records[..count].iter().cloned()));
        let (short, _) = Page::default().with(&records[..1], at(1));
        let next = |page: &Page, now| page.with(&records[..1], at(now)).0.number;
        assert_eq!([next(&full, 1), next(&short, 86_401), next(&short, 86_402)], [1, 0, 1]);
    }

    #[test]
    fn the_oldest_pages_go_for_their_age_or_their_number() {
        let pages = [(1, at(0)), (2, at(50)), (3, at(90))];
        for (seconds, most, expected) in
            [(999, 3, &[][..]), (60, 3, &[1]), (999, 1, &[1, 2]), (0, 3, &[1, 2, 3])]
        {
            let keeping = Keeping { time: SignedDuration::from_secs(seconds), pages: most };
            assert_eq!(keeping.surplus(&pages, at(100)), expected);
        }
    }
}
