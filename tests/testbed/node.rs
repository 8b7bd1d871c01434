//! A stand-in Akash node. Each change to its market is one block. Its RPC is either a real
//! [`Comet`]'s, or its own, which has the faults of a public endpoint.

#[path = "../../src/chain/proto.rs"]
mod proto;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::post,
};
use prost::Message;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use self::proto::*;
use super::{Bid, Launch, Operator, Process, address, comet::Comet, serve, until, when};

/// In the node's URL, and never to be seen anywhere else.
pub const NODE_KEY: &str = "s3cret-api-key";
const GENESIS: u64 = 27_000_000;
/// The real default is 100.
const PAGE: usize = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ailment {
    #[default]
    None,
    Down,
    Silent,
    /// Two calls of three get 429.
    RateLimiting,
    CatchingUp,
    /// Queries get code 38, "not found".
    StatePruned,
    /// Every third call goes to a node that is three blocks behind.
    Balanced,
    /// Queries get one kind of nonsense after another.
    GarbledQueries,
    /// So does every call.
    Garbled,
    /// The market module has moved on to another version.
    Upgraded,
    /// A list takes 12 s, as that of a provider with a long history may.
    SlowLists,
    /// It gives the first bid, whichever is asked for.
    IgnoresBseq,
    /// It fails for the order with this dseq.
    Choking(u64),
}

#[derive(Clone, Default)]
struct Market {
    /// By id without a provider: state and number of random ports.
    orders: BTreeMap<Bid, (i32, usize)>,
    /// State and height.
    bids: BTreeMap<Bid, (i32, u64)>,
    leases: BTreeMap<Bid, (i32, u64)>,
}

#[derive(Default)]
pub(super) struct Chain {
    /// From [`GENESIS`]: the market after each block, and the block's events.
    blocks: Vec<(Arc<Market>, Vec<Value>)>,
    /// The replies to questions about an address, by path and address.
    directory: BTreeMap<(&'static str, String), Vec<u8>>,
    earliest: u64,
    /// The block that CometBFT is waiting for.
    pub awaited: u64,
    ailment: Ailment,
    served: usize,
    calls: Vec<String>,
}

pub struct Node {
    /// With credentials, a path, and `tcp` for `http`.
    pub url: String,
    port: u16,
    chain: Arc<Mutex<Chain>>,
    comet: Option<Comet>,
    _server: JoinSet<()>,
}

fn order_of(bid: &Bid) -> Bid {
    Bid { provider: String::new(), bseq: 0, ..bid.clone() }
}

fn event(name: &str, bid: &Bid) -> Value {
    let mut id = bid.id();
    id["bseq"] = json!(bid.bseq);
    id.as_object_mut().unwrap().retain(|_, value| value != "");
    json!({"type": format!("akash.market.v1.Event{name}"), "attributes": [{"key": "id", "value": id.to_string(), "index": true}]})
}

impl Launch {
    pub fn following(self, node: &Node) -> Self {
        self.args(&[
            "--node",
            &node.url,
            "--provider",
            &address("provider"),
            "--chain-poll",
            "100ms",
        ])
    }
}

impl Operator {
    /// Waits until all of the node's blocks have been acted on.
    pub async fn until_caught_up(&self, node: &Node) {
        let caught_up = |state: &Value| {
            state["chain"]["height"] == node.height() && state["chain"]["problem"].is_null()
        };
        self.until_state("it has caught up", caught_up).await;
    }
}

impl Node {
    pub async fn start() -> Self {
        let chain = Arc::new(Mutex::new(Chain {
            blocks: vec![Default::default()],
            earliest: GENESIS,
            ..Chain::default()
        }));
        let router =
            Router::new().route("/", post(answer)).route(&format!("/{NODE_KEY}"), post(answer));
        let (port, server) = serve(router.with_state(chain.clone())).await;
        Self {
            url: format!("tcp://user:{NODE_KEY}@127.0.0.1:{port}/{NODE_KEY}"),
            port,
            chain,
            comet: None,
            _server: server,
        }
    }

