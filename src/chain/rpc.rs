//! CometBFT's JSON-RPC: the only interface to the chain that every provider has.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use jiff::Timestamp;
use reqwest::Url;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{Error, Throttle, Tip};
use crate::{
    akash::{
        id::{OrderId, decimal, looks_like_address},
        market::{Event, EventKind, Height},
    },
    download::read_at_most,
};

/// CometBFT itself hangs up after 11 s.
const TIMEOUT: Duration = Duration::from_secs(10);
/// This can be large because only one block or list is read at a time. Other calls get the smaller
/// limit, because the API's callers can have many of them in flight.
pub(super) const MAX_LARGE_REPLY: usize = 32 << 20;
pub(super) const MAX_REPLY: usize = 1 << 20;

#[derive(Clone)]
pub struct Node {
    client: reqwest::Client,
    url: Url,
    throttle: Option<Arc<Throttle>>,
}

/// Without the URL's user, path and query, any of which can be a credential.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url.origin().ascii_serialization())
    }
}

#[derive(Deserialize)]
struct Envelope<T> {
    result: Option<T>,
    error: Option<RpcError>,
}

#[derive(Deserialize)]
struct RpcError {
    #[serde(default)]
    data: Value,
}

#[derive(Deserialize)]
struct Status {
    sync_info: SyncInfo,
}

#[derive(Deserialize)]
struct SyncInfo {
    #[serde(with = "decimal")]
    latest_block_height: Height,
    latest_block_time: Timestamp,
    #[serde(with = "decimal")]
    earliest_block_height: Height,
    catching_up: bool,
}

#[derive(Deserialize)]
pub(super) struct BlockResults {
    #[serde(with = "decimal")]
    height: Height,
    txs_results: Option<Vec<Transaction>>,
    finalize_block_events: Option<Vec<WireEvent>>,
}

#[derive(Deserialize)]
struct Transaction {
    #[serde(default)]
    code: u32,
    events: Option<Vec<WireEvent>>,
}

#[derive(Deserialize)]
struct WireEvent {
    #[serde(default, rename = "type")]
    kind: String,
    attributes: Option<Vec<Attribute>>,
}

#[derive(Deserialize)]
struct Attribute {
    key: Option<String>,
    value: Option<String>,
}

#[derive(Deserialize)]
struct EventId {
    owner: String,
    #[serde(with = "decimal")]
    dseq: u64,
    gseq: u32,
    oseq: u32,
    provider: Option<String>,
    #[serde(default)]
    bseq: u32,
}

#[derive(Deserialize)]
struct Query {
    response: QueryResponse,
}

#[derive(Deserialize)]
struct QueryResponse {
    #[serde(default)]
    code: u32,
    #[serde(default)]
    codespace: String,
    value: Option<String>,
    #[serde(with = "decimal")]
    height: Height,
}

impl Node {
    /// The URL may have a path and credentials, and `tcp://` means http.
    pub fn new(url: &str) -> anyhow::Result<Self> {
        let hint = "--node is not a node's RPC URL, such as http://akash-node-1:26657";
        let url = url.trim();
        let url = url
            .strip_prefix("tcp://")
            .map_or_else(|| url.to_owned(), |rest| format!("http://{rest}"));
        let url = Url::parse(&url).context(hint)?;
        ensure!(matches!(url.scheme(), "http" | "https"), hint);
        let client = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        Ok(Self {
            client: client.build().context("cannot set up an HTTP client")?,
            url,
            throttle: None,
        })
    }

    /// A handle for serving one API request, or `None` if `throttle` has no token left. The
    /// request's later calls wait for their tokens, so that it does not fail halfway.
    pub fn throttled(&self, throttle: &Arc<Throttle>) -> Option<Self> {
        throttle
            .take(Instant::now(), false)
            .map(|_| Self { throttle: Some(throttle.clone()), ..self.clone() })
    }

    pub(super) async fn wait_for_token(&self) {
        if let Some(delay) =
            self.throttle.as_ref().and_then(|throttle| throttle.take(Instant::now(), true))
        {
            tokio::time::sleep(delay).await;
        }
    }

    pub async fn tip(&self) -> Result<Tip, Error> {
        let Status { sync_info: info } = self.call("status", json!({}), MAX_REPLY).await?;
        if info.catching_up {
            return Err(Error::CatchingUp);
        }
        Ok(Tip {
            height: info.latest_block_height,
            time: info.latest_block_time,
            earliest: info.earliest_block_height,
        })
    }

    /// Retries at once if the node is behind. A round-robin load balancer could otherwise send the
    /// same call of every round to the lagging node.
    async fn past_laggards<T, F>(&self, ask: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        for _ in 0..2 {
            match ask().await {
                Err(Error::Behind) => self.wait_for_token().await,
                answer => return answer,
            }
        }
        ask().await
    }

