//! Questions to the chain's market module.

use std::collections::{HashMap, hash_map::Entry};

use super::{
    Error, Listed, Node, Offer, Page, Price, duration_of,
    proto::{
        self, Deal, DealReply, Filters, GetRequest, Id, ListReply, ListRequest, MARKET, OrderReply,
        PageRequest,
    },
    rpc::{MAX_LARGE_REPLY, MAX_REPLY},
};
use crate::akash::{
    id::{BidId, looks_like_address},
    market::{Height, Standing},
};

/// The most pages of one deployment's bids that are read.
const MAX_PAGES: usize = 100;
/// The most bids of one provider on one order that are looked for.
const MAX_BIDS: u32 = 16;

pub(super) fn id(bid: &BidId) -> Id {
    let BidId { owner, dseq, gseq, oseq, provider } = bid.clone();
    Id { owner, dseq, gseq, oseq, provider, bseq: 0 }
}

fn age(deal: &Deal, height: Height) -> jiff::SignedDuration {
    duration_of(height.saturating_sub(deal.created_at.try_into().unwrap_or(0)))
}

/// Counts the order's random ports. A bid repeats the order's resources, but the chain does not
/// check that they match.
pub(super) fn random_ports(spec: &proto::GroupSpec) -> usize {
    let endpoints = spec
        .units
        .iter()
        .flat_map(|unit| &unit.resources)
        .flat_map(|resources| &resources.endpoints);
    endpoints.filter(|endpoint| endpoint.kind == proto::RANDOM_PORT).count()
}

impl Node {
    /// The state of a bid at height `floor` or later.
    ///
    /// No event or state says that a bid lost: most stay open for ever. It has lost if its order is
    /// no longer open and it has no lease. The order is read first, and the lease at no lower a
    /// height, or a lagging node could make a winner look like a loser.
    ///
    /// A later version of the chain may allow a provider several bids on an order. This queries
    /// each `bseq` in `named`, and then 0, 1 and so on until one does not exist.
    pub async fn standing(
        &self,
        bid: &BidId,
        named: &[u32],
        floor: Height,
    ) -> Result<Standing, Error> {
        let order = match self.order(bid, floor).await {
            // A reservation made by hand can have an id that the chain rejects as invalid.
            Ok(None) | Err(Error::InvalidArgument(_)) => return Ok(Standing::Unknown),
            Ok(Some(order)) => order,
            Err(error) => return Err(error),
        };
        let mut best = Standing::Unknown;
        let mut has_ended = false;
        let unnamed = (0..MAX_BIDS).filter(|bseq| !named.contains(bseq));
        for bseq in named.iter().copied().chain(unnamed) {
            if has_ended && !named.contains(&bseq) {
                break;
            }
            match self.standing_of(Id { bseq, ..id(bid) }, order).await? {
                Standing::Unknown => has_ended |= bseq > 0 && !named.contains(&bseq),
                Standing::Closed => best = Standing::Closed,
                alive => return Ok(alive),
            }
        }
        Ok(best)
    }

    /// The state of one bid, given the result of [`Self::order`].
    async fn standing_of(
        &self,
        id: Id,
        (state, ports, height): (i32, usize, Height),
    ) -> Result<Standing, Error> {
        let bseq = id.bseq;
        let height = match state {
            // Once an order is active or closed, assume that the provider made a first bid on it.
            proto::order::ACTIVE | proto::order::CLOSED if bseq == 0 => height,
            proto::order::OPEN | proto::order::ACTIVE | proto::order::CLOSED => {
                let (Some(deal), height) = self.deal("Bid", &id, height).await? else {
                    return Ok(Standing::Unknown);
                };
                match (state == proto::order::OPEN, deal.state) {
                    (true, proto::bid::OPEN) => {
                        return Ok(Standing::Open { ports, age: age(&deal, height), bseq });
                    }
                    (true, proto::bid::LOST | proto::bid::CLOSED) => return Ok(Standing::Closed),
                    (true, proto::bid::ACTIVE) | (false, _) => height,
                    _ => return Err(Error::Garbage("Bid")),
                }
            }
            _ => return Err(Error::Garbage("Order")),
        };
        match self.deal("Lease", &id, height).await?.0.map(|lease| lease.state) {
            Some(proto::lease::ACTIVE | proto::lease::RECLAIMING) => {
                Ok(Standing::Leased { ports, bseq })
            }
            Some(proto::lease::CLOSED | proto::lease::INSUFFICIENT_FUNDS) | None => {
                Ok(Standing::Closed)
            }
            Some(_) => Err(Error::Garbage("Lease")),
        }
    }