    /// Behind a real CometBFT. Of the ailments, only those of queries can be had.
    pub async fn real() -> Self {
        let node = Self::start().await;
        let comet = Comet::start(node.chain.clone(), GENESIS).await;
        let url = format!("tcp://user:{NODE_KEY}@127.0.0.1:{}", comet.port);
        let port = comet.port;
        let node = Self { url, port, comet: Some(comet), ..node };
        node.pass(1);
        node
    }

    pub fn process(&self) -> &Process {
        &self.comet.as_ref().unwrap().process
    }

    fn commit(&self) {
        self.comet.as_ref().inspect(|comet| comet.until_committed(&self.chain, self.height()));
    }

    pub fn plain_url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn block(&self, change: impl FnOnce(&mut Market, u64) -> Vec<Value>) {
        let mut chain = self.chain.lock().unwrap();
        let mut market = (*chain.blocks.last().unwrap().0).clone();
        let events = change(&mut market, GENESIS + chain.blocks.len() as u64);
        chain.blocks.push((Arc::new(market), events));
        drop(chain);
        self.commit();
    }

    pub fn height(&self) -> u64 {
        GENESIS + self.chain.lock().unwrap().blocks.len() as u64 - 1
    }

    /// Empty blocks. Each stands for 6 s.
    pub fn pass(&self, blocks: usize) {
        let mut chain = self.chain.lock().unwrap();
        let empty = (chain.blocks.last().unwrap().0.clone(), Vec::new());
        chain.blocks.extend(std::iter::repeat_n(empty, blocks));
        drop(chain);
        self.commit();
    }

    /// Makes a block, and forgets all before it.
    pub fn prune(&self) {
        let height = self.height() + 1;
        self.chain.lock().unwrap().earliest = height;
        self.pass(1);
    }

    /// The bid, and its order if that is new.
    pub fn bid(&self, bid: &Bid, ports: usize) {
        self.block(|market, height| {
            market.orders.entry(order_of(bid)).or_insert((order::OPEN, ports));
            market.bids.insert(bid.clone(), (proto::bid::OPEN, height));
            vec![event("OrderCreated", &order_of(bid)), event("BidCreated", bid)]
        });
    }

    /// As on the real chain, the other bids stay open, and no event speaks of them.
    pub fn lease(&self, bid: &Bid) {
        self.block(|market, height| {
            market.orders.get_mut(&order_of(bid)).unwrap().0 = order::ACTIVE;
            market.bids.get_mut(bid).unwrap().0 = proto::bid::ACTIVE;
            market.leases.insert(bid.clone(), (lease::ACTIVE, height));
            vec![event("LeaseCreated", bid)]
        });
    }

    pub fn reclaim(&self, bid: &Bid) {
        self.block(|market, _| {
            market.leases.get_mut(bid).unwrap().0 = lease::RECLAIMING;
            vec![event("LeaseReclaimStarted", bid)]
        });
    }

    pub fn close_bid(&self, bid: &Bid) {
        self.block(|market, _| {
            market.bids.get_mut(bid).unwrap().0 = proto::bid::CLOSED;
            vec![event("BidClosed", bid)]
        });
    }

    pub fn close_order(&self, bid: &Bid) {
        self.block(|market, _| {
            market.orders.get_mut(&order_of(bid)).unwrap().0 = order::CLOSED;
            vec![event("OrderClosed", &order_of(bid))]
        });
    }

    pub fn close_lease(&self, bid: &Bid) {
        self.block(|market, _| {
            market.orders.get_mut(&order_of(bid)).unwrap().0 = order::CLOSED;
            market.leases.get_mut(bid).unwrap().0 = lease::CLOSED;
            vec![event("LeaseClosed", bid)]
        });
    }

    /// The provider `address(name)`, with both attributes if it has a port API.
    pub fn register(&self, name: &str, api: Option<&str>) {
        let both = api.map(|url| [("port-reservations", url), ("port-promises", "true")]);
        self.register_with(name, &Vec::from_iter(both.into_iter().flatten()));
    }

