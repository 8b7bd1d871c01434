//! The API's question to the chain, when a tenant has seen a bid before the follower has.
//!
//! Strangers can ask, so equal questions share one answer, answers are remembered briefly, and
//! calls to the node are throttled.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;

use super::{Error, Follower};
use crate::{
    akash::id::OrderId,
    chain::{self, Standing, Throttle},
    reason::Reason,
};

/// Short, since an order with no bid of ours may have one in the next block.
const MEMORY: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(8);

/// What became of our bid, or why that is not known.
pub type Found = Result<Standing, Reason>;
type Pending = Shared<BoxFuture<'static, (Found, Instant)>>;

pub struct Lookup {
    follower: Arc<Follower>,
    throttle: Arc<Throttle>,
    recent: Mutex<HashMap<OrderId, (Instant, Pending)>>,
}

impl Lookup {
    pub fn new(follower: Arc<Follower>) -> Self {
        Self { throttle: Arc::default(), follower, recent: Mutex::default() }
    }

    /// When this returns, a bid that should have a reservation has one.
    pub async fn find(&self, order: &OrderId) -> Found {
        let pending = {
            let mut recent = self.recent.lock();
            recent.retain(|_, (began, pending)| match pending.peek() {
                Some((_, ended)) => ended.elapsed() < MEMORY,
                None => began.elapsed() < DEADLINE + MEMORY,
            });
            match recent.get(order) {
                Some((_, pending)) => pending.clone(),
                None => {
                    let pending = self.start(order)?;
                    recent.insert(order.clone(), (Instant::now(), pending.clone()));
                    pending
                }
            }
        };
        pending.await.0
    }

    /// It runs as a task of its own, so that a caller who hangs up leaves no write half done.
    fn start(&self, order: &OrderId) -> Result<Pending, Reason> {
        let node = self.follower.node.throttled(&self.throttle).ok_or(Reason::RateLimited)?;
        let (follower, bid) = (self.follower.clone(), self.follower.bid(order));
        let task = tokio::spawn(async move {
            let progress = follower.cluster.claim.chain().unwrap_or_default();
            let settled = follower.settle(&node, &bid, progress.height.unwrap_or(0));
            let settled = tokio::time::timeout(DEADLINE, settled).await;
            match settled.unwrap_or(Err(chain::Error::Slow.into())) {
                // A node that is not well may simply not have got to the bid yet.
                Ok(Standing::Unknown) if progress.problem.is_some() => {
                    Err(Reason::ChainUnavailable)
                }
                Ok(standing) => Ok(standing),
                Err(Error::Cluster(_)) => Err(Reason::NotReady),
                Err(Error::Chain(_)) => {
                    follower.metrics.chain_errors.inc();
                    Err(Reason::ChainUnavailable)
                }
            }
        });
        Ok(task
            .map(|found| (found.unwrap_or(Err(Reason::NotReady)), Instant::now()))
            .boxed()
            .shared())
    }
}
