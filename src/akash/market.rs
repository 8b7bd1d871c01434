//! What the chain can say of an order and its bids.

use jiff::SignedDuration;

use super::id::OrderId;

/// A block's number.
pub type Height = u64;

/// A chain event about an order. It does not say what became of a bid: query the [`Standing`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub order: OrderId,
    /// Whose bid or lease it is about. `None` if it is about the order.
    pub provider: Option<String>,
    /// Which of that provider's bids on the order.
    pub bseq: u32,
    pub kind: EventKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Bid,
    Lease,
    Close,
}

/// The state of a provider's bids on an order. `bseq` identifies the live bid, and `ports` is the
/// order's number of random ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// There is no such order, or it is open and has no such bid.
    Unknown,
    Open {
        ports: usize,
        age: SignedDuration,
        bseq: u32,
    },
    Leased {
        ports: usize,
        bseq: u32,
    },
    /// It lost, or it or its lease was closed. That is final, unless the provider bids again.
    Closed,
}