    pub fn register_with(&self, name: &str, attributes: &[(&str, &str)]) {
        let attribute =
            |&(key, value): &(&str, &str)| Attribute { key: key.into(), value: value.into() };
        let provider = Some(ProviderRecord {
            owner: address(name),
            host_uri: format!("https://{name}.example.com:8443"),
            attributes: attributes.iter().map(attribute).collect(),
        });
        let reply = ProviderReply { provider }.encode_to_vec();
        self.chain.lock().unwrap().directory.insert((PROVIDER, address(name)), reply);
    }

    pub fn open_account(&self, owner: &str, key_hex: &str) {
        let any = |type_url: &str, value| Some(Any { type_url: type_url.into(), value });
        let key = FirstField { bytes: data_encoding::HEXLOWER.decode(key_hex.as_bytes()).unwrap() };
        let account = Account {
            address: owner.into(),
            key: any("/cosmos.crypto.secp256k1.PubKey", key.encode_to_vec()),
        };
        let reply = AccountReply {
            account: any("/cosmos.auth.v1beta1.BaseAccount", account.encode_to_vec()),
        };
        self.chain.lock().unwrap().directory.insert((ACCOUNT, owner.into()), reply.encode_to_vec());
    }

    pub fn suffer(&self, ailment: Ailment) {
        self.chain.lock().unwrap().ailment = ailment;
    }

    /// The methods called since this was last asked, with a query's name in place of `abci_query`.
    pub fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.chain.lock().unwrap().calls)
    }

    /// Waits for `count` more calls.
    pub async fn until_called(&self, count: usize) {
        let served = || self.chain.lock().unwrap().served;
        let goal = served() + count;
        until("the node is called", || async { when(served(), |served| *served >= goal) }).await;
    }
}

async fn answer(State(chain): State<Arc<Mutex<Chain>>>, Json(request): Json<Value>) -> Response {
    let reply = chain.lock().unwrap().answer(&request);
    match reply {
        Some(reply) => reply,
        None => std::future::pending().await,
    }
}

impl Chain {
    /// Its events, and the first block to keep.
    pub fn block_at(&self, height: u64) -> Option<(Vec<Value>, u64)> {
        Some((self.blocks.get((height - GENESIS) as usize)?.1.clone(), self.earliest))
    }

    /// The result of a query that CometBFT has passed on, and how long it takes.
    pub fn relayed(&mut self, params: &Value, tip: u64) -> (Value, Duration) {
        let name = params["path"].as_str().unwrap().rsplit('/').next().unwrap();
        self.calls.push(name.to_owned());
        self.served += 1;
        let is_slow = self.ailment == Ailment::SlowLists && name.ends_with('s');
        (self.abci_query(params, tip), Duration::from_secs(if is_slow { 12 } else { 0 }))
    }

    fn abci_query(&self, params: &Value, tip: u64) -> Value {
        let data =
            data_encoding::HEXLOWER_PERMISSIVE.decode(params["data"].as_str().unwrap().as_bytes());
        query_result(self.query(params["path"].as_str().unwrap(), &data.unwrap(), tip), tip)
    }

    fn answer(&mut self, request: &Value) -> Option<Response> {
        let method = request["method"].as_str().unwrap();
        let params = &request["params"];
        let path = params["path"].as_str().unwrap_or(method);
        self.calls.push(path.rsplit('/').next().unwrap().to_owned());
        self.served += 1;
        let lag =
            if self.ailment == Ailment::Balanced && self.served.is_multiple_of(3) { 3 } else { 0 };
        let tip = GENESIS + (self.blocks.len() - 1).saturating_sub(lag) as u64;
        let garbled = self.ailment == Ailment::Garbled
            || (self.ailment == Ailment::GarbledQueries && method == "abci_query");

        let result = match (self.ailment, method) {
            (Ailment::Silent, _) => return None,
            (Ailment::Down, _) => {
                return Some(
                    (StatusCode::BAD_GATEWAY, format!("no upstream for /{NODE_KEY}"))
                        .into_response(),
                );
            }
            (Ailment::RateLimiting, _) if self.served % 12 < 8 => {
                return Some(StatusCode::TOO_MANY_REQUESTS.into_response());
            }
            _ if garbled => return Some(garbage(self.served, tip)),
            (_, "status") => Ok(json!({"sync_info": {
                "latest_block_height": tip.to_string(),
                "latest_block_time": jiff::Timestamp::now(),
                "earliest_block_height": self.earliest.to_string(),
                "catching_up": self.ailment == Ailment::CatchingUp,
            }})),
            (_, "block_results") => {
                self.block_results(params["height"].as_str().unwrap().parse().unwrap(), tip)
            }
            (_, "abci_query") => Ok(self.abci_query(params, tip)),
            _ => Err("no such method".to_owned()),
        };
        Some(Json(match result {
            Ok(result) => json!({"jsonrpc": "2.0", "id": request["id"], "result": result}),
            Err(data) => json!({"jsonrpc": "2.0", "id": request["id"], "error": {"code": -32603, "message": "Internal error", "data": data}}),
        }).into_response())
    }

