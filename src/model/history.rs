//! Which lease had which ports, and when.

use std::net::IpAddr;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    objects::{Reservation, Role, Service, ServicePort},
    state::BidState,
    time::later,
};
use crate::{
    akash::{id::BidId, layout::Protocol},
    contract::resource::{ADOPTED, Phase, Port},
};

/// Pages are small, because adding a record rewrites the whole page.
pub const PAGE_BYTES: usize = 32 << 10;
/// A page takes new records only for this long, because it is not deleted until its last record has
/// expired.
const PAGE_TIME: SignedDuration = SignedDuration::from_hours(24);

/// The longest delay from the deletion of a lease's Services to the release of its reservation.
pub const RELEASE: SignedDuration = SignedDuration::from_mins(1);

/// One lease's use of some ports over a period. Records are stored, so every later release of the
/// operator must be able to read this format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UsageRecord {
    pub bid: BidId,
    /// The NodePorts that the lease used.
    pub ports: Vec<u16>,
    /// The leased IP, if the record is of a LoadBalancer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    /// Empty in the records of 0.3.0.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<Route>,
    pub from: Timestamp,
    /// `None` while the ports are still in use.
    pub until: Option<Timestamp>,
    /// No leader saw the lease's Services being deleted, so the real use lay somewhere between
    /// `from` and `until`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub approximate: bool,
}

/// Where one protocol of a port led.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Route {
    pub node_port: Option<u16>,
    pub service: String,
    /// On a leased IP, this is the port that clients dial.
    pub service_port: u16,
    pub container_port: u16,
    pub protocol: Protocol,
}

impl Route {
    fn of_entry(service: &str, entry: &ServicePort) -> Self {
        let ServicePort { node_port, service_port, container_port, protocol, .. } = *entry;
        Self { node_port, service: service.to_owned(), service_port, container_port, protocol }
    }

    fn of_status(port: &Port) -> Option<Self> {
        Some(Self {
            node_port: Some(port.port),
            service: port.service.clone()?,
            service_port: port.service_port?,
            container_port: port.container_port?,
            protocol: port.protocol?,
        })
    }
}

/// What a client has dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Endpoint {
    NodePort(u16),
    /// A leased IP, and a port on it.
    Leased(IpAddr, u16),
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::NodePort(port) => write!(f, "{port}"),
            Self::Leased(ip, port) => write!(f, "{}", std::net::SocketAddr::new(ip, port)),
        }
    }
}

impl UsageRecord {
    /// The current record of a lease's NodePort Service or LoadBalancer. `is_node_address` tells whether
    /// an address is a node's, and so is no leased IP.
    pub fn of(
        service: &Service,
        state: &BidState,
        is_node_address: impl Fn(IpAddr) -> bool,
    ) -> Option<Self> {
        let (name, labelled, address) = match &service.role {
            Role::Lease { service, .. } => (service, None, None),
            Role::LeasedIp { service, bid, addresses, .. } => (
                service,
                bid.as_deref(),
                addresses.iter().find(|address| !is_node_address(address.ip)),
            ),
            Role::Foreign => return None,
        };
        let reserved = state.reservation().map(|found| &found.spec.bid);
        let usage = Self {
            bid: reserved.or(state.content().map(|(bid, _)| bid)).or(labelled)?.clone(),
            ports: service.node_ports(),
            ip: address.map(|address| address.ip),
            routes: service.ports.iter().map(|entry| Route::of_entry(name, entry)).collect(),
            from: service.numbered,
            until: address.and_then(|address| address.lost),
            approximate: false,
        };
        (!usage.is_empty()).then_some(usage)
    }

    /// Whether this record says all that `earlier` does, so that `earlier` need not be stored.
    pub fn continues(&self, earlier: &Self) -> bool {
        let has_its_ip = earlier.ip.is_none() || earlier.endpoints().eq(self.endpoints());
        self.from == earlier.from && self.ports == earlier.ports && has_its_ip
    }

    pub fn is_empty(&self) -> bool {
        self.ports.is_empty() && self.ip.is_none()
    }

    pub fn endpoints(&self) -> impl Iterator<Item = Endpoint> {
        let on_its_ip = self
            .routes
            .iter()
            .filter_map(|route| Some(Endpoint::Leased(self.ip?, route.service_port)));
        on_its_ip.chain(self.ports.iter().copied().map(Endpoint::NodePort))
    }

    pub fn routes_of(&self, endpoint: Endpoint) -> impl Iterator<Item = &Route> {
        self.routes.iter().filter(move |route| match endpoint {
            Endpoint::NodePort(port) => route.node_port == Some(port),
            Endpoint::Leased(_, port) => route.service_port == port,
        })
    }

    /// An approximate record, rebuilt from the Released reservation of a closed lease.
    pub fn recalled(Reservation { spec, status, created, .. }: &Reservation) -> Option<Self> {
        let used = status.ports.iter().filter(|port| port.service.is_some());
        let ports = Vec::from_iter(used.map(|port| port.port));
        (status.phase == Phase::Released && !ports.is_empty()).then(|| Self {
            bid: spec.bid.clone(),
            ports,
            ip: None,
            routes: status.ports.iter().filter_map(Route::of_status).collect(),
            from: status.since(ADOPTED).unwrap_or(*created),
            until: status.released_at.map(|second| later(second, SignedDuration::from_secs(1))),
            approximate: true,
        })
    }

