//! The token by which a tenant shows who it is: a JWT signed with its wallet's secp256k1 key.

use aws_lc_rs::signature::{ECDSA_P256K1_SHA256_FIXED, UnparsedPublicKey};
use data_encoding::{BASE64, BASE64URL_NOPAD};
use jiff::Timestamp;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;

use super::id::BidId;

/// The scope that a token needs in order to read ports.
const SCOPE: &str = "status";
/// For a wallet whose clock is ahead of ours.
const LEEWAY_SECONDS: i64 = 60;
/// Half the order of secp256k1. Cosmos takes no signature whose `s` is above it.
const HALF_ORDER: [u8; 32] = *b"\x7f\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\
                                \x5d\x57\x6e\x73\x57\xa4\x50\x1d\xdf\xe9\x2f\x46\x68\x1b\x20\xa0";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("The token is not an Akash JWT of version v1, signed by ES256K or ES256KADR36.")]
    Malformed,
    #[error("The token has expired, or is not valid yet.")]
    Untimely,
    #[error("The token was not signed by its issuer's key.")]
    Signature,
    #[error("The token is not the owner's, or does not give the scope status for this order.")]
    Denied,
}

#[derive(Deserialize)]
struct Header {
    alg: Algorithm,
}

#[derive(Deserialize)]
enum Algorithm {
    #[serde(rename = "ES256K")]
    Plain,
    /// Browser wallets sign only documents of their own form.
    #[serde(rename = "ES256KADR36")]
    Adr36,
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    nbf: i64,
    exp: i64,
    version: String,
    leases: Access,
}

/// The same shape serves for all leases, for one provider's, and for one deployment.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Access {
    access: String,
    scope: Vec<String>,
    provider: String,
    permissions: Vec<Access>,
    deployments: Vec<Access>,
    dseq: u64,
    gseq: u32,
    oseq: u32,
}

impl Access {
    fn allows(&self, granular: impl FnOnce() -> bool) -> bool {
        match self.access.as_str() {
            "full" => true,
            "scoped" => self.has_scope(),
            "granular" => granular(),
            _ => false,
        }
    }

    fn has_scope(&self) -> bool {
        self.scope.iter().any(|scope| scope == SCOPE)
    }

    fn gives_more(&self) -> bool {
        let mut parts = self.permissions.iter().chain(&self.deployments);
        self.access == "full"
            || self.scope.iter().any(|scope| scope != SCOPE)
            || parts.any(Self::gives_more)
    }
}

pub struct Token {
    claims: Claims,
    signed: String,
    signature: [u8; 64],
}

fn part<T: DeserializeOwned>(text: &str) -> Option<T> {
    serde_json::from_slice(&BASE64URL_NOPAD.decode(text.as_bytes()).ok()?).ok()
}

impl Token {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (content, signature) = text.rsplit_once('.')?;
            let (header, claims) = content.split_once('.')?;
            let claims = part::<Claims>(claims).filter(|claims| claims.version == "v1")?;
            let signed = match part::<Header>(header)?.alg {
                Algorithm::Plain => content.to_owned(),
                Algorithm::Adr36 => adr36(&claims.iss, content),
            };
            let signature = BASE64URL_NOPAD.decode(signature.as_bytes()).ok()?.try_into().ok()?;
            Some(Self { claims, signed, signature })
        };
        parse().ok_or(Error::Malformed)
    }

    pub fn issuer(&self) -> &str {
        &self.claims.iss
    }

    pub fn is_timely(&self, now: Timestamp) -> Result<(), Error> {
        let Claims { nbf, exp, .. } = self.claims;
        let is_timely = now.as_second() < exp && nbf <= now.as_second() + LEEWAY_SECONDS;
        is_timely.then_some(()).ok_or(Error::Untimely)
    }

    /// Whether its claims cover the bid now. They mean nothing until [`Self::verify`] has passed.
    pub fn covers(&self, bid: &BidId, now: Timestamp) -> Result<(), Error> {
        self.is_timely(now)?;
        let Claims { iss, leases, .. } = &self.claims;
        let deployment = |it: &Access| {
            it.dseq == bid.dseq
                && [0, bid.gseq].contains(&it.gseq)
                && [0, bid.oseq].contains(&it.oseq)
                && it.has_scope()
        };
        let provider = |it: &Access| {
            it.provider == bid.provider && it.allows(|| it.deployments.iter().any(deployment))
        };
        let allowed =
            *iss == bid.owner && leases.allows(|| leases.permissions.iter().any(provider));
        allowed.then_some(()).ok_or(Error::Denied)
    }

    /// `key` is the issuer's, compressed.
    pub fn verify(&self, key: &[u8]) -> Result<(), Error> {
        let verified = UnparsedPublicKey::new(&ECDSA_P256K1_SHA256_FIXED, key)
            .verify(self.signed.as_bytes(), &self.signature);
        verified.ok().filter(|()| self.signature[32..] <= HALF_ORDER[..]).ok_or(Error::Signature)
    }

    /// Whether someone who has it could do more than read a lease's status.
    pub fn gives_more_than_status(&self) -> bool {
        self.claims.leases.gives_more()
    }
}

