//! Why a reservation is released. All that depends on the cause is here.

use super::reason::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    BidExpired,
    BidClosed,
    ManifestExpired,
    LeaseClosed,
    LeaseAbandoned,
}

impl Cause {
    pub const ALL: [Self; 5] = [
        Self::BidExpired,
        Self::BidClosed,
        Self::ManifestExpired,
        Self::LeaseClosed,
        Self::LeaseAbandoned,
    ];

    pub fn reason(self) -> Reason {
        match self {
            Self::BidExpired => Reason::BidExpired,
            Self::BidClosed => Reason::BidClosed,
            Self::ManifestExpired => Reason::ManifestExpired,
            Self::LeaseClosed => Reason::LeaseClosed,
            Self::LeaseAbandoned => Reason::LeaseAbandoned,
        }
    }

    pub fn in_words(self) -> &'static str {
        match self {
            Self::BidExpired => "the bid was not won in time",
            Self::BidClosed => "the bid lost or was closed",
            Self::ManifestExpired => "no manifest arrived in time",
            Self::LeaseClosed => "the lease was closed",
            Self::LeaseAbandoned => "its Manifest has long had no Namespace",
        }
    }

    /// Whether only a timer has run out, so that the chain may still report the lease as live.
    pub fn is_a_timeout(self) -> bool {
        match self {
            Self::BidExpired | Self::ManifestExpired | Self::LeaseAbandoned => true,
            Self::BidClosed | Self::LeaseClosed => false,
        }
    }
}
