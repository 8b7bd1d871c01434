//! Decides whether a failed write or a broken promise has an excuse. An excuse names the very port
//! and the write that took it. All of this is pure: the evidence is an argument.

use std::time::Duration;

use crate::testbed::{ServiceWrite, Span, refused_port};

pub const FAILED_BY_UNANSWERED: &str = "deploys failed by a call that no replica answered";
pub const FAILED_IN_FLIGHT: &str = "known limit: deploys failed by an unanswered write in flight";
pub const FAILED_ON_LAST_PORTS: &str = "known limit: deploys failed on the last ports in a fault";
pub const NEIGHBOURS_RACED: &str = "known limit: neighbours that raced for the last free port";
pub const FAILED_BY_CONFLICT: &str = "known limit: updates in conflict with a write of ours";
pub const FAILED_BY_LEAK: &str = "known limit: deploys failed by a leaked port";
pub const BROKEN_BY_UNANSWERED: &str = "promises broken by a call that no replica answered";
pub const BROKEN_ON_LAST_PORTS: &str = "known limit: promises broken on the last ports in a fault";
pub const GIVEN_BACK: &str = "known limit: ports that a bid gave back with a lost one";
pub const BROKEN_BY_LEAK: &str = "known limit: promises broken by a leaked port";

/// How long a replica may go without knowing of a write, as when its watch is stalled. It is also
/// the webhook's timeout.
const UNAWARE: Duration = Duration::from_secs(3);
/// The time that the operator has to find leaked ports, once the apiserver is ready again.
const SWEEP: Duration = Duration::from_secs(3);

/// The fault that left a port taken with no Service.
#[derive(Clone, Copy, Debug)]
pub enum Leak {
    /// From the kill until the apiserver was ready again.
    ApiserverKill(Span),
    RepairKill,
}

pub struct Evidence<'a> {
    pub writes: &'a [ServiceWrite],
    /// The times in which two replicas may have decided unaware of each other.
    pub leader_faults: &'a [Span],
    pub leaks: &'a [(u16, Leak)],
    /// Whether the cluster is down to its last ports.
    pub is_tight: bool,
}

#[derive(Debug)]
pub struct Excuse {
    pub count: &'static str,
    pub proof: String,
}

fn took(count: &'static str, port: u16, rival: &ServiceWrite) -> Excuse {
    Excuse { count, proof: format!("port {port} was taken by {rival}") }
}

/// The operator's own writes name their ports, so it does not matter whether they were answered.
pub fn went_unanswered(write: &ServiceWrite) -> bool {
    write.is_unanswered && !write.is_operators
}

