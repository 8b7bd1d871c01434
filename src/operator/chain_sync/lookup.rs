//! The API's queries to the chain: for a bid that a tenant asks about before the leader has seen
//! the bid, and for the public key of a token's issuer.
//!
//! Anyone can call the API, so identical queries share one answer, answers are cached briefly, and
//! calls to the node are throttled.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::{ChainSync, Error};
use crate::{
    akash::{id::OrderId, market::Standing},
    chain::{self, Node, Throttle},
    contract::reason::Reason,
    model::progress::Progress,
};

/// How long an answer is cached. Short, because an order with no bid of ours may have one in the
/// next block.
const MEMORY: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(8);
const MAX_KEYS: usize = 4096;

/// For each question: when it was asked, and a shared future of its answer and the time of that
/// answer.
type Recent<K, V> =
    Mutex<HashMap<K, (Instant, Shared<BoxFuture<'static, (Result<V, Reason>, Instant)>>)>>;

pub struct Lookup {
    chain_sync: Arc<ChainSync>,
    throttle: Arc<Throttle>,
    /// A separate throttle for the keys of owners who have a reservation, so that forged tokens for
    /// other addresses cannot lock those owners out.
    tenants_throttle: Arc<Throttle>,
    orders: Recent<OrderId, Standing>,
    accounts: Recent<String, Option<Vec<u8>>>,
    /// Public keys by address. They need no expiry, because an address's key never changes.
    keys: Mutex<HashMap<String, Vec<u8>>>,
}

impl Lookup {
    pub fn new(chain_sync: Arc<ChainSync>) -> Self {
        let (throttle, tenants_throttle, orders, accounts, keys) = Default::default();
        Self { chain_sync, throttle, tenants_throttle, orders, accounts, keys }
    }

    pub fn provider(&self) -> &str {
        &self.chain_sync.provider
    }

    /// Looks up our bid on `order`. If this returns `Ok` and the bid needs a reservation, the
    /// reservation exists.
    pub async fn find(&self, order: &OrderId) -> Result<Standing, Reason> {
        let progress = self.chain_sync.cluster.leadership.chain().unwrap_or_default();
        let chain_sync = self.chain_sync.clone();
        let bid = self.chain_sync.bid(order);
        let floor = progress.height.unwrap_or(0);
        let is_stuck = progress.lag(Timestamp::now()) > Progress::MAX_LAG;
        match self
            .ask(&self.throttle, &self.orders, order, |node| async move {
                chain_sync.sync_bid(&node, &bid, 0, floor).await
            })
            .await?
        {
            // If the node is failing or lagging, it may simply not have seen the bid yet.
            Standing::Unknown if progress.problem.is_some() || is_stuck => {
                Err(Reason::ChainUnavailable)
            }
            standing => Ok(standing),
        }
    }

    pub async fn owners_key(&self, order: &OrderId) -> Result<Option<Vec<u8>>, Reason> {
        let address = &order.owner;
        if let Some(key) = self.keys.lock().get(address) {
            return Ok(Some(key.clone()));
        }
        let is_tenant = self.chain_sync.cluster.world().order(order).is_some();
        let owner = address.clone();
        let throttle = if is_tenant { &self.tenants_throttle } else { &self.throttle };
        let key = self
            .ask(throttle, &self.accounts, address, |node| async move {
                Ok(node.public_key(&owner).await?)
            })
            .await?;
        let mut keys = self.keys.lock();
        if keys.len() >= MAX_KEYS {
            keys.clear();
        }
        keys.extend(key.clone().map(|key| (address.clone(), key)));
        Ok(key)
    }

    /// Runs each query in its own task, so that a caller who disconnects does not cancel the write
    /// of a reservation.
    async fn ask<K, V, F>(
        &self,
        throttle: &Arc<Throttle>,
        recent: &Recent<K, V>,
        key: &K,
        question: impl FnOnce(Node) -> F,
    ) -> Result<V, Reason>
    where
        K: Clone + Eq + Hash,
        V: Clone + Send + Sync + 'static,
        F: Future<Output = Result<V, Error>> + Send + 'static,
    {
        let pending = {
            let mut recent = recent.lock();
            recent.retain(|_, (began, pending)| match pending.peek() {
                Some((_, ended)) => ended.elapsed() < MEMORY,
                None => began.elapsed() < DEADLINE + MEMORY,
            });
            if let Some((_, pending)) = recent.get(key) {
                pending.clone()
            } else {
                let asked =
                    question(self.chain_sync.node.throttled(throttle).ok_or(Reason::RateLimited)?);
                let pending = in_time(asked, self.chain_sync.clone()).boxed().shared();
                tokio::spawn(pending.clone());
                recent.insert(key.clone(), (Instant::now(), pending.clone()));
                pending
            }
        };
        pending.await.0
    }
}

async fn in_time<V>(
    asked: impl Future<Output = Result<V, Error>>,
    chain_sync: Arc<ChainSync>,
) -> (Result<V, Reason>, Instant) {
    let answer =
        tokio::time::timeout(DEADLINE, asked).await.unwrap_or(Err(chain::Error::Slow.into()));
    let answer = answer.map_err(|error| match error {
        Error::Cluster(_) => Reason::NotReady,
        Error::Chain(_) => {
            chain_sync.metrics.chain_errors.inc();
            Reason::ChainUnavailable
        }
    });
    (answer, Instant::now())
}
