//! Which ports the apiserver may have leaked, and what dry runs have said of them.

use jiff::Timestamp;

use super::Ledger;
use crate::model::range::PortRange;

impl Ledger {
    /// The ports of the cluster's range that no Service has, which the apiserver should therefore
    /// accept. Unverified ports come first, because a leak is likeliest among them.
    pub fn without_a_service(&self) -> Vec<u16> {
        let all = self.cluster_range.iter().flat_map(PortRange::ports);
        let mut ports = Vec::from_iter(all.filter(|port| self.has_no_service(*port)));
        ports.sort_by_key(|port| !self.unverified.contains(port));
        ports
    }

    pub fn refused_ports(&self) -> Vec<u16> {
        self.refused.keys().copied().collect()
    }

    /// The ports that need a dry run: first the refused ports, and then the unverified ports whose
    /// write has ended.
    pub fn due_for_a_dry_run(&self, now: Timestamp) -> Vec<u16> {
        let is_due = |port: &&u16| {
            self.has_no_service(**port)
                && self.is_at_rest(**port, now)
                && !self.refused.contains_key(port)
        };
        self.refused.keys().chain(self.unverified.iter().filter(is_due)).copied().collect()
    }

    /// Whether no write is still taking or freeing the port.
    fn is_at_rest(&self, port: u16, now: Timestamp) -> bool {
        !self.is_in_flight(port, now) && !self.is_being_freed(port, now)
    }

    /// Notes that the apiserver refuses these ports. A port that was already refused keeps the time
    /// of its first refusal.
    pub fn refuse(&mut self, ports: &[u16], now: Timestamp) {
        for &port in ports {
            if self.has_no_service(port) {
                self.refused.entry(port).or_insert(now);
                self.unverified.insert(port);
            }
        }
    }

    /// Notes that the apiserver accepts these ports, and returns whether any had been refused
    /// before. A port stays unverified until it is at rest, because its write could still leak it.
    pub fn accept(&mut self, ports: &[u16], now: Timestamp) -> bool {
        for port in ports {
            if self.is_at_rest(*port, now) {
                self.unverified.remove(port);
            }
        }
        self.forget_refusals(ports)
    }

    /// Lets these ports be used again, and returns whether any had been refused. They stay
    /// unverified.
    pub fn forget_refusals(&mut self, ports: &[u16]) -> bool {
        ports.iter().filter_map(|port| self.refused.remove(port)).count() > 0
    }
}
