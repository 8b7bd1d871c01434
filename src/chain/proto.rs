//! The chain's protobuf messages, as far as our queries need them. The tests' stand-in node shares
//! this file, so it depends on nothing else in the crate.
//!
//! Bids and leases have their id and state under the same tags, and so share a message.

use prost::Message;

pub const MARKET: &str = "/akash.market.v1beta5.Query/";

/// Of a bid or a lease, or with no provider, of an order.
#[derive(Clone, PartialEq, Message)]
pub struct Id {
    #[prost(string, tag = "1")]
    pub owner: String,
    #[prost(uint64, tag = "2")]
    pub dseq: u64,
    #[prost(uint32, tag = "3")]
    pub gseq: u32,
    #[prost(uint32, tag = "4")]
    pub oseq: u32,
    #[prost(string, tag = "5")]
    pub provider: String,
    /// It numbers one provider's bids on one order. Today there is only 0.
    #[prost(uint32, tag = "6")]
    pub bseq: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Filters {
    #[prost(string, tag = "1")]
    pub owner: String,
    #[prost(uint64, tag = "2")]
    pub dseq: u64,
    #[prost(uint32, tag = "3")]
    pub gseq: u32,
    #[prost(uint32, tag = "4")]
    pub oseq: u32,
    #[prost(string, tag = "5")]
    pub provider: String,
    #[prost(string, tag = "6")]
    pub state: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct GetRequest {
    #[prost(message, optional, tag = "1")]
    pub id: Option<Id>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ListRequest {
    #[prost(message, optional, tag = "1")]
    pub filters: Option<Filters>,
    #[prost(message, optional, tag = "2")]
    pub page: Option<PageRequest>,
}

#[derive(Clone, PartialEq, Message)]
pub struct PageRequest {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub limit: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct PageReply {
    #[prost(bytes = "vec", tag = "1")]
    pub next_key: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub total: u64,
}

/// A bid or a lease.
#[derive(Clone, PartialEq, Message)]
pub struct Deal {
    #[prost(message, optional, tag = "1")]
    pub id: Option<Id>,
    #[prost(int32, tag = "2")]
    pub state: i32,
    #[prost(message, optional, tag = "3")]
    pub price: Option<Price>,
    /// A height.
    #[prost(int64, tag = "4")]
    pub created_at: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Price {
    #[prost(string, tag = "1")]
    pub denom: String,
    /// Digits, of which the last 18 are decimals.
    #[prost(string, tag = "2")]
    pub amount: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct DealReply {
    #[prost(message, optional, tag = "1")]
    pub deal: Option<Deal>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ListReply {
    #[prost(message, repeated, tag = "1")]
    pub deals: Vec<DealReply>,
    #[prost(message, optional, tag = "2")]
    pub page: Option<PageReply>,
}

#[derive(Clone, PartialEq, Message)]
pub struct OrderReply {
    #[prost(message, optional, tag = "1")]
    pub order: Option<Order>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Order {
    #[prost(message, optional, tag = "1")]
    pub id: Option<Id>,
    #[prost(int32, tag = "2")]
    pub state: i32,
    #[prost(message, optional, tag = "3")]
    pub spec: Option<GroupSpec>,
}

#[derive(Clone, PartialEq, Message)]
pub struct GroupSpec {
    #[prost(message, repeated, tag = "3")]
    pub units: Vec<ResourceUnit>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ResourceUnit {
    #[prost(message, optional, tag = "1")]
    pub resources: Option<Resources>,
    /// Replicas. They share their endpoints.
    #[prost(uint32, tag = "2")]
    pub count: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Resources {
    #[prost(message, repeated, tag = "6")]
    pub endpoints: Vec<Endpoint>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Endpoint {
    #[prost(int32, tag = "1")]
    pub kind: i32,
}

pub const RANDOM_PORT: i32 = 1;

pub mod order {
    pub const OPEN: i32 = 1;
    pub const ACTIVE: i32 = 2;
    pub const CLOSED: i32 = 3;
}

pub mod bid {
    pub const OPEN: i32 = 1;
    pub const ACTIVE: i32 = 2;
    pub const LOST: i32 = 3;
    pub const CLOSED: i32 = 4;
}

pub mod lease {
    pub const ACTIVE: i32 = 1;
    pub const INSUFFICIENT_FUNDS: i32 = 2;
    pub const CLOSED: i32 = 3;
    pub const RECLAIMING: i32 = 4;
}

pub const PROVIDER: &str = "/akash.provider.v1beta4.Query/Provider";
pub const PROVIDERS: &str = "/akash.provider.v1beta4.Query/Providers";
pub const ACCOUNT: &str = "/cosmos.auth.v1beta1.Query/Account";

#[derive(Clone, PartialEq, Message)]
pub struct AddressRequest {
    #[prost(string, tag = "1")]
    pub address: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct ProviderReply {
    #[prost(message, optional, tag = "1")]
    pub provider: Option<ProviderRecord>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ProvidersRequest {
    #[prost(message, optional, tag = "1")]
    pub page: Option<PageRequest>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ProvidersReply {
    #[prost(message, repeated, tag = "1")]
    pub providers: Vec<ProviderRecord>,
    #[prost(message, optional, tag = "2")]
    pub page: Option<PageReply>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ProviderRecord {
    #[prost(string, tag = "1")]
    pub owner: String,
    #[prost(string, tag = "2")]
    pub host_uri: String,
    #[prost(message, repeated, tag = "3")]
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Attribute {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct AccountReply {
    #[prost(message, optional, tag = "1")]
    pub account: Option<Any>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Any {
    #[prost(string, tag = "1")]
    pub type_url: String,
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Account {
    #[prost(string, tag = "1")]
    pub address: String,
    #[prost(message, optional, tag = "2")]
    pub key: Option<Any>,
}

/// Any message of which only the first field matters, such as a public key.
#[derive(Clone, PartialEq, Message)]
pub struct FirstField {
    #[prost(bytes = "vec", tag = "1")]
    pub bytes: Vec<u8>,
}