/// The document of Cosmos's ADR 36, with its keys in order and no spaces.
fn adr36(signer: &str, data: &str) -> String {
    let value = json!({"data": BASE64.encode(data.as_bytes()), "signer": signer});
    let document = json!({
        "account_number": "0",
        "chain_id": "",
        "fee": {"amount": [], "gas": "0"},
        "memo": "",
        "msgs": [{"type": "sign/MsgSignData", "value": value}],
        "sequence": "0",
    });
    document.to_string()
}

#[cfg(test)]
mod tests {
    use super::{Error::*, *};

    /// Checks one of the tokens that Akash's SDK made, after `edit`, for deployment 1.
    fn check(name: &str, now: &str, edit: impl FnOnce(&str) -> String) -> Result<(), Error> {
        let file: serde_json::Value =
            serde_json::from_str(include_str!("../../tests/data/tokens.json")).unwrap();
        let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
        let bid = BidId {
            owner: text(&file["owner"]),
            dseq: 1,
            gseq: 1,
            oseq: 1,
            provider: text(&file["provider"]),
        };
        let token = Token::parse(&edit(&text(&file["tokens"][name])))?;
        token.covers(&bid, format!("{now}-01-01T00:00:00Z").parse().unwrap())?;
        token.verify(&data_encoding::HEXLOWER.decode(text(&file["public_key"]).as_bytes()).unwrap())
    }

    #[test]
    fn the_sdks_tokens_give_the_access_that_they_claim() {
        let allowed =
            ["full", "full_adr36", "status", "this_provider", "dseq_1"].map(|name| (name, Ok(())));
        let denied =
            ["logs", "other_provider", "dseq_1_gseq_2", "dseq_2"].map(|name| (name, Err(Denied)));
        for (name, expected) in
            allowed.into_iter().chain(denied).chain([("other_key", Err(Signature))])
        {
            assert_eq!(check(name, "2030", str::to_owned), expected, "{name}");
        }
        assert_eq!(
            ["2025", "2100"].map(|year| check("full", year, str::to_owned)),
            [Err(Untimely); 2]
        );
    }

    #[test]
    fn a_token_that_was_tampered_with_is_refused() {
        let with_algorithm = |algorithm: &'static str| {
            move |token: &str| {
                let header = json!({"alg": algorithm, "typ": "JWT"}).to_string();
                format!(
                    "{}.{}",
                    BASE64URL_NOPAD.encode(header.as_bytes()),
                    token.split_once('.').unwrap().1
                )
            }
        };
        assert_eq!(check("full", "2030", with_algorithm("ES256K")), Ok(()));
        assert_eq!(check("full", "2030", with_algorithm("ES256KADR36")), Err(Signature));
        assert_eq!(check("full", "2030", with_algorithm("none")), Err(Malformed));

        // Replacing `s` with the curve's order minus `s` gives a valid ECDSA signature, which
        // Cosmos rejects.
        let mirror = |token: &str| {
            let (content, signature) = token.rsplit_once('.').unwrap();
            let mut signature = BASE64URL_NOPAD.decode(signature.as_bytes()).unwrap();
            let mut carry = 1;
            for (byte, half) in signature[32..].iter_mut().zip(HALF_ORDER).rev() {
                let digit = 2 * i32::from(half) + carry - i32::from(*byte);
                (*byte, carry) = (digit.rem_euclid(256).try_into().unwrap(), digit.div_euclid(256));
            }
            format!("{content}.{}", BASE64URL_NOPAD.encode(&signature))
        };
        assert_eq!(check("full", "2030", mirror), Err(Signature));
        assert_eq!(check("full", "2030", |token| mirror(&mirror(token))), Ok(()));
    }
}