    /// If this record is approximate, removes the ports whose end of use `other` knows at least as
    /// well.
    pub fn defer_to(&mut self, other: &Self) {
        let end = |one: &Self| one.until.unwrap_or(Timestamp::MAX);
        if self.approximate && self.bid == other.bid && end(self) <= later(end(other), RELEASE) {
            self.ports.retain(|port| !other.ports.contains(port));
            self.routes
                .retain(|route| route.node_port.is_some_and(|port| self.ports.contains(&port)));
        }
    }

    /// Whether the ports were in use at `time`. Times are compared in whole seconds, as they are
    /// shown.
    pub fn covers(&self, time: Timestamp) -> bool {
        self.from.as_second() <= time.as_second()
            && self.until.is_none_or(|until| time.as_second() <= until.as_second())
    }
}

/// The records of one endpoint, the oldest first.
pub fn of_endpoint(endpoint: Endpoint, mut all: Vec<UsageRecord>) -> Vec<UsageRecord> {
    let seen = Vec::from_iter(all.iter().filter(|one| !one.approximate).cloned());
    all.retain_mut(|one| {
        seen.iter().for_each(|other| one.defer_to(other));
        one.endpoints().any(|its| its == endpoint)
    });
    all.sort_by_key(|one| one.until.unwrap_or(Timestamp::MAX));
    all.dedup_by(|next, last| {
        let joins = next.bid == last.bid && last.until.is_none_or(|until| next.from <= until);
        if joins {
            // TCP and UDP on a leased IP have a LoadBalancer each.
            let mut routes = next.routes.clone();
            let is_new =
                |old: &&Route| next.routes_of(endpoint).all(|route| route.protocol != old.protocol);
            routes.extend(last.routes_of(endpoint).filter(is_new).cloned());
            *last = UsageRecord { from: last.from.min(next.from), routes, ..next.clone() };
        }
        joins
    });
    // Two leases of one owner can share a port of a leased IP, in different protocols.
    if matches!(endpoint, Endpoint::Leased(..)) {
        return all;
    }
    // Only one Service has a NodePort at a time, but a Service can be older than its use of the
    // port. So a record starts no earlier than the previous exact record ends.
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
    /// The resourceVersion. `None` until the page is stored.
    pub version: Option<String>,
}

impl Page {
    pub fn records(&self) -> impl Iterator<Item = UsageRecord> {
        self.text.lines().filter_map(|line| serde_json::from_str(line).ok())
    }

    /// Appends as many of `records` as fit to this page, or to the next page if this one is full or
    /// too old. Returns that page and the number of records appended.
    pub fn with(&self, records: &[UsageRecord], now: Timestamp) -> (Self, usize) {
        let first = self.records().next().and_then(|first| first.until);
        let is_done =
            self.text.len() >= PAGE_BYTES || first.is_some_and(|then| later(then, PAGE_TIME) < now);
        let next = || Self { number: self.number.saturating_add(1), ..Self::default() };
        let mut page = if is_done { next() } else { self.clone() };
        let mut count = 0;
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
    /// The numbers of the pages to delete. `pages` has each page's number and the time of its last
    /// record, the oldest page first.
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

    fn of_port(port: u16, all: Vec<UsageRecord>) -> Vec<UsageRecord> {
        of_endpoint(Endpoint::NodePort(port), all)
    }

    fn usage(dseq: u64, from: i64, until: i64, approximate: bool) -> UsageRecord {
        UsageRecord {
            bid: bid(dseq),
            ports: vec![1],
            ip: None,
            routes: Vec::new(),
            from: at(from),
            until: Some(at(until)),
            approximate,
        }
    }

    #[test]
    fn a_ports_usage_records_follow_each_other_and_what_was_seen_wins() {
        let all = vec![
            usage(2, 5, 30, false),
            usage(1, 0, 11, true),
            usage(1, 2, 10, false),
            usage(3, 0, 50, true),
            usage(4, 40, 60, false),
        ];
        let expected = [
            usage(1, 2, 10, false),
            usage(2, 10, 30, false),
            usage(3, 30, 50, true),
            usage(4, 40, 60, false),
        ];
        assert_eq!(of_port(1, all.clone()), expected);
        assert_eq!(of_port(2, all), []);
        let joined = |second| of_port(1, vec![usage(1, 0, 10, false), second]);
        assert_eq!(joined(usage(1, 10, 20, false)), [usage(1, 0, 20, false)]);
        assert_eq!(joined(usage(1, 0, 9999, true)), [usage(1, 0, 9999, true)]);
    }

    #[test]
    fn a_page_ends_when_it_is_full_or_a_day_old() {
        let records = vec![usage(1, 0, 1, false); 999];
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
