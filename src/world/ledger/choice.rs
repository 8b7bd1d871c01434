//! Which free ports are promised, and which are filled in.
//!
//! Promises come from the top of the free ports, and fills from the bottom. So a replica that has
//! missed the latest promises does not fill in a promised port, and a leader that has missed a
//! follower's fills does not promise a filled port. All of this is preference, and never a reason
//! to refuse a write.

use fastrand::Rng;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Kind, Ledger, Taker};
use crate::contract::resource::MAX_COUNT;

/// The port numbers that a replica prefers to fill in, as a remainder modulo [`LANES`]. Each replica
/// has its own lane, because replicas can have writes in flight without knowing of each other's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lane(u16);

/// Enough for the old and the new replicas of a rolling restart, and one more.
const LANES: u16 = 5;

impl Lane {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..LANES).map(Self)
    }

    fn has(self, port: u16) -> bool {
        port % LANES == self.0
    }
}

/// How one admission chooses among the free ports.
#[derive(Clone, Copy, Debug)]
pub struct Preference {
    pub taker: Taker,
    pub lane: Lane,
    /// The same seed gives the same ports again, as long as they are free.
    pub seed: u64,
    /// The replica could not find out what the leader has promised lately.
    pub may_miss_promises: bool,
}

/// Why a port is filled in only after others. The fields are compared in order, so the most serious
/// reason comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    /// The apiserver has refused the port, or its traffic would go to a pod's host port.
    is_unfit: bool,
    /// When the port was given to a write that has probably failed.
    in_flight_since: Option<Timestamp>,
    /// The leader may have promised the port, and this replica could not find out.
    may_be_promised: bool,
    /// The port would go to a lease's entry, but is outside our range, which is all that the
    /// firewall opens.
    may_be_shut: bool,
    /// The port is in the cluster's lowest band or in a gap of our range, where people set ports by
    /// number.
    may_be_named: bool,
}

impl Ledger {
    /// Up to `count` ports to promise that are not in `except`, ascending.
    ///
    /// A consecutive run is preferred, because game servers also use port + 1. Next come the upper
    /// half of the free ports, and then the ports that have been free longest, because an old
    /// tenant's peers keep connecting. Ties go to the highest port: the apiserver scans upwards, so
    /// its own choice is likeliest to be a port just above those that are taken.
    pub fn pick(&self, count: usize, except: &[u16], now: Timestamp) -> Vec<u16> {
        if count == 0 {
            return Vec::new();
        }
        let free = self.free.iter().rev().copied().filter(|port| !except.contains(port));
        let (mut in_flight, mut others): (Vec<_>, Vec<_>) = free
            .filter(|port| self.is_takeable(*port, now))
            .partition(|port| self.is_in_flight(*port, now));
        let middle = others.get(others.len() / 2).copied().unwrap_or(0);
        let rank = |port: &u16| (*port < middle, self.cell(*port).freed);

        let runs = others.chunk_by(|a, b| *a == b + 1).flat_map(|run| run.windows(count));
        let mut best: Option<((bool, u32), &[u16])> = None;
        for run in runs {
            let is_low = run.iter().any(|port| *port < middle);
            let freed = run.iter().map(|port| self.cell(*port).freed).max().unwrap_or(0);
            if best.is_none_or(|(best_rank, _)| (is_low, freed) < best_rank) {
                best = Some(((is_low, freed), run));
            }
            if freed == 0 {
                break;
            }
        }
        let mut ports = best.map(|(_, run)| run.to_vec()).unwrap_or_else(|| {
            others.sort_by_key(rank);
            in_flight.sort_by_key(|port| self.in_flight_since(*port, now));
            others.into_iter().chain(in_flight).take(count).collect()
        });
        ports.sort_unstable();
        ports
    }

    /// Whether the port could be filled into the taker's write, ignoring promises. Without a dry
    /// run, a lease's write avoids a port that is being freed, because it can take an open bid's
    /// port instead.
    pub fn is_fillable_by(&self, port: u16, taker: Taker, now: Timestamp) -> bool {
        let is_wary = !taker.is_checked && taker.writer.kind != Kind::NoLease;
        self.is_takeable_by(port, taker, now) && !(is_wary && self.is_being_freed(port, now))
    }

