//! Orders, bids, and the name that a bid's lease has in a cluster.

use std::{fmt, str::FromStr};

use bech32::{Bech32, primitives::decode::CheckedHrpstring};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha224};

/// An account of 20 or 32 bytes, as a schema can check it: without the checksum.
pub const ADDRESS_PATTERN: &str = "^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$";

/// Why a string is not a valid id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdError {
    #[error("not an Akash address: expected akash1 and 38 or 58 lower-case bech32 characters")]
    Address,
    #[error("not an Akash address: its checksum is wrong, so look for a typing error")]
    Checksum,
    #[error("not a whole number in range, written without a sign or leading zeros")]
    Number,
    #[error("not an order: expected owner/dseq/gseq/oseq")]
    Order,
}

/// Whether `text` matches [`ADDRESS_PATTERN`].
pub fn looks_like_address(text: &str) -> bool {
    let is_bech32 = |byte: u8| {
        (byte.is_ascii_digit() | byte.is_ascii_lowercase())
            & !matches!(byte, b'1' | b'b' | b'i' | b'o')
    };
    // Every query comes through here. With no early exit, the bytes are checked many at a time.
    text.strip_prefix("akash1").is_some_and(|data| {
        matches!(data.len(), 38 | 58) && data.bytes().fold(true, |all, byte| all & is_bech32(byte))
    })
}

/// Checks an address in full, with its checksum.
pub fn address(text: &str) -> Result<String, IdError> {
    if !looks_like_address(text) {
        return Err(IdError::Address);
    }
    CheckedHrpstring::new::<Bech32>(text).map_err(|_| IdError::Checksum)?;
    Ok(text.to_owned())
}

/// Reads a sequence number. Each has one spelling, because that text is hashed into a name.
pub fn sequence<T: FromStr>(text: &str) -> Result<T, IdError> {
    let digits = text.bytes().all(|byte| byte.is_ascii_digit());
    if !digits || (text.len() > 1 && text.starts_with('0')) {
        return Err(IdError::Number);
    }
    text.parse().map_err(|_| IdError::Number)
}

/// An order. As text it is `owner/dseq/gseq/oseq`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct OrderId {
    /// The tenant's address.
    pub owner: String,
    /// The deployment's number.
    pub dseq: u64,
    /// The group's number.
    pub gseq: u32,
    /// The order's number.
    pub oseq: u32,
}

impl FromStr for OrderId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let [owner, dseq, gseq, oseq] = Vec::from_iter(text.split('/'))[..] else {
            return Err(IdError::Order);
        };
        Ok(Self {
            owner: address(owner)?,
            dseq: sequence(dseq)?,
            gseq: sequence(gseq)?,
            oseq: sequence(oseq)?,
        })
    }
}

impl OrderId {
    /// The bid of the provider with this address.
    pub fn bid_by(&self, provider: &str) -> BidId {
        let Self { owner, dseq, gseq, oseq } = self.clone();
        BidId { owner, dseq, gseq, oseq, provider: provider.to_owned() }
    }

    /// The lease name for `provider`'s bid on this order.
    pub(crate) fn lease_name(&self, provider: &str) -> LeaseName {
        LeaseName::of(format_args!("{self}/{provider}"))
    }
}

impl fmt::Display for OrderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}/{}", self.owner, self.dseq, self.gseq, self.oseq)
    }
}

/// A bid. The lease that it wins has the same id.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(schemars::JsonSchema))]
pub struct BidId {
    /// The tenant's address.
    #[cfg_attr(feature = "operator", schemars(regex(pattern = ADDRESS_PATTERN), length(max = 64)))]
    pub owner: String,
    /// The deployment's number: a u64, as a string.
    #[serde(with = "decimal")]
    #[cfg_attr(feature = "operator", schemars(with = "String", length(max = 20), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^(0|[1-9][0-9]*)$') && (size(self) < 20 || self <= '18446744073709551615')",
        "message": "dseq must be a u64 in decimal, without leading zeros",
    }])))]
    pub dseq: u64,
    /// The group's number.
    #[cfg_attr(
        feature = "operator",
        schemars(with = "i64", range(min = 0, max = 4_294_967_295_u32))
    )]
    pub gseq: u32,
    /// The order's number.
    #[cfg_attr(
        feature = "operator",
        schemars(with = "i64", range(min = 0, max = 4_294_967_295_u32))
    )]
    pub oseq: u32,
    /// The provider's address.
    #[cfg_attr(feature = "operator", schemars(regex(pattern = ADDRESS_PATTERN), length(max = 64)))]
    pub provider: String,
}

