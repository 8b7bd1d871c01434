//! The Akash chain, behind one interface: [`Node`]'s public methods and the types here. Nothing
//! outside this folder knows of CometBFT or protobuf.
//!
//! A public node may be several behind a load balancer, some of them lagging. So each query says
//! how new its answer must be, and an answer that does not make full sense is an error.

mod directory;
mod market;
mod proto;
mod rpc;
#[cfg(test)]
#[cfg(feature = "operator")]
mod tests;
mod throttle;

use jiff::{SignedDuration, Timestamp};

pub use self::{rpc::Node, throttle::Throttle};
use crate::{
    akash::{id::BidId, market::Height},
    contract::proposal::{PROMISES_ATTRIBUTE, is_host},
};

/// The chain records heights, not times.
pub fn duration_of(blocks: u64) -> SignedDuration {
    SignedDuration::from_secs(i64::try_from(blocks).unwrap_or(i64::MAX).saturating_mul(6))
}

/// No error quotes the node's URL or its reply, so all are safe to log and to show.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the node cannot be reached")]
    Unreachable,
    #[error("the node did not answer in time")]
    Slow,
    #[error("the node answered HTTP {0}")]
    Http(u16),
    #[error("the node's answer to {0} makes no sense")]
    Garbage(&'static str),
    #[error("the node refused {0}")]
    Refused(&'static str),
    #[error("the node is catching up")]
    CatchingUp,
    #[error("the node is behind a height that was already seen")]
    Behind,
    /// A node announces a block a moment before it has run it.
    #[error("the node has no results for a block")]
    NoResults,
    #[error("the node has pruned what was asked for")]
    Pruned,
    #[error("the node does not serve {0}: a network upgrade may have changed that API's version")]
    UnknownApi(String),
    #[error("the node takes an argument of {0} for invalid")]
    InvalidArgument(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tip {
    pub height: Height,
    pub time: Timestamp,
    /// The first block that the node still has.
    pub earliest: Height,
}

/// A bid from a list query. It is only a hint: a list has been seen to report a bid as active when
/// a direct query reported it as closed.
#[derive(Clone, Debug, PartialEq)]
struct Listed {
    bid: BidId,
    bseq: u32,
    age: SignedDuration,
    price: Option<Price>,
}

#[derive(Debug, Default, PartialEq)]
struct Page {
    items: Vec<Listed>,
    /// Empty on the last page.
    next: Vec<u8>,
}

/// An open bid on an open order, which the tenant could accept.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    pub bid: BidId,
    pub bseq: u32,
    pub age: SignedDuration,
    pub price: Price,
    /// The order's number of random ports.
    pub ports: usize,
}

/// A price per block.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Price {
    pub denom: String,
    /// With 18 implied decimals.
    digits: u128,
}

impl Price {
    pub fn amount(&self) -> String {
        const ONE: u128 = 10_u128.pow(18);
        let text = format!("{}.{:018}", self.digits / ONE, self.digits % ONE);
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    }
}

#[derive(Debug, Default)]
pub struct Provider {
    pub address: String,
    /// The URL of the provider's own API.
    url: String,
    pub attributes: std::collections::HashMap<String, String>,
}

impl Provider {
    /// The host of the provider's own API. Its NodePorts are there too, unless the operator names
    /// another host.
    pub fn host(&self) -> Option<String> {
        let url = reqwest::Url::parse(&self.url).ok()?;
        Some(url.host_str()?.trim_matches(['[', ']']).to_owned()).filter(|host| is_host(host))
    }

    /// Whether it has the attribute by which an SDL asks for the operator.
    pub fn can_be_required(&self) -> bool {
        self.attributes.get(PROMISES_ATTRIBUTE).is_some_and(|value| value == "true")
    }
}