impl Evidence<'_> {
    /// For a write that was refused. `promised` has the ports of its lease, and `began` is when its
    /// deploy began.
    pub fn excuse_failure(
        &self,
        failed: &ServiceWrite,
        promised: &[u16],
        began: Duration,
    ) -> Option<Excuse> {
        if failed.code == 409 && failed.verb == "update" {
            return self.excuse_conflict(failed);
        }
        if let Some(port) = refused_port(&failed.message) {
            return self.excuse_refusal(failed, port, began);
        }
        // A full range matters to a lease only if one of its own ports is gone.
        let is_full = self.is_tight && failed.message.contains("range is full");
        promised
            .iter()
            .filter(|_| is_full)
            .find_map(|port| self.excuse_refusal(failed, *port, began))
    }

    fn excuse_refusal(&self, failed: &ServiceWrite, port: u16, began: Duration) -> Option<Excuse> {
        let mut rivals = self.takers(port, failed.span);
        // A Service's own port does not stand in its way.
        rivals.retain(|rival| rival.namespace != failed.namespace || rival.name != failed.name);
        if let Some(rival) = rivals.iter().find(|rival| chose_unseen(rival, port)) {
            let is_in_flight = rival.span.overlaps(failed.span);
            let count = if is_in_flight { FAILED_IN_FLIGHT } else { FAILED_BY_UNANSWERED };
            return Some(took(count, port, rival));
        }
        // With no other port left, the operator lets a neighbour try a port that is in flight to
        // another. The loser fails as it would have with `range is full`.
        let is_racing = |rival: &&&ServiceWrite| {
            let are_neighbours = rival.namespace == "default" && failed.namespace == "default";
            are_neighbours && rival.span.widened(UNAWARE).overlaps(failed.span)
        };
        if let Some(rival) = rivals.iter().filter(|_| self.is_tight).find(is_racing) {
            return Some(took(NEIGHBOURS_RACED, port, rival));
        }
        let is_about_this = |rival: &&&ServiceWrite| {
            // A lease that has its own port has not lost it.
            rival.namespace != failed.namespace || refused_port(&failed.message).is_some()
        };
        let mut rivals = rivals.iter().filter(is_about_this);
        if let Some(rival) = rivals.find(|rival| self.is_tight && self.is_in_fault(rival.span)) {
            return Some(took(FAILED_ON_LAST_PORTS, port, rival));
        }
        let leak = self.leak(port)?;
        let is_before_sweep = match leak {
            Leak::ApiserverKill(outage) => began <= outage.ended.saturating_add(SWEEP),
            Leak::RepairKill => false,
        };
        (self.is_tight || is_before_sweep).then(|| leaked(FAILED_BY_LEAK, port, leak))
    }

    fn excuse_conflict(&self, failed: &ServiceWrite) -> Option<Excuse> {
        let read_version = failed.read_version?;
        let came_between = |ours: &ServiceWrite| match ours.stored_version {
            Some(version) => version > read_version && ours.span.began <= failed.span.ended,
            // A write whose caller hung up can land with no reply to show it.
            None => ours.code >= 500 && ours.span.widened(UNAWARE).overlaps(failed.span),
        };
        let is_excused = |ours: &ServiceWrite| {
            let both = Span { began: ours.span.began, ended: failed.span.ended };
            failed.is_unanswered || self.is_in_fault(both)
        };
        let mut writes = self.writes_to(failed);
        let ours =
            writes.find(|ours| ours.is_operators && came_between(ours) && is_excused(ours))?;
        let proof = format!("version {read_version} was outdated by {ours}");
        Some(Excuse { count: FAILED_BY_CONFLICT, proof })
    }

    /// For a report that the lease in `namespace` has lost `port`, which was its for `promise`.
    /// `instead` is the port that the report names in its place.
    pub fn excuse_broken_promise(
        &self,
        namespace: &str,
        port: u16,
        instead: Option<u16>,
        promise: Span,
    ) -> Option<Excuse> {
        let mut rivals = self.takers(port, promise.widened(UNAWARE));
        if let Some(rival) = rivals.iter().find(|rival| chose_unseen(rival, port)) {
            return Some(took(BROKEN_BY_UNANSWERED, port, rival));
        }
        rivals.retain(|rival| rival.namespace != namespace);
        if let Some(rival) = rivals.iter().find(|one| self.is_tight && self.is_in_fault(one.span)) {
            return Some(took(BROKEN_ON_LAST_PORTS, port, rival));
        }
        if let Some(leak) = self.leak(port) {
            return Some(leaked(BROKEN_BY_LEAK, port, leak));
        }
        // The lease's own unanswered write does not excuse giving its port to somebody else.
        if self.takers(port, promise).iter().any(|rival| rival.namespace != namespace) {
            return None;
        }
        let instead = instead?;
        let takers = self.takers(instead, promise);
        let own =
            takers.iter().find(|own| own.namespace == namespace && chose_unseen(own, instead))?;
        let proof = format!("port {port} was missed for {instead} by {own}");
        Some(Excuse { count: BROKEN_BY_UNANSWERED, proof })
    }

    /// For a report that a bid has lost `all` its ports, with none in their place. A bid has all its
    /// ports or none, so if one port is taken and no other is free, the bid gives back the rest.
    pub fn excuse_giving_back(
        &self,
        namespace: &str,
        all: &[u16],
        promise: Span,
    ) -> Option<Excuse> {
        let excuse = |port: &u16| self.excuse_broken_promise(namespace, *port, None, promise);
        let cause = all.iter().filter(|_| self.is_tight).find_map(excuse)?;
        Some(Excuse { count: GIVEN_BACK, ..cause })
    }

    /// The writes that took `port` for a Service which had it at some time in `span`.
    fn takers(&self, port: u16, span: Span) -> Vec<&ServiceWrite> {
        let held_it = |write: &&ServiceWrite| {
            self.holding(write, port).is_some_and(|holding| holding.overlaps(span))
        };
        self.writes.iter().filter(held_it).collect()
    }

    /// How long `port` was taken because of this write. `None` if the write did not take it.
    fn holding(&self, write: &ServiceWrite, port: u16) -> Option<Span> {
        if !write.succeeded() {
            // Until it fails, a write has the ports that it came to before the one it fails on.
            let failed_on_another = refused_port(&write.message).is_some_and(|other| other != port);
            let got_to_its_ports = failed_on_another || write.code >= 500;
            return (got_to_its_ports && write.asked.contains(&port)).then_some(write.span);
        }
        if !write.stored.contains(&port) {
            return None;
        }
        let landed = || self.writes_to(write).filter(|other| other.succeeded());
        let earlier = landed().filter(|other| other.span.ended < write.span.ended);
        let previous = earlier.max_by_key(|other| other.span.ended);
        if previous.is_some_and(|previous| previous.stored.contains(&port)) {
            return None;
        }
        let without_it = landed().filter(|other| !other.stored.contains(&port));
        let ends = without_it.map(|other| other.span.ended);
        let freed = ends.filter(|ended| *ended > write.span.ended).min();
        Some(Span { began: write.span.began, ended: freed.unwrap_or(Duration::MAX) })
    }

    /// The writes to the same Service as `write`.
    fn writes_to(&self, write: &ServiceWrite) -> impl Iterator<Item = &ServiceWrite> {
        self.writes.iter().filter(move |other| {
            other.namespace == write.namespace
                && (other.name == write.name || other.verb == "deletecollection")
        })
    }

    fn is_in_fault(&self, span: Span) -> bool {
        self.leader_faults.iter().any(|fault| fault.widened(UNAWARE).overlaps(span))
    }

    fn leak(&self, port: u16) -> Option<Leak> {
        self.leaks.iter().find(|(leaked, _)| *leaked == port).map(|(_, leak)| *leak)
    }
}

/// Whether the write got `port` with no replica to keep it away.
fn chose_unseen(write: &ServiceWrite, port: u16) -> bool {
    went_unanswered(write) && write.stored.contains(&port)
}

fn leaked(count: &'static str, port: u16, leak: Leak) -> Excuse {
    let proof = match leak {
        Leak::ApiserverKill(outage) => {
            let killed = jiff::Timestamp::UNIX_EPOCH + outage.began;
            format!("port {port} was leaked by the kill of the apiserver at {killed:.3}")
        }
        Leak::RepairKill => format!("port {port} was leaked by a kill in a repair's write"),
    };
    Excuse { count, proof }
}
