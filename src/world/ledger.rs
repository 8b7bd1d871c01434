//! Who has each port of the cluster: a Service, a promise, a write that is in flight, or nobody.
//!
//! Services and promises are counted, not flagged, so that events may arrive in any order. That a
//! write is in flight is only a guess, because a write that fails never shows in the watch. So
//! in-flight ports count against no capacity, and are given out again when nothing else is left.
//!
//! [`choice`] says which of the free ports are promised, and which are filled in. `leaks` says
//! which ports need a dry run.

pub mod choice;
mod leaks;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
};

use jiff::{SignedDuration, Timestamp};

use crate::model::{
    deadlines,
    range::PortRange,
    time::{later, span},
};

#[derive(Clone, Copy, Debug)]
pub enum Use {
    Service,
    Promise,
}

#[derive(Clone, Copy, Debug, Default)]
struct Cell {
    uses: [u16; 2],
    /// When the port was last in use, or 0 if never. It is in whole seconds since the epoch, so
    /// that ports which were freed together rank equally.
    freed: u32,
}

/// The Service that a write is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Writer {
    /// Stands for the Service's namespace and name, or for its namespace and `generateName`.
    id: u64,
    /// Tells a create from others with the same `generateName`. `None` if the Service has a name.
    nonce: Option<u64>,
    pub kind: Kind,
}

/// How many random characters the apiserver appends to a `generateName`.
const GENERATED_SUFFIX: usize = 5;

impl Writer {
    pub fn new(namespace: &str, name: &str, kind: Kind) -> Self {
        Self { id: service_id(namespace, name), nonce: None, kind }
    }

    /// For a Service whose name the apiserver has yet to generate from `prefix`.
    pub fn unnamed(namespace: &str, prefix: &str, nonce: u64, kind: Kind) -> Self {
        Self { id: service_id(namespace, prefix), nonce: Some(nonce), kind }
    }

    /// Whether the write can have stored the Service of this name.
    fn is_for(self, namespace: &str, name: &str) -> bool {
        let suffix = if self.nonce.is_some() { GENERATED_SUFFIX } else { 0 };
        let known = name.len().checked_sub(suffix).and_then(|end| name.get(..end));
        known.is_some_and(|known| self.id == service_id(namespace, known))
    }
}

fn service_id(namespace: &str, name: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    (namespace, name).hash(&mut hasher);
    hasher.finish()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A lease's NodePort Service, which clients dial from outside. The firewall is open for our
    /// range only.
    LeaseNodePort,
    /// Any other Service of a lease, such as a leased IP's LoadBalancer.
    LeaseOther,
    NoLease,
}

/// A write that the webhook gave this port to, and that the watch has not shown yet.
#[derive(Clone, Copy, Debug)]
struct InFlight {
    writer: Writer,
    since: Timestamp,
    /// After this time the write has probably failed.
    expected_by: Timestamp,
    /// After this time the apiserver has timed the write out, or the write has lost the port.
    until: Timestamp,
    /// The port is promised to an open bid, which has to give it up.
    preempts: bool,
}

/// A write that wants to take a port.
#[derive(Clone, Copy, Debug)]
pub struct Taker {
    /// An earlier in-flight write of the same Service does not block a port.
    pub writer: Writer,
    /// Whether a dry run will check the port. Without a dry run, a port that might be in use counts
    /// as in use.
    pub is_checked: bool,
}

#[derive(Clone, Debug)]
pub struct Ledger {
    /// The ports that may be promised.
    range: PortRange,
    /// The ports that the apiserver accepts, once they are known.
    cluster_range: Option<PortRange>,
    /// Indexed by port. Every port number has a cell, because promises outlast a change of either
    /// range.
    cells: Vec<Cell>,
    /// The free ports of `range`, kept apart so that a pick in a large and full range does not read
    /// every cell.
    free: BTreeSet<u16>,
    /// By port, how many pods have it as a `hostPort`. The apiserver's NodePort allocator ignores
    /// host ports.
    on_hosts: BTreeMap<u16, usize>,
    /// By port, the writes that were given it, the oldest first. A port has several writes only if
    /// it was among the last ports, or was asked for by number.
    in_flight: HashMap<u16, Vec<InFlight>>,
    /// The ports that the apiserver refuses although no Service has them, and since when.
    refused: BTreeMap<u16, Timestamp>,
    /// The ports that a Service has just given up, and by when the apiserver has freed them.
    freeing: HashMap<u16, Timestamp>,
    /// The ports that the apiserver may have leaked, until a dry run accepts them: those that were
    /// in flight, those that a Service has given up, and those that were refused.
    unverified: BTreeSet<u16>,
}

impl Ledger {
    pub fn new(range: PortRange) -> Self {
        Self {
            cluster_range: None,
            cells: vec![Cell::default(); 1 << u16::BITS],
            free: range.ports().collect(),
            range,
            on_hosts: BTreeMap::new(),
            in_flight: HashMap::new(),
            refused: BTreeMap::new(),
            freeing: HashMap::new(),
            unverified: BTreeSet::new(),
        }
    }