impl BidId {
    /// The order that it is a bid on.
    pub fn order(&self) -> OrderId {
        OrderId { owner: self.owner.clone(), dseq: self.dseq, gseq: self.gseq, oseq: self.oseq }
    }

    /// The name that the provider gives to the lease's Namespace and Manifest.
    pub fn lease_name(&self) -> LeaseName {
        LeaseName::of(self)
    }
}

impl fmt::Display for BidId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}/{}/{}", self.owner, self.dseq, self.gseq, self.oseq, self.provider)
    }
}

/// A u64 in a JSON string, as Akash writes it: a JSON number loses digits past 2^53.
pub mod decimal {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(number: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        super::sequence(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// The name of a lease's Namespace. It is a hash of the bid's id, so it identifies the bid's
/// objects both before and after the bid wins.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LeaseName([u8; 45]);

impl Serialize for LeaseName {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for LeaseName {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = Self::parse(&String::deserialize(deserializer)?);
        name.ok_or_else(|| serde::de::Error::custom("not the name of a lease"))
    }
}

impl LeaseName {
    fn of(bid: impl fmt::Display) -> Self {
        let mut text = String::with_capacity(176);
        let mut name = [0; 45];
        fmt::write(&mut text, format_args!("{bid}")).ok();
        data_encoding::BASE32_DNSSEC.encode_mut(&Sha224::digest(text), &mut name);
        Self(name)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let name: [u8; 45] = text.as_bytes().try_into().ok()?;
        name.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'v')).then_some(Self(name))
    }

    /// Its 45 characters.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl fmt::Display for LeaseName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for LeaseName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub const OWNER: &str = "akash1geg042tt9868lfe0339pakrncfe94crl09x55s";
    pub const PROVIDER: &str = "akash1vgnfeg3ta8vv95ly4fhmg74cuczq6vlt8whd5t";

    pub fn bid(dseq: u64) -> BidId {
        BidId { owner: OWNER.into(), dseq, gseq: 1, oseq: 1, provider: PROVIDER.into() }
    }

    #[test]
    fn a_lease_is_named_by_the_hash_of_its_id() {
        // Computed apart from this code, with Python's hashlib.sha224 and base64.b32hexencode.
        let name = bid(1234567).lease_name();
        assert_eq!(name.as_str(), "3bppip8ak35ua8dv57hdoi6i4u84juc6njdiiaglqb90m");
        assert_eq!(bid(1234567).order().lease_name(PROVIDER), name);
        assert_eq!(LeaseName::parse(name.as_str()), Some(name));
        assert_eq!(LeaseName::parse("akash-services"), None);
    }

    #[test]
    fn addresses_are_checked_for_shape_and_checksum() {
        let bech32m =
            bech32::encode::<bech32::Bech32m>(bech32::Hrp::parse_unchecked("akash"), &[7; 20])
                .unwrap();
        assert_eq!(address(OWNER), Ok(OWNER.to_owned()));
        assert_eq!(address(&OWNER.replace("55s", "55q")), Err(IdError::Checksum));
        assert_eq!(address(&bech32m), Err(IdError::Checksum));
        for text in ["", "akash1", &OWNER.to_uppercase(), &OWNER.replace("akash", "osmos")] {
            assert_eq!(address(text), Err(IdError::Address), "{text}");
        }
    }

    #[test]
    fn an_order_reads_back_from_its_text() {
        let order = bid(7).order();
        assert_eq!(order.to_string().parse(), Ok(order));
        assert_eq!(bid(7).to_string().parse::<OrderId>(), Err(IdError::Order));
        assert_eq!("nobody/7/1/1".parse::<OrderId>(), Err(IdError::Address));
    }

    #[test]
    fn a_sequence_number_has_one_spelling() {
        assert_eq!(sequence::<u64>("0"), Ok(0));
        assert_eq!(sequence::<u64>("18446744073709551615"), Ok(u64::MAX));
        for text in ["", "01", "+1", "-1", "1 ", "18446744073709551616"] {
            assert_eq!(sequence::<u64>(text), Err(IdError::Number), "{text}");
        }
    }
}
