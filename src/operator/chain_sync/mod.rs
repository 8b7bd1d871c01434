//! Makes reservations follow the chain.
//!
//! The chain's events only say which bids to look up. Every write is based on a fresh
//! [`Node::standing`], so replaying an event is harmless, and a failing node causes no release of
//! ports.

mod agenda;
mod blocks;
pub mod lookup;

use std::{sync::Arc, time::Duration};

use jiff::SignedDuration;

use super::metrics::Metrics;
use crate::{
    akash::{
        id::{BidId, OrderId},
        market::{Height, Standing},
    },
    chain::{self, Node},
    cluster::{Cluster, error},
    contract::resource::Spec,
    rules::bid_outcome::{Effect, effect},
};

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Chain(#[from] chain::Error),
    #[error("cannot write a reservation: {0}")]
    Cluster(#[from] error::Error),
}

pub struct ChainSync {
    pub cluster: Arc<Cluster>,
    pub metrics: Arc<Metrics>,
    pub node: Node,
    pub provider: String,
    pub bid_ttl: SignedDuration,
    pub poll: Duration,
}

impl ChainSync {
    fn bid(&self, order: &OrderId) -> BidId {
        order.bid_by(&self.provider)
    }

    /// Asks `node` what has become of the bid, and creates, updates or deletes the reservation to
    /// match. `bseq` is the bid's number if an event has named it, and otherwise 0. `floor` is the
    /// lowest block height from which an answer is accepted.
    async fn sync_bid(
        &self,
        node: &Node,
        bid: &BidId,
        bseq: u32,
        floor: Height,
    ) -> Result<Standing, Error> {
        let name = bid.lease_name();
        let mut named = vec![
            bseq,
            self.cluster.world().state(name).reservation().map_or(0, |known| known.bseq),
        ];
        named.dedup();
        let standing = node.standing(bid, &named, floor).await?;
        let mut attempts = 0;
        loop {
            let known = self.cluster.world().state(name).reservation().cloned();
            let written = match (effect(standing, known.as_deref(), self.bid_ttl), known) {
                (Some(Effect::Reserve { count, ttl_seconds, outcome, bseq }), _) => {
                    let spec =
                        Spec { bid: bid.clone(), count, ports: Vec::new(), ttl_seconds, outcome };
                    self.cluster.create_reservation(&spec, Some(bseq)).await
                }
                (Some(Effect::Decide(outcome, bseq)), Some(known)) => {
                    self.cluster.write_outcome(&known, outcome, bseq).await
                }
                (Some(Effect::Remove), Some(known)) => {
                    self.cluster.remove_reservation(&known).await.and(Err(error::Error::Outdated))
                }
                _ => Ok(()),
            };
            attempts += 1;
            match written {
                // The controller or another replica wrote first, or the old reservation has just
                // been deleted and a new one may be due.
                Err(error) if error.is_stale() && attempts < 4 => {
                    self.cluster.refresh_reservations(name).await?
                }
                written => return Ok(written.map(|()| standing)?),
            }
        }
    }
}