    pub fn range(&self) -> &PortRange {
        &self.range
    }

    pub fn cluster_range(&self) -> Option<&PortRange> {
        self.cluster_range.as_ref()
    }

    pub fn set_cluster_range(&mut self, range: PortRange) {
        self.cluster_range = Some(range);
        self.free = self.range.ports().filter(|port| self.is_promisable(*port)).collect();
    }

    fn is_promisable(&self, port: u16) -> bool {
        self.range.contains(port) && self.is_unused(port) && !self.is_on_a_host(port)
    }

    pub fn is_on_a_host(&self, port: u16) -> bool {
        self.on_hosts.contains_key(&port)
    }

    /// A pod's host ports have changed from `old` to `new`.
    pub fn recount_on_hosts(&mut self, old: &[u16], new: &[u16], now: Timestamp) {
        for port in new {
            self.free.remove(port);
            *self.on_hosts.entry(*port).or_default() += 1;
        }
        for &port in old {
            let left = self.on_hosts.remove(&port).unwrap_or(0).saturating_sub(1);
            self.on_hosts.extend((left > 0).then_some((port, left)));
            self.free.extend(self.is_promisable(port).then_some(port));
        }
        // Count the old ports as just used, because a replacement pod may be about to take them
        // again.
        self.note_use(old, now);
    }

    /// How many ports could be promised.
    pub fn free(&self) -> usize {
        self.free.len()
    }

    pub fn uses(&self, port: u16, by: Use) -> u16 {
        self.cell(port).uses[by as usize]
    }

    fn cell(&self, port: u16) -> Cell {
        self.cells[usize::from(port)]
    }

    /// Whether the apiserver would accept the number, as far as is known.
    pub fn exists(&self, port: u16) -> bool {
        self.cluster_range.as_ref().is_none_or(|range| range.contains(port))
    }

    fn is_unused(&self, port: u16) -> bool {
        self.cell(port).uses == [0; 2] && self.exists(port)
    }

    fn writes_to(&self, port: u16, now: Timestamp) -> impl Iterator<Item = &InFlight> {
        self.in_flight.get(&port).into_iter().flatten().filter(move |write| now < write.until)
    }

    fn expected_writes_to(&self, port: u16, now: Timestamp) -> impl Iterator<Item = &InFlight> {
        self.writes_to(port, now).filter(move |write| now < write.expected_by)
    }

    /// The in-flight writes that keep the port from the taker.
    fn rivals(&self, port: u16, taker: Taker, now: Timestamp) -> impl Iterator<Item = &InFlight> {
        self.writes_to(port, now).filter(move |write| {
            write.writer != taker.writer && (now < write.expected_by || !taker.is_checked)
        })
    }

    /// Whether the writer and another in-flight write could try to take the same port. Empty
    /// `ports` leave the choice to the apiserver, which may choose any port that no Service has.
    pub fn may_race(&self, writer: Writer, ports: &[u16], now: Timestamp) -> bool {
        let taker = Taker { writer, is_checked: true };
        let has_a_rival = |port: &u16| {
            self.has_no_service(*port) && self.rivals(*port, taker, now).next().is_some()
        };
        match ports {
            [] => self.in_flight.keys().any(has_a_rival),
            _ => ports.iter().any(has_a_rival),
        }
    }

    /// When the port was last given to a write that is still in flight.
    fn in_flight_since(&self, port: u16, now: Timestamp) -> Option<Timestamp> {
        self.writes_to(port, now).map(|write| write.since).max()
    }

    pub fn is_in_flight(&self, port: u16, now: Timestamp) -> bool {
        self.in_flight_since(port, now).is_some()
    }

    /// Whether the apiserver may still refuse the port, because a Service had it a moment ago.
    pub fn is_being_freed(&self, port: u16, now: Timestamp) -> bool {
        self.freeing.get(&port).is_some_and(|until| now < *until)
    }

    /// Whether a lease's write is about to take the port from the open bid that has it.
    pub fn is_preempted(&self, port: u16, now: Timestamp) -> bool {
        self.expected_writes_to(port, now).any(|write| write.preempts)
    }

    fn has_no_service(&self, port: u16) -> bool {
        self.exists(port) && self.uses(port, Use::Service) == 0
    }

    /// Whether the port could go to the taker's write, ignoring promises.
    pub fn is_takeable_by(&self, port: u16, taker: Taker, now: Timestamp) -> bool {
        self.has_no_service(port)
            && (taker.is_checked || !self.refused.contains_key(&port))
            && self.rivals(port, taker, now).next().is_none()
    }

