//! With `--api-auth owner`, only an order's owner may read its ports.

use axum::http::{HeaderMap, StatusCode, header};
use jiff::Timestamp;

use super::refusal::Refusal;
use crate::{
    akash::{
        id::OrderId,
        token::{Error, Token},
    },
    contract::reason::Reason,
    operator::chain_sync::lookup::Lookup,
};

/// All that costs no call to the node is checked first.
pub async fn require_owner(
    headers: &HeaderMap,
    order: &OrderId,
    lookup: &Lookup,
) -> Result<(), Refusal> {
    let unauthorized =
        |message: &str| Refusal::new(StatusCode::UNAUTHORIZED, Reason::Unauthorized, message);
    let refuse = |error: Error| match error {
        Error::Denied => Refusal::new(StatusCode::FORBIDDEN, Reason::Forbidden, error.to_string()),
        _ => unauthorized(&error.to_string()),
    };
    let credentials =
        headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    else {
        return Err(unauthorized(
            "This provider shows ports only to the owner: send its token as Authorization: Bearer.",
        ));
    };
    let token = Token::parse(token.trim()).map_err(refuse)?;
    token.covers(&order.bid_by(lookup.provider()), Timestamp::now()).map_err(refuse)?;
    let key = lookup.owners_key(order).await.map_err(Refusal::of_chain)?;
    token
        .verify(&key.ok_or_else(|| {
            unauthorized("The chain has no secp256k1 key for the token's issuer.")
        })?)
        .map_err(refuse)
}
