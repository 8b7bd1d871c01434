//! What the chain can say of an order and its bids.

use jiff::SignedDuration;

use super::id::OrderId;

/// A block's number.
pub type Height = u64;

/// Something happened to an order. What it means for a bid has to be asked: see [`Standing`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub order: OrderId,
    /// Whose bid or lease it is about. `None` if it is about the order.
    pub provider: Option<String>,
    pub kind: EventKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Bid,
    Lease,
    Close,
}

/// What has become of a bid. `ports` is its order's number of random ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// There is no such order, or it is open and has no such bid.
    Unknown,
    Open {
        ports: usize,
        age: SignedDuration,
    },
    Leased {
        ports: usize,
    },
    /// It lost, or it or its lease was closed. That is final.
    Closed,
}