    /// Whether a repair of the writer's Service may try the port. With several apiservers a dry run
    /// can refuse a free port for minutes, so a repair finds out for itself now and then.
    pub fn is_worth_a_repair(&self, port: u16, writer: Writer, now: Timestamp) -> bool {
        let is_recent = |since: &Timestamp| now < later(*since, span(deadlines::REFUSED_IN_REPAIR));
        self.is_takeable_by(port, Taker { writer, is_checked: true }, now)
            && !self.refused.get(&port).is_some_and(is_recent)
    }

    /// Whether no Service has the port, the apiserver has not refused it, and no in-flight write is
    /// expected to take it.
    pub fn is_takeable(&self, port: u16, now: Timestamp) -> bool {
        self.has_no_service(port)
            && !self.refused.contains_key(&port)
            && self.expected_writes_to(port, now).next().is_none()
    }

    /// Whether the port could be promised now.
    pub fn is_free(&self, port: u16, now: Timestamp) -> bool {
        self.free.contains(&port) && self.is_takeable(port, now)
    }

    /// The promised ports that no Service has yet. The apiserver could give these to any write for
    /// which it chooses the port.
    pub fn unprotected(&self) -> impl Iterator<Item = u16> {
        let is_so = |port: &u16| matches!(self.cell(*port).uses, [0, (1..)]);
        self.cluster_range.iter().flat_map(PortRange::ports).filter(is_so)
    }

    pub fn take(&mut self, ports: &[u16], by: Use) {
        for port in ports {
            self.free.remove(port);
            let uses = &mut self.cells[usize::from(*port)].uses[by as usize];
            *uses = uses.saturating_add(1);
            if matches!(by, Use::Service) {
                self.refused.remove(port);
                self.unverified.remove(port);
            }
        }
    }

    pub fn give_back(&mut self, ports: &[u16], by: Use, now: Timestamp) {
        self.freeing.retain(|_, until| now < *until);
        for &port in ports {
            let uses = &mut self.cells[usize::from(port)].uses[by as usize];
            *uses = uses.saturating_sub(1);
            if *uses == 0 && matches!(by, Use::Service) {
                self.freeing.insert(port, later(now, span(deadlines::FREEING)));
                self.unverified.insert(port);
            }
            if self.is_promisable(port) {
                self.free.insert(port);
            }
        }
        self.note_use(ports, now);
    }

    /// Notes that the ports were still in use at `when`.
    pub fn note_use(&mut self, ports: &[u16], when: Timestamp) {
        let second = u32::try_from(when.as_second().max(0)).unwrap_or(u32::MAX);
        for port in ports {
            let cell = &mut self.cells[usize::from(*port)];
            cell.freed = cell.freed.max(second);
        }
    }

    /// Notes that a write which takes `ports` is in flight. `preempted` has the ports that it takes
    /// from open bids. An earlier in-flight write of the same Service has most likely failed.
    pub fn note_in_flight(
        &mut self,
        writer: Writer,
        ports: &[u16],
        preempted: &[u16],
        now: Timestamp,
        until: Timestamp,
    ) {
        self.in_flight.retain(|port, writes| {
            let is_given_again = |write: &InFlight| write.writer == writer && ports.contains(port);
            writes.retain(|write| now < write.until && !is_given_again(write));
            !writes.is_empty()
        });
        let all = self.in_flight.values_mut().flatten();
        for earlier in all.filter(|write| write.writer == writer) {
            earlier.expected_by = now;
        }
        // In a burst, a write waits about a second for each port.
        let seconds = i64::try_from(ports.len() + 1).unwrap_or(i64::MAX);
        let expected_by = match writer.kind {
            Kind::NoLease => later(now, SignedDuration::from_secs(seconds)),
            Kind::LeaseNodePort | Kind::LeaseOther => until,
        };
        for &port in ports {
            let preempts = preempted.contains(&port);
            let write = InFlight { writer, since: now, expected_by, until, preempts };
            self.in_flight.entry(port).or_default().push(write);
            self.unverified.insert(port);
        }
    }

    /// Notes that a Service is stored with `ports`, which ends its own in-flight write. Another
    /// Service's write stays in flight for as long as it is expected: the watch may be late, and the
    /// port may be free again by the time that this other write takes it. After that time, the
    /// other write counts as having lost the port.
    pub fn note_stored(&mut self, namespace: &str, name: &str, ports: &[u16]) {
        for port in ports {
            if let Some(writes) = self.in_flight.get_mut(port) {
                // Creates that share a `generateName` cannot be told apart. The watch shows them
                // in order, so this Service is from the oldest.
                let is_its_own = |write: &InFlight| write.writer.is_for(namespace, name);
                let oldest = writes.iter().find(|write| is_its_own(write));
                let nonce = oldest.and_then(|write| write.writer.nonce);
                writes.retain(|write| !(is_its_own(write) && write.writer.nonce == nonce));
                for other in writes {
                    other.until = other.until.min(other.expected_by);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