    fn block_results(&self, height: u64, tip: u64) -> Result<Value, String> {
        if height > tip {
            return Err(format!(
                "height {height} must be less than or equal to the current blockchain height {tip}"
            ));
        }
        if height < self.earliest {
            return Err(format!(
                "height {height} is not available, lowest height is {}",
                self.earliest
            ));
        }
        let events = &self.blocks[(height - GENESIS) as usize].1;
        let transactions = (!events.is_empty()).then(|| json!([{"code": 0, "events": events}]));
        Ok(
            json!({"height": height.to_string(), "txs_results": transactions, "finalize_block_events": null}),
        )
    }

    /// The reply, or an error code of the SDK's.
    fn query(&self, path: &str, data: &[u8], tip: u64) -> Result<Vec<u8>, u32> {
        let market = &self.blocks[(tip - GENESIS) as usize].0;
        let asked = || {
            let Id { owner, dseq, gseq, oseq, provider, bseq } =
                GetRequest::decode(data).unwrap().id.unwrap();
            let bseq = if self.ailment == Ailment::IgnoresBseq { 0 } else { bseq };
            Bid { owner, dseq, gseq, oseq, provider, bseq }
        };
        let get = |deals: &BTreeMap<Bid, (i32, u64)>| {
            deals.get_key_value(&asked()).map(|found| deal(found).encode_to_vec()).ok_or(22)
        };
        match (self.ailment, path.strip_prefix(MARKET)) {
            (Ailment::StatePruned, _) => Err(38),
            (Ailment::Upgraded, _) => Err(6),
            (Ailment::Choking(dseq), Some("Order")) if asked().dseq == dseq => Err(1),
            (_, Some("Order")) if bech32::decode(&asked().owner).is_err() => Err(18),
            (_, Some("Order")) => market
                .orders
                .get(&asked())
                .map(|&(state, ports)| order_reply(&asked(), state, ports))
                .ok_or(22),
            (_, Some("Bid")) => get(&market.bids),
            (_, Some("Lease")) => get(&market.leases),
            (_, Some("Bids")) => self.list(&market.bids, data),
            (_, Some("Leases")) => self.list(&market.leases, data),
            _ if path == PROVIDERS => Ok(self.providers(data)),
            _ => {
                let path =
                    [PROVIDER, ACCOUNT].into_iter().find(|known| *known == path).ok_or(6_u32)?;
                self.directory
                    .get(&(path, AddressRequest::decode(data).unwrap().address))
                    .cloned()
                    .ok_or(22)
            }
        }
    }

    fn providers(&self, data: &[u8]) -> Vec<u8> {
        let key = ProvidersRequest::decode(data).unwrap().page.unwrap_or_default().key;
        let all = self
            .directory
            .iter()
            .filter(|((path, owner), _)| *path == PROVIDER && owner.as_bytes() >= &key[..]);
        let mut rest =
            all.filter_map(|(_, reply)| ProviderReply::decode(&**reply).unwrap().provider);
        let providers = rest.by_ref().take(PAGE).collect();
        let next_key = rest.next().map(|next| next.owner.into_bytes()).unwrap_or_default();
        ProvidersReply { providers, page: Some(PageReply { next_key, total: 0 }) }.encode_to_vec()
    }

