//! The list of providers that run the operator. The page queries them from the visitor's browser,
//! and the operator itself never calls them.
//!
//! All requests share one list, so visitors cannot add to the calls that go to the node.

use std::time::{Duration, Instant};

use axum::body::Bytes;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use reqwest::Url;
use serde_json::{Value, json};

use crate::{
    chain::{Node, Provider},
    client::reach::is_public,
    contract::proposal::{URL_ATTRIBUTE, is_host},
};

const LIFETIME: Duration = Duration::from_hours(1);
const RETRY_PAUSE: Duration = Duration::from_mins(1);
const TIMEOUT: Duration = Duration::from_secs(30);
/// Limited, because a visitor's browser calls every provider listed. The whole chain has about a
/// hundred active providers.
const MOST_PROVIDERS: usize = 300;
const LONGEST_URL: usize = 300;
/// Hosts under these top-level domains are left out, because they lead into the visitor's own
/// network.
const PRIVATE_DOMAINS: [&str; 8] =
    ["localhost", "local", "localdomain", "internal", "lan", "home", "corp", "arpa"];

/// The response body and its expiry. The body is `None` if the node has never given a list.
type Listing = Shared<BoxFuture<'static, (Option<Bytes>, Instant)>>;

pub struct Directory {
    node: Node,
    listing: Mutex<Option<Listing>>,
}

impl Directory {
    pub fn new(node: Node) -> Self {
        Self { node, listing: Mutex::default() }
    }

    /// The providers, as JSON. If the node fails, the last list is used.
    pub async fn providers(&self) -> Option<Bytes> {
        let listing = {
            let mut listing = self.listing.lock();
            let is_expired =
                |old: &mut Listing| old.peek().is_some_and(|(_, until)| *until < Instant::now());
            let last = listing.take_if(is_expired).and_then(|old| old.peek()?.0.clone());
            let begin = || {
                let new = list(self.node.clone(), last).boxed().shared();
                // Spawned, so that the query finishes even if this visitor hangs up.
                tokio::spawn(new.clone());
                new
            };
            listing.get_or_insert_with(begin).clone()
        };
        listing.await.0
    }
}

async fn list(node: Node, last: Option<Bytes>) -> (Option<Bytes>, Instant) {
    let asked = node.providers(|provider| describe(provider).is_some());
    let Ok(Ok(found)) = tokio::time::timeout(TIMEOUT, asked).await else {
        tracing::warn!("cannot list the chain's providers, so the page may compare with none");
        return (last, Instant::now() + RETRY_PAUSE);
    };
    let providers = Value::from_iter(found.iter().filter_map(describe).take(MOST_PROVIDERS));
    (Some(json!({"providers": providers}).to_string().into()), Instant::now() + LIFETIME)
}

/// `name` is the host of the provider's own API, because Akash Console lists providers by that
/// host.
fn describe(provider: &Provider) -> Option<Value> {
    let api = public_url(provider.attributes.get(URL_ATTRIBUTE)?)?;
    Some(json!({"provider": provider.address, "name": provider.host(), "api": api}))
}

/// The URL without its trailing slash. `None` unless it is an https URL of a public host, with no
/// credentials, query or fragment.
fn public_url(text: &str) -> Option<String> {
    let url = Url::parse(text).ok().filter(|_| text.len() <= LONGEST_URL)?;
    let host = url.host_str()?.trim_matches(['[', ']']);
    let is_public_name = || {
        let domain = host.rsplit_once('.').map(|(_, domain)| domain);
        is_host(host) && domain.is_some_and(|domain| !PRIVATE_DOMAINS.contains(&domain))
    };
    let is_plain = url.username().is_empty()
        && url.password().is_none()
        && url.query().is_none()
        && url.fragment().is_none();
    let is_fit = url.scheme() == "https"
        && is_plain
        && host.parse().map_or_else(|_| is_public_name(), is_public);
    is_fit.then(|| url.as_str().trim_end_matches('/').to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nothing is dialled: these are only parsed.
    #[test]
    fn only_plain_https_urls_of_public_hosts_are_listed() {
        for (text, expected) in [
            ("https://Ports.Example.com/", "https://ports.example.com"),
            ("https://example.com:8443/ports/", "https://example.com:8443/ports"),
            ("https://93.184.215.14", "https://93.184.215.14"),
        ] {
            assert_eq!(public_url(text).as_deref(), Some(expected));
        }
        let unfit = "http://example.com javascript:alert(1) https://localhost https://a.localhost \
                     https://localhost. https://router https://nas.local https://127.1 https://10.0.0.1 \
                     https://[::1] https://me:pw@example.com https://example.com/?a https://example.com/#a";
        for text in unfit.split(' ') {
            assert_eq!(public_url(text), None, "{text}");
        }
    }
}
