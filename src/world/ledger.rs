//! Who has each port of the cluster: a Service, a promise, a write that is landing, or nobody.
//!
//! Services and promises are counted, not flagged, so that facts may arrive in any order. A landing
//! mark is only a guess, as a write that fails never shows in the watch. So marks count against no
//! capacity, and an old one is used again when nothing else is left.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use crate::model::{range::PortRange, time::later};

/// The watch shows a delete before the apiserver has freed its ports, which it does one by one.
const FREEING_SECONDS: i64 = 10;

#[derive(Clone, Copy, Debug)]
pub enum Use {
    Service,
    Promise,
}

#[derive(Clone, Copy, Debug, Default)]
struct Cell {
    uses: [u16; 2],
    /// In seconds since the epoch, so that ports freed together are equals. 0 if never used.
    freed: u32,
}

/// Whose write it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Writer {
    /// Tells one Service from another.
    pub id: u64,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A lease's Service whose ports the world dials. The firewall is open for our range only.
    LeaseNodePort,
    /// Any other Service of a lease, such as a leased IP's LoadBalancer.
    LeaseOther,
    NoLease,
}

#[derive(Clone, Copy, Debug)]
struct LandingPort {
    writer: Writer,
    since: Timestamp,
    /// Until then the write is likely to be under way, and after that only may be.
    firm_until: Timestamp,
    until: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Ledger {
    /// The ports that may be promised.
    range: PortRange,
    /// The ports that the apiserver accepts, once they are known.
    cluster_range: Option<PortRange>,
    /// By port. Promises outlast a change of either range, so every port has one.
    cells: Vec<Cell>,
    /// Of `range`, so that a pick in a large and full range does not read every cell.
    free: BTreeSet<u16>,
    /// How many pods have each as a `hostPort`. The apiserver knows nothing of those.
    on_hosts: BTreeMap<u16, usize>,
    marks: HashMap<u16, LandingPort>,
    /// The ports that the apiserver refused although no Service has them, and until when that counts.
    refused: HashMap<u16, Timestamp>,
}

impl Ledger {
    pub fn new(range: PortRange) -> Self {
        let (cells, free) = (vec![Cell::default(); 1 << u16::BITS], range.ports().collect());
        let (on_hosts, marks, refused) = Default::default();
        Self { range, cluster_range: None, cells, free, on_hosts, marks, refused }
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
        // Its successor may be on its way.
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

    fn mark_on(&self, port: u16, now: Timestamp) -> Option<&LandingPort> {
        self.marks.get(&port).filter(|mark| now < mark.until)
    }

    fn is_refused(&self, port: u16, now: Timestamp) -> bool {
        self.refused.get(&port).is_some_and(|until| now < *until)
    }

    /// Whether a write could take the port now, promises aside. `writer`'s own mark is no obstacle.
    pub fn is_takeable(&self, port: u16, writer: Option<Writer>, now: Timestamp) -> bool {
        let is_in_the_way =
            |mark: &LandingPort| now < mark.firm_until && Some(mark.writer) != writer;
        self.exists(port)
            && self.uses(port, Use::Service) == 0
            && !self.is_refused(port, now)
            && !self.mark_on(port, now).is_some_and(is_in_the_way)
    }

    /// Whether somebody else's write may have taken the port, and the watch is yet to show it.
    pub fn is_in_doubt(&self, port: u16, writer: Writer, now: Timestamp) -> bool {
        self.mark_on(port, now).is_some_and(|mark| mark.writer != writer)
    }

    pub fn is_marked(&self, port: u16, now: Timestamp) -> bool {
        self.mark_on(port, now).is_some()
    }

    /// Whether it could be promised now.
    pub fn is_free(&self, port: u16, now: Timestamp) -> bool {
        self.free.contains(&port) && self.is_takeable(port, None, now)
    }

    /// The promised ports that the apiserver would give to a write that is left to it.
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
                self.marks.remove(port);
            }
        }
    }

    pub fn give_back(&mut self, ports: &[u16], by: Use, now: Timestamp) {
        for &port in ports {
            let uses = &mut self.cells[usize::from(port)].uses[by as usize];
            *uses = uses.saturating_sub(1);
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

    /// Notes that a Service is written again, so that its earlier write has most likely failed.
    pub fn soften(&mut self, writer: Writer, now: Timestamp) {
        for earlier in self.marks.values_mut().filter(|mark| mark.writer == writer) {
            earlier.firm_until = now;
        }
    }

    /// Notes that a write is on its way to take the ports.
    pub fn mark(&mut self, ports: &[u16], writer: Writer, now: Timestamp, until: Timestamp) {
        self.marks.retain(|_, mark| now < mark.until);
        // In a burst, a write waits about a second for each port.
        let seconds = i64::try_from(ports.len() + 1).unwrap_or(i64::MAX);
        let firm_until = match writer.kind {
            Kind::NoLease => later(now, SignedDuration::from_secs(seconds)),
            Kind::LeaseNodePort | Kind::LeaseOther => until,
        };
        let mark = LandingPort { writer, since: now, firm_until, until };
        self.marks.extend(ports.iter().map(|port| (*port, mark)));
    }

    /// Notes that the apiserver will not give these ports out before `until`.
    pub fn refuse(&mut self, ports: &[u16], now: Timestamp, until: Timestamp) {
        self.refused.extend(ports.iter().map(|port| (*port, until)));
        self.refused.retain(|_, until| now < *until);
        self.note_use(ports, now);
    }

    /// Up to `count` ports to promise that are not in `except`, ascending. A consecutive run comes
    /// first (games want port + 1), then those free longest (an old tenant's peers still knock),
    /// then the highest: the apiserver scans upwards, so it is likeliest to choose a port just
    /// above those that are taken.
    pub fn pick(&self, count: usize, except: &[u16], now: Timestamp) -> Vec<u16> {
        if count == 0 {
            return Vec::new();
        }
        let free = self.free.iter().rev().copied().filter(|port| !except.contains(port));
        let (marked, mut unmarked): (Vec<_>, Vec<_>) = free
            .filter(|port| self.is_takeable(*port, None, now))
            .partition(|port| self.mark_on(*port, now).is_some());

        let runs = unmarked.chunk_by(|a, b| *a == b + 1).flat_map(|run| run.windows(count));
        let mut best: Option<(u32, &[u16])> = None;
        for run in runs {
            let freed = run.iter().map(|port| self.cell(*port).freed).max().unwrap_or(0);
            if best.is_none_or(|(oldest, _)| freed < oldest) {
                best = Some((freed, run));
            }
            if freed == 0 {
                break;
            }
        }
        let mut ports = best.map(|(_, run)| run.to_vec()).unwrap_or_else(|| {
            unmarked.sort_by_key(|port| self.cell(*port).freed);
            unmarked.into_iter().chain(self.oldest_first(marked)).take(count).collect()
        });
        ports.sort_unstable();
        ports
    }

    /// Up to `count` ports for a write that leaves them open, none of them promised or in `except`.
    /// They are random, so that replicas which know nothing of each other's answers rarely clash.
    /// Those that were refused a moment ago come last: most are free again when they are asked about.
    /// So do pods' host ports, which the apiserver would give out too.
    pub fn fill(
        &self,
        count: usize,
        kind: Kind,
        except: &[u16],
        now: Timestamp,
        rng: &mut Rng,
    ) -> Vec<u16> {
        let Some(all) = self.cluster_range.as_ref().filter(|_| count > 0) else {
            return Vec::new();
        };
        let is_usable = |port: &u16| {
            let is_firm = self.mark_on(*port, now).is_some_and(|mark| now < mark.firm_until);
            self.is_unused(*port) && !is_firm && !except.contains(port)
        };
        let (mut ranks, mut marked, mut refused) = <([Vec<u16>; 6], Vec<_>, Vec<_>)>::default();
        let lowest_band = all.lowest_band();
        for port in all.ports().filter(is_usable) {
            let freeing = now.as_second() - i64::from(self.cell(port).freed) < FREEING_SECONDS;
            let (is_ours, is_low) = (self.range.contains(port), lowest_band.contains(&port));
            let rank = match kind {
                Kind::LeaseNodePort if is_ours => usize::from(freeing),
                _ if is_low => 4 + usize::from(freeing),
                Kind::LeaseNodePort => 2 + usize::from(freeing),
                Kind::LeaseOther | Kind::NoLease => 2 * usize::from(freeing) + usize::from(is_ours),
            };
            match self.mark_on(port, now) {
                _ if self.is_refused(port, now) || self.is_on_a_host(port) => refused.push(port),
                Some(_) => marked.push(port),
                None => ranks[rank].push(port),
            }
        }
        let at_random = |ports: Vec<u16>| {
            let mut some = rng.choose_multiple(ports, count);
            rng.shuffle(&mut some);
            some
        };
        let doubtful = self.oldest_first(marked).into_iter().chain(refused);
        ranks.into_iter().flat_map(at_random).chain(doubtful).take(count).collect()
    }

    /// The ports that writes of no lease are probably still taking, the oldest mark first. To try one of
    /// those is better than to be refused.
    pub fn last_resort(&self, now: Timestamp) -> Vec<u16> {
        let is_so = |(port, mark): &(&u16, &LandingPort)| {
            mark.writer.kind == Kind::NoLease
                && now < mark.firm_until.min(mark.until)
                && self.is_unused(**port)
        };
        self.oldest_first(self.marks.iter().filter(is_so).map(|(port, _)| *port).collect())
    }

    fn oldest_first(&self, mut marked: Vec<u16>) -> Vec<u16> {
        marked.sort_by_key(|port| (self.marks.get(port).map(|mark| mark.since), *port));
        marked
    }
}

#[cfg(test)]
mod tests;