    fn list(&self, deals: &BTreeMap<Bid, (i32, u64)>, data: &[u8]) -> Result<Vec<u8>, u32> {
        let request = ListRequest::decode(data).unwrap();
        let filters = request.filters.unwrap();
        let key = request.page.unwrap_or_default().key;
        let state = match filters.state.as_str() {
            "open" => proto::bid::OPEN,
            "active" => lease::ACTIVE,
            "reclaiming" => lease::RECLAIMING,
            _ => return Err(18),
        };
        let matches = |(bid, (actual, _)): &(&Bid, &(i32, u64))| {
            let by_provider = filters.provider.is_empty() || bid.provider == filters.provider;
            let by_deployment = filters.owner.is_empty()
                || (&bid.owner, bid.dseq) == (&filters.owner, filters.dseq);
            by_provider && by_deployment && *actual == state
        };
        let start = key.try_into().map_or(0, usize::from_be_bytes);
        let mut rest = deals.iter().filter(matches).skip(start).map(deal);
        let deals: Vec<_> = rest.by_ref().take(PAGE).collect();
        let next_key =
            rest.next().map(|_| (start + PAGE).to_be_bytes().to_vec()).unwrap_or_default();
        Ok(ListReply { page: Some(PageReply { next_key, total: deals.len() as u64 }), deals }
            .encode_to_vec())
    }
}

fn id(bid: &Bid) -> Option<Id> {
    let Bid { owner, dseq, gseq, oseq, provider, bseq } = bid.clone();
    Some(Id { owner, dseq, gseq, oseq, provider, bseq })
}

fn deal((bid, &(state, height)): (&Bid, &(i32, u64))) -> DealReply {
    let amount = if bid.provider == address("provider") {
        "2500000000000000000"
    } else {
        "1750000000000000000"
    };
    let price = Some(Price { denom: "uact".into(), amount: amount.into() });
    DealReply {
        deal: Some(Deal { id: id(bid), state, price, created_at: height.try_into().unwrap() }),
    }
}

/// With three replicas, and an endpoint of each other kind.
fn order_reply(order: &Bid, state: i32, ports: usize) -> Vec<u8> {
    let kinds = [0, 2].into_iter().chain(std::iter::repeat_n(RANDOM_PORT, ports));
    let resources = Some(Resources { endpoints: kinds.map(|kind| Endpoint { kind }).collect() });
    let spec = Some(GroupSpec { units: vec![ResourceUnit { resources, count: 3 }] });
    OrderReply { order: Some(Order { id: id(order), state, spec }) }.encode_to_vec()
}

fn query_result(reply: Result<Vec<u8>, u32>, height: u64) -> Value {
    let (code, codespace) = reply.as_ref().map_or_else(|code| (*code, "sdk"), |_| (0, ""));
    let value = reply.ok().map(|bytes| data_encoding::BASE64.encode(&bytes));
    json!({"response": {"code": code, "codespace": codespace, "log": "", "value": value, "height": height.to_string()}})
}

fn garbage(turn: usize, tip: u64) -> Response {
    let result = match turn % 7 {
        0 => return "<html>Just a moment…</html>".into_response(),
        1 => Value::Null,
        2 => query_result(Ok(Vec::new()), tip),
        3 => query_result(Ok(vec![0xff; 9]), tip),
        4 => query_result(Ok(order_reply(&order_of(&Bid::new(u64::MAX)), order::CLOSED, 1)), tip),
        5 => json!({"response": {"code": 22, "codespace": "other", "height": tip.to_string()}}),
        _ => json!({"sync_info": {
            "latest_block_height": u64::MAX.to_string(),
            "latest_block_time": "9999-01-01T00:00:00Z",
            "earliest_block_height": "0",
            "catching_up": false,
        }}),
    };
    Json(json!({"jsonrpc": "2.0", "id": 1, "result": result})).into_response()
}
