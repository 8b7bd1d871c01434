//! The reason strings. One names a thing everywhere: in conditions, Events, metric labels, API
//! errors, the checker's findings, and the headings of `docs/troubleshooting.md`.

use std::fmt;

macro_rules! reasons {
    ($($name:ident),* $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize)]
        pub enum Reason { $($name),* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn parse(text: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|reason| reason.as_str() == text)
            }

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$name => stringify!($name)),* }
            }
        }
    };
}

reasons! {
    // Progress.
    Reserved, Allocated, Closing, PortRepaired,
    // Why a reservation is not ready.
    InsufficientPorts, DuplicateBid, OwnerLimit, OpenBidLimit, Preempted, PortInTheWay,
    ManifestMissing,
    // Why a lease may lose its ports.
    ManifestOverdue, NamespaceGone,
    // Why it was released.
    BidExpired, BidClosed, ManifestExpired, LeaseClosed, LeaseAbandoned,
    // Why a Service is not on its ports yet, or lacks a protocol.
    HandOverDeferred, PairRefused, ServiceDiffers,
    // Why a promise was broken.
    PortLost, RepairTooLate,
    // Why a container was not told its ports, and what was done about it.
    PodWithoutVariables, PodEvicted, PassthroughRefused,
    // The API's errors.
    MalformedOrder, NotFound, NotReady, PortNotHeld, RateLimited, ChainUnavailable,
    Unauthorized, Forbidden, BadRequest,
    // Findings that only the checker reports. It also reports many of the reasons above.
    PortPromisedTwice, WrongPort, LeaseWithoutReservation, Overdue, UnreadableObject,
    NoLeader, TwoOperators, WebhookDown, WebhookChanged, BadCertificate, ReplicaDown, OwnObjectBroken, CannotWatch,
    WrongProvider, RangeOutsideCluster, PortShared, HostPortTaken, PolicyMissing,
    // Findings of `akash-ports check --public`.
    RangeClosed, WrongHost, AttributeMissing, ApiUnreachable, UntrustedCertificate,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_has_a_heading_in_the_troubleshooting_page() {
        let page = include_str!("../../docs/troubleshooting.md");
        let mut headings: Vec<_> = page.lines().filter_map(|l| l.strip_prefix("### ")).collect();
        let mut reasons: Vec<_> = Reason::ALL.iter().map(|reason| reason.as_str()).collect();
        headings.sort_unstable();
        reasons.sort_unstable();
        assert_eq!(headings, reasons);
    }
}