    pub async fn events(&self, height: Height) -> Result<Vec<Event>, Error> {
        let ask =
            || self.call("block_results", json!({"height": height.to_string()}), MAX_LARGE_REPLY);
        let results = self.past_laggards(ask).await?;
        events(results, height).ok_or(Error::Garbage("block_results"))
    }

    /// The reply and its height, which is at least `floor`. No reply means no such record.
    pub(super) async fn query<T: prost::Message + Default>(
        &self,
        path: String,
        request: &impl prost::Message,
        floor: Height,
        limit: usize,
    ) -> Result<(Option<T>, Height), Error> {
        let data = data_encoding::HEXLOWER.encode(&request.encode_to_vec());
        self.past_laggards(|| self.query_once(&path, &data, floor, limit)).await
    }

    async fn query_once<T: prost::Message + Default>(
        &self,
        path: &str,
        data: &str,
        floor: Height,
        limit: usize,
    ) -> Result<(Option<T>, Height), Error> {
        let params = json!({"path": path, "data": data, "height": "0", "prove": false});
        let Query { response } = self.call("abci_query", params, limit).await?;
        let decode = || {
            T::decode(
                &*data_encoding::BASE64
                    .decode(response.value.as_deref().unwrap_or_default().as_bytes())
                    .ok()?,
            )
            .ok()
        };
        let reply = match (response.codespace.as_str(), response.code) {
            (_, 0) => Some(decode().ok_or(Error::Garbage("abci_query"))?),
            ("sdk", 22) => None,
            // The SDK calls this code "not found", but it does not mean that the record is missing.
            ("sdk", 38) => return Err(Error::Pruned),
            ("sdk", 26) => return Err(Error::Behind),
            ("sdk", 18) => return Err(Error::InvalidArgument(path.to_owned())),
            ("sdk", 6) => return Err(Error::UnknownApi(path.to_owned())),
            _ => return Err(Error::Refused("abci_query")),
        };
        if response.height < floor { Err(Error::Behind) } else { Ok((reply, response.height)) }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
        limit: usize,
    ) -> Result<T, Error> {
        let failed = |error: reqwest::Error| {
            if error.is_timeout() { Error::Slow } else { Error::Unreachable }
        };
        let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let response = self
            .client
            .post(self.url.clone())
            .timeout(TIMEOUT)
            .json(&body)
            .send()
            .await
            .map_err(failed)?;
        let status = response.status();
        let body = read_at_most(response, limit).await.map_err(failed)?.unwrap_or_default();
        match serde_json::from_slice(&body) {
            Ok(Envelope { result: Some(result), error: None }) if status.is_success() => Ok(result),
            Ok(Envelope { error: Some(error), .. }) if status.as_u16() != 429 => {
                Err(match error.data.as_str() {
                    Some(text) if text.contains("lowest height is") => Error::Pruned,
                    Some(text) if text.contains("must be less than or equal to") => Error::Behind,
                    Some(text) if text.contains("could not find results") => Error::NoResults,
                    _ => Error::Refused(method),
                })
            }
            _ if status.is_success() => Err(Error::Garbage(method)),
            _ => Err(Error::Http(status.as_u16())),
        }
    }
}

/// `None` if the results belong to another block, or a market event cannot be read.
pub(super) fn events(results: BlockResults, height: Height) -> Option<Vec<Event>> {
    let succeeded =
        results.txs_results.into_iter().flatten().filter(|transaction| transaction.code == 0);
    let all = succeeded
        .flat_map(|transaction| transaction.events)
        .chain(results.finalize_block_events)
        .flatten();
    let mut events = Vec::new();
    for event in all.filter(|event| event.kind.starts_with("akash.market.")) {
        let kind = match event.kind.rsplit('.').next()? {
            "EventBidCreated" => EventKind::Bid,
            "EventLeaseCreated" => EventKind::Lease,
            "EventOrderClosed" | "EventBidClosed" | "EventLeaseClosed" => EventKind::Close,
            _ => continue,
        };
        let id = event
            .attributes?
            .into_iter()
            .find(|attribute| attribute.key.as_deref() == Some("id"))?;
        let EventId { owner, dseq, gseq, oseq, provider, bseq } =
            serde_json::from_str(&id.value?).ok()?;
        // The chain also accepts upper-case addresses, but a reservation cannot name one.
        if looks_like_address(&owner) {
            events.push(Event { order: OrderId { owner, dseq, gseq, oseq }, provider, bseq, kind });
        }
    }
    (results.height == height).then_some(events)
}
