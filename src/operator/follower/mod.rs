//! Makes reservations follow the chain.
//!
//! Events and lists only say which bids to look at. Every write rests on a fresh
//! [`Node::standing`], so a replay is harmless, and a node that fails releases nothing.

mod agenda;
mod blocks;
mod lists;
pub mod lookup;

use std::{sync::Arc, time::Duration};

use jiff::SignedDuration;

use crate::{
    akash::{
        id::{BidId, OrderId},
        market::{Height, Standing},
    },
    chain::{self, Node},
    cluster::{self, Cluster},
    contract::resource::Spec,
    operator::metrics::Metrics,
    rules::news::{Consequence, consequence},
};

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Chain(#[from] chain::Error),
    #[error("cannot write a reservation: {0}")]
    Cluster(#[from] cluster::Error),
}

pub struct Follower {
    pub cluster: Arc<Cluster>,
    pub metrics: Arc<Metrics>,
    pub node: Node,
    pub provider: String,
    pub bid_ttl: SignedDuration,
    pub poll: Duration,
}

impl Follower {
    fn bid(&self, order: &OrderId) -> BidId {
        order.bid_by(&self.provider)
    }

    /// Asks `node` what has become of the bid, and writes what follows from that.
    async fn settle(&self, node: &Node, bid: &BidId, floor: Height) -> Result<Standing, Error> {
        let (standing, name) = (node.standing(bid, floor).await?, bid.lease_name());
        let mut attempts = 0;
        loop {
            let known = self.cluster.world().lease(name).reservation().cloned();
            let written = match (consequence(standing, known.as_deref(), self.bid_ttl), known) {
                (Some(Consequence::Reserve { count, ttl_seconds, outcome }), _) => {
                    let spec = Spec { bid: bid.clone(), count, ttl_seconds, outcome };
                    self.cluster.create_reservation(&spec, true).await
                }
                (Some(Consequence::Decide(outcome)), Some(known)) => {
                    self.cluster.write_outcome(&known, outcome).await
                }
                _ => Ok(()),
            };
            attempts += 1;
            match written {
                // The controller or another replica wrote first.
                Err(error) if error.is_stale() && attempts < 4 => {
                    self.cluster.refresh_reservations(name).await?
                }
                written => return Ok(written.map(|()| standing)?),
            }
        }
    }
}