    /// A deployment's bids. Those that lost stay open, so each order is read as well.
    pub async fn offers(&self, owner: &str, dseq: u64) -> Result<Vec<Offer>, Error> {
        let filters =
            Filters { owner: owner.into(), dseq, state: "open".into(), ..Filters::default() };
        let mut offers = Vec::new();
        let mut orders = HashMap::new();
        let mut key = Vec::new();
        for _ in 0..MAX_PAGES {
            let page = self.page(filters.clone(), &key).await?;
            for Listed { bid, bseq, age, price } in page
                .items
                .into_iter()
                .filter(|item| (&*item.bid.owner, item.bid.dseq) == (owner, dseq))
            {
                let order = match orders.entry(bid.order()) {
                    Entry::Occupied(known) => *known.get(),
                    Entry::Vacant(unknown) => *unknown.insert(self.order(&bid, 0).await?),
                };
                if let Some((proto::order::OPEN, ports, _)) = order {
                    offers.push(Offer {
                        bid,
                        bseq,
                        age,
                        price: price.ok_or(Error::Garbage("Bids"))?,
                        ports,
                    });
                }
            }
            key = page.next;
            if key.is_empty() {
                return Ok(offers);
            }
        }
        Err(Error::Garbage("Bids"))
    }

    /// The state and the number of random ports of a bid's order, and the height of that answer.
    async fn order(
        &self,
        bid: &BidId,
        floor: Height,
    ) -> Result<Option<(i32, usize, Height)>, Error> {
        let request = GetRequest { id: Some(Id { provider: String::new(), ..id(bid) }) };
        let (reply, height) =
            self.query::<OrderReply>(format!("{MARKET}Order"), &request, floor, MAX_REPLY).await?;
        let read = |reply: OrderReply| {
            let order = reply.order.filter(|order| order.id == request.id)?;
            Some((order.state, random_ports(&order.spec?), height))
        };
        reply.map(|reply| read(reply).ok_or(Error::Garbage("Order"))).transpose()
    }

    async fn deal(
        &self,
        method: &'static str,
        id: &Id,
        floor: Height,
    ) -> Result<(Option<Deal>, Height), Error> {
        self.wait_for_token().await;
        let request = GetRequest { id: Some(id.clone()) };
        let (reply, height) = match self
            .query::<DealReply>(format!("{MARKET}{method}"), &request, floor, MAX_REPLY)
            .await
        {
            // A node that allows one bid may refuse to be asked about a second, or give the first.
            Err(Error::InvalidArgument(_)) if id.bseq > 0 => return Ok((None, floor)),
            reply => reply?,
        };
        let Some(reply) = reply else { return Ok((None, height)) };
        let deal = reply.deal.ok_or(Error::Garbage(method))?;
        match &deal.id {
            Some(found) if found == id => Ok((Some(deal), height)),
            Some(found) if *found == Id { bseq: 0, ..id.clone() } => Ok((None, height)),
            _ => Err(Error::Garbage(method)),
        }
    }

    /// Always filter by deployment. A list by provider would read every bid that the provider has
    /// ever made, and the node processes no blocks during a query.
    async fn page(&self, filters: Filters, key: &[u8]) -> Result<Page, Error> {
        let page = (!key.is_empty()).then(|| PageRequest { key: key.to_vec(), limit: 100 });
        let request = ListRequest { filters: Some(filters), page };
        let (reply, height) =
            self.query(format!("{MARKET}Bids"), &request, 0, MAX_LARGE_REPLY).await?;
        let page = reply.and_then(|reply| page_of(reply, height));
        page.filter(|page| page.next.is_empty() || page.next != key).ok_or(Error::Garbage("Bids"))
    }
}

pub(super) fn page_of(reply: ListReply, height: Height) -> Option<Page> {
    let listed = |reply: DealReply| {
        let deal = reply.deal?;
        let Id { owner, dseq, gseq, oseq, provider, bseq } = deal.id.clone()?;
        let age = age(&deal, height);
        let price = deal.price.and_then(|price| {
            Some(Price { digits: price.amount.parse().ok()?, denom: price.denom })
        });
        Some(Listed { bid: BidId { owner, dseq, gseq, oseq, provider }, bseq, age, price })
    };
    let mut items: Vec<_> = reply.deals.into_iter().map(listed).collect::<Option<_>>()?;
    items.retain(|item| {
        looks_like_address(&item.bid.owner) && looks_like_address(&item.bid.provider)
    });
    Some(Page { items, next: reply.page.unwrap_or_default().next_key })
}