    /// Up to `count` ports for a write that leaves its NodePorts unset. None is promised or in
    /// `except`.
    pub fn fill(
        &self,
        count: usize,
        except: &[u16],
        preference: Preference,
        now: Timestamp,
    ) -> Vec<u16> {
        let Some(all) = self.cluster_range.as_ref().filter(|_| count > 0) else {
            return Vec::new();
        };
        let is_usable = |port: &u16| {
            self.is_unused(*port)
                && self.is_fillable_by(*port, preference.taker, now)
                && !except.contains(port)
        };
        let lowest_band = all.lowest_band();
        let near_promises = self.first_near_promises();
        let with_drawbacks = |port: u16| {
            let is_ours = self.range.contains(port);
            let drawbacks = Drawbacks {
                is_unfit: self.refused.contains_key(&port) || self.is_on_a_host(port),
                in_flight_since: self.in_flight_since(port, now),
                may_be_promised: preference.may_miss_promises && is_ours && port >= near_promises,
                may_be_shut: preference.taker.writer.kind == Kind::LeaseNodePort && !is_ours,
                may_be_named: lowest_band.contains(&port) || self.range.has_in_a_gap(port),
            };
            (drawbacks, is_ours, port)
        };
        // Among ports with equal drawbacks, those outside our range come first, and then our range,
        // ascending.
        let mut usable = Vec::from_iter(all.ports().filter(is_usable).map(with_drawbacks));
        usable.sort();

        let mut ports = Vec::new();
        for equals in usable.chunk_by(|a, b| a.0 == b.0) {
            let equals = Vec::from_iter(equals.iter().map(|(.., port)| *port));
            ports.extend(self.at_random(&equals, count - ports.len(), preference, now));
            if ports.len() == count {
                break;
            }
        }
        ports
    }

    /// Up to `count` of `ports`, chosen at random from the first quarter of the list if possible.
    /// The second half of the list is used last, because promises come from there.
    fn at_random(
        &self,
        ports: &[u16],
        count: usize,
        Preference { lane, seed, .. }: Preference,
        now: Timestamp,
    ) -> Vec<u16> {
        let with_rank = |(index, &port): (usize, &u16)| {
            let quarter = index * 4 / ports.len();
            let is_being_freed = self.is_being_freed(port, now);
            let may_be_leaked = self.unverified.contains(&port);
            let chance = Rng::with_seed(seed.wrapping_add(port.into())).u32(..);
            ((quarter >= 2, !lane.has(port), is_being_freed, may_be_leaked, quarter, chance), port)
        };
        let mut ranked = Vec::from_iter(ports.iter().enumerate().map(with_rank));
        if count < ranked.len() {
            ranked.select_nth_unstable(count);
            ranked.truncate(count);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, port)| port).collect()
    }

    /// The ports that [`Self::fill`] leaves out, but that are better than refusing the write. First
    /// come those that are being freed. Then come those that are probably still in flight to
    /// Services of no lease, the oldest write first, because such a write may have failed. None
    /// is promised, unless it is among the taker's `own` ports.
    pub fn last_resort(&self, taker: Taker, own: &[u16], now: Timestamp) -> Vec<u16> {
        let mut ports = Vec::new();
        for &port in self.freeing.keys() {
            if self.is_takeable_by(port, taker, now) && !self.is_fillable_by(port, taker, now) {
                ports.push((None, port));
            }
        }
        for &port in self.in_flight.keys() {
            let rivals = Vec::from_iter(self.rivals(port, taker, now));
            if !rivals.is_empty() && rivals.iter().all(|write| write.writer.kind == Kind::NoLease) {
                ports.push((self.in_flight_since(port, now), port));
            }
        }
        ports.sort_unstable();
        let is_left =
            |port: &u16| self.is_unused(*port) || own.contains(port) && self.has_no_service(*port);
        ports.into_iter().map(|(_, port)| port).filter(is_left).collect()
    }

    /// Whether the port is among the next to be promised: in the upper half of the free ports, or
    /// among the highest `2 * MAX_COUNT` of them, which two bids of the largest size would take.
    pub fn is_near_promises(&self, port: u16) -> bool {
        self.range.contains(port) && port >= self.first_near_promises()
    }

    fn first_near_promises(&self) -> u16 {
        let reach = (self.free.len() / 2).max(2 * usize::from(MAX_COUNT));
        self.free.iter().nth_back(reach).map_or(0, |below| below + 1)
    }
}
