//! Which ports of the range are free, and which to pick.
//!
//! A port is free when no Service has it and nobody claims it. Both are counted, not flagged, so
//! that facts may arrive in any order.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::range::PortRange;

#[derive(Clone, Copy, Debug)]
pub enum Use {
    /// A hold or a foreign Service has it.
    Service,
    /// A lease's Service has it.
    Lease,
    /// It is promised, on its way into or out of a hold, or was just refused.
    Claim,
}

#[derive(Clone, Copy, Debug, Default)]
struct Cell {
    uses: [u16; 3],
    /// In seconds since the epoch, so that ports freed together are equals. 0 if never used.
    freed: i64,
}

impl Cell {
    fn is_free(&self) -> bool {
        self.uses == [0; 3]
    }
}

#[derive(Clone, Debug)]
pub struct Ledger {
    range: PortRange,
    cells: Vec<Cell>,
    /// So that a pick in a large and full range does not read every cell.
    free: BTreeSet<u16>,
    /// How many of the free ports must stay so, for the apiserver to give to leases.
    pub set_aside: usize,
}

impl Ledger {
    pub fn new(range: PortRange) -> Self {
        let (cells, free) = (vec![Cell::default(); range.size()], range.ports().collect());
        Self { range, cells, free, set_aside: 0 }
    }

    pub fn range(&self) -> &PortRange {
        &self.range
    }

    /// How many can be picked.
    pub fn free(&self) -> usize {
        self.free.len().saturating_sub(self.set_aside)
    }

    fn index(&self, port: u16) -> Option<usize> {
        self.range.index(port)
    }

    pub fn is_free(&self, port: u16) -> bool {
        self.index(port).is_some_and(|index| self.cells[index].is_free())
    }

    pub fn in_service(&self, port: u16) -> bool {
        self.uses(port, Use::Service) + self.uses(port, Use::Lease) > 0
    }

    /// Whether one who claims `port` has lost it to a Service. A lease's Service that has it without
    /// a claim of its own is about to be moved off it.
    pub fn is_lost(&self, port: u16) -> bool {
        self.uses(port, Use::Service) > 0
            || (self.in_service(port) && self.uses(port, Use::Claim) > 1)
    }

    fn uses(&self, port: u16, by: Use) -> u16 {
        self.index(port).map_or(0, |index| self.cells[index].uses[by as usize])
    }

    /// Ports outside the range are ignored, here and in [`Self::give_back`].
    pub fn take(&mut self, ports: &[u16], by: Use) {
        for &port in ports {
            let Some(cell) = self.index(port).map(|index| &mut self.cells[index]) else { continue };
            self.free.remove(&port);
            cell.uses[by as usize] += 1;
        }
    }

    pub fn give_back(&mut self, ports: &[u16], by: Use, now: Timestamp) {
        for &port in ports {
            let Some(cell) = self.index(port).map(|index| &mut self.cells[index]) else { continue };
            let Some(left) = cell.uses[by as usize].checked_sub(1) else { continue };
            cell.uses[by as usize] = left;
            self.free.extend(cell.is_free().then_some(port));
        }
        self.remember(ports, now);
    }

    /// Notes that the ports were still in use at `when`.
    pub fn remember(&mut self, ports: &[u16], when: Timestamp) {
        for &port in ports {
            let Some(cell) = self.index(port).map(|index| &mut self.cells[index]) else { continue };
            cell.freed = cell.freed.max(when.as_second());
        }
    }

    /// Up to `count` free ports that are not in `except`, ascending. A consecutive run comes first
    /// (games want port + 1), then those free longest (an old tenant's peers still knock), then
    /// the lowest.
    pub fn pick(&self, count: usize, except: &[u16]) -> Vec<u16> {
        let count = count.min(self.free());
        if count == 0 {
            return Vec::new();
        }
        let freed = |port: &u16| Some((self.cells[self.index(*port)?].freed, *port));
        let free = self.free.iter().filter(|port| !except.contains(port));
        let mut free: Vec<(i64, u16)> = free.filter_map(freed).collect();

        let runs = free.chunk_by(|a, b| a.1 + 1 == b.1).flat_map(|run| run.windows(count));
        let mut best: Option<(i64, &[(i64, u16)])> = None;
        for run in runs {
            let freed = run.iter().map(|(freed, _)| *freed).max().unwrap_or(0);
            if best.is_none_or(|(oldest, _)| freed < oldest) {
                best = Some((freed, run));
            }
            if freed == 0 {
                break;
            }
        }
        if let Some((_, run)) = best {
            return run.iter().map(|(_, port)| *port).collect();
        }
        free.sort_unstable();
        let mut ports: Vec<_> = free.iter().take(count).map(|(_, port)| *port).collect();
        ports.sort_unstable();
        ports
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::at;

    #[test]
    fn picks_a_run_then_the_longest_free_then_the_lowest() {
        type Case = (&'static [u16], &'static [(u16, i64)], usize, &'static [u16]);
        let cases: &[Case] = &[
            // taken, freed at, count, expected
            (&[], &[], 2, &[1, 2]),
            (&[2], &[], 2, &[3, 4]),
            (&[], &[(1, 5)], 2, &[2, 3]),
            (&[3, 5], &[(1, 9), (2, 9)], 2, &[1, 2]),
            (&[3], &[(1, 9), (5, 8)], 2, &[4, 5]),
            (&[2, 4, 6], &[(1, 9)], 2, &[3, 5]),
            (&[1, 2, 3, 4, 5], &[], 2, &[6]),
            (&[], &[], 0, &[]),
        ];
        for (taken, freed, count, expected) in cases {
            let mut ledger = Ledger::new("1-6".parse().unwrap());
            ledger.take(taken, Use::Service);
            freed.iter().for_each(|(port, when)| ledger.remember(&[*port], at(*when)));
            assert_eq!(ledger.pick(*count, &[]), *expected, "{taken:?} {freed:?}");
        }
    }

    #[test]
    fn a_port_is_free_only_when_its_last_use_ends() {
        let mut ledger = Ledger::new("65535-65535".parse().unwrap());
        ledger.take(&[65535, 80], Use::Service);
        ledger.take(&[65535], Use::Claim);
        ledger.give_back(&[65535, 65535], Use::Service, at(1));
        assert_eq!((ledger.free(), ledger.pick(1, &[])), (0, vec![]));
        ledger.give_back(&[65535], Use::Claim, at(2));
        assert_eq!((ledger.free(), ledger.pick(1, &[])), (1, vec![65535]));
    }

    #[test]
    fn a_run_never_spans_a_gap() {
        let mut ledger = Ledger::new("1-2,4-5,7-9".parse().unwrap());
        ledger.take(&[3, 6], Use::Service);
        assert_eq!((ledger.free(), ledger.is_free(3)), (7, false));
        assert_eq!((ledger.pick(3, &[]), ledger.pick(4, &[])), (vec![7, 8, 9], vec![1, 2, 4, 5]));
    }
}
