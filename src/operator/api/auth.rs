//! With `--api-auth owner`, only an order's owner may read its ports.

use std::collections::BTreeSet;

use axum::http::{HeaderMap, StatusCode, header};
use jiff::Timestamp;

use super::refusal::Refusal;
use crate::{
    akash::{
        id::{self, OrderId},
        token::{Error, Token},
    },
    contract::reason::Reason,
    operator::chain_sync::lookup::Lookup,
};

/// Checks the token's claims before its signature, because the signature may need a call to the
/// node.
pub async fn require_owner(
    headers: &HeaderMap,
    order: &OrderId,
    lookup: &Lookup,
) -> Result<(), Refusal> {
    let token = bearer_token(headers)?;
    token.covers(&order.bid_by(lookup.provider()), Timestamp::now()).map_err(refuse)?;
    verify(&token, order, lookup).await
}

/// Returns the `orders` that the token covers. The token is verified without regard to `orders`, so
/// a refusal tells a forger nothing about them.
pub async fn owners_orders(
    headers: &HeaderMap,
    dseq: u64,
    mut orders: BTreeSet<OrderId>,
    lookup: &Lookup,
) -> Result<BTreeSet<OrderId>, Refusal> {
    let token = bearer_token(headers)?;
    let now = Timestamp::now();
    token.is_timely(now).map_err(refuse)?;
    let owner = id::address(token.issuer()).map_err(|_| refuse(Error::Malformed))?;
    verify(&token, &OrderId { owner, dseq, gseq: 1, oseq: 1 }, lookup).await?;
    orders.retain(|order| token.covers(&order.bid_by(lookup.provider()), now).is_ok());
    Ok(orders)
}

fn unauthorized(message: &str) -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, Reason::Unauthorized, message)
}

fn refuse(error: Error) -> Refusal {
    match error {
        Error::Denied => Refusal::new(StatusCode::FORBIDDEN, Reason::Forbidden, error.to_string()),
        _ => unauthorized(&error.to_string()),
    }
}

fn bearer_token(headers: &HeaderMap) -> Result<Token, Refusal> {
    let credentials =
        headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    else {
        return Err(unauthorized(
            "This provider shows ports only to the owner: send its token as Authorization: Bearer.",
        ));
    };
    Token::parse(token.trim()).map_err(refuse)
}

/// Verifies the token's signature with the key of the order's owner. The caller has checked that
/// the owner is the token's issuer.
async fn verify(token: &Token, order: &OrderId, lookup: &Lookup) -> Result<(), Refusal> {
    let key = lookup.owners_key(order).await.map_err(Refusal::of_chain)?;
    let key =
        key.ok_or_else(|| unauthorized("The chain has no secp256k1 key for the token's issuer."))?;
    token.verify(&key).map_err(refuse)
}
