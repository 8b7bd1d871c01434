//! Questions to the chain's market module.

use std::collections::{HashMap, hash_map::Entry};

use super::{
    Error, List, Listed, Node, Offer, Page, Price, duration_of,
    proto::{
        self, Deal, DealReply, Filters, GetRequest, Id, ListReply, ListRequest, MARKET, OrderReply,
        PageRequest,
    },
    rpc::LIST_TIMEOUT,
};
use crate::akash::{
    id::{BidId, looks_like_address},
    market::{Height, Standing},
};

/// Of one deployment's bids.
const MAX_PAGES: usize = 100;

pub(super) fn id(bid: &BidId) -> Id {
    let BidId { owner, dseq, gseq, oseq, provider } = bid.clone();
    Id { owner, dseq, gseq, oseq, provider }
}

fn age(deal: &Deal, height: Height) -> jiff::SignedDuration {
    duration_of(height.saturating_sub(deal.created_at.try_into().unwrap_or(0)))
}

/// A bid repeats them, but the chain does not check that it does.
pub(super) fn random_ports(spec: &proto::GroupSpec) -> usize {
    let endpoints = spec
        .units
        .iter()
        .flat_map(|unit| &unit.resources)
        .flat_map(|resources| &resources.endpoints);
    endpoints.filter(|endpoint| endpoint.kind == proto::RANDOM_PORT).count()
}

impl Node {
    /// As of `floor` or later.
    ///
    /// No event or state says that a bid lost: most stay open for ever. It has lost if its order is
    /// no longer open and it has no lease. The order is read first, and the lease at no lower a
    /// height, or a lagging node could make a winner look like a loser.
    pub async fn standing(&self, bid: &BidId, floor: Height) -> Result<Standing, Error> {
        let (state, ports, height) = match self.order(bid, floor).await {
            // A reservation made by hand can name what no order could be.
            Ok(None) | Err(Error::InvalidArgument(_)) => return Ok(Standing::Unknown),
            Ok(Some(order)) => order,
            Err(error) => return Err(error),
        };
        let height = match state {
            proto::order::OPEN => match self.deal("Bid", bid, height).await? {
                (None, _) => return Ok(Standing::Unknown),
                (Some(deal), height) => match deal.state {
                    proto::bid::OPEN => {
                        return Ok(Standing::Open { ports, age: age(&deal, height) });
                    }
                    proto::bid::LOST | proto::bid::CLOSED => return Ok(Standing::Closed),
                    proto::bid::ACTIVE => height,
                    _ => return Err(Error::Garbage("Bid")),
                },
            },
            proto::order::ACTIVE | proto::order::CLOSED => height,
            _ => return Err(Error::Garbage("Order")),
        };
        match self.deal("Lease", bid, height).await?.0.map(|lease| lease.state) {
            Some(proto::lease::ACTIVE | proto::lease::RECLAIMING) => Ok(Standing::Leased { ports }),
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
        let (mut offers, mut orders, mut key) = (Vec::new(), HashMap::new(), Vec::new());
        for _ in 0..MAX_PAGES {
            let page = self.page("Bids", filters.clone(), &key, 0).await?;
            for Listed { bid, price, .. } in page
                .items
                .into_iter()
                .filter(|item| (&*item.bid.owner, item.bid.dseq) == (owner, dseq))
            {
                let order = match orders.entry(bid.order()) {
                    Entry::Occupied(known) => *known.get(),
                    Entry::Vacant(unknown) => *unknown.insert(self.order(&bid, 0).await?),
                };
                if let Some((proto::order::OPEN, ports, _)) = order {
                    offers.push(Offer { bid, price: price.ok_or(Error::Garbage("Bids"))?, ports });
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
            self.query::<OrderReply>(format!("{MARKET}Order"), &request, floor, None).await?;
        let read = |reply: OrderReply| {
            let order = reply.order.filter(|order| order.id == request.id)?;
            Some((order.state, random_ports(&order.spec?), height))
        };
        reply.map(|reply| read(reply).ok_or(Error::Garbage("Order"))).transpose()
    }

    async fn deal(
        &self,
        method: &'static str,
        bid: &BidId,
        floor: Height,
    ) -> Result<(Option<Deal>, Height), Error> {
        self.wait_for_token().await;
        let request = GetRequest { id: Some(id(bid)) };
        let (reply, height) =
            self.query::<DealReply>(format!("{MARKET}{method}"), &request, floor, None).await?;
        let asked_for = |reply: DealReply| {
            reply.deal.filter(|deal| deal.id == request.id).ok_or(Error::Garbage(method))
        };
        Ok((reply.map(asked_for).transpose()?, height))
    }

    /// One page of a provider's list, from `key` on. It is costly for the node, and holds up its
    /// blocks: it is for catching up only.
    pub async fn list(
        &self,
        list: List,
        provider: &str,
        key: &[u8],
        floor: Height,
    ) -> Result<Page, Error> {
        let (method, state) = match list {
            List::OpenBids => ("Bids", "open"),
            List::ActiveLeases => ("Leases", "active"),
            List::ReclaimingLeases => ("Leases", "reclaiming"),
        };
        let filters =
            Filters { provider: provider.into(), state: state.into(), ..Filters::default() };
        match self.page(method, filters, key, floor).await {
            // Nodes before v2.1.0 have no such state.
            Err(Error::InvalidArgument(_)) if list == List::ReclaimingLeases => Ok(Page::default()),
            page => page,
        }
    }

    async fn page(
        &self,
        method: &'static str,
        filters: Filters,
        key: &[u8],
        floor: Height,
    ) -> Result<Page, Error> {
        let page = (!key.is_empty()).then(|| PageRequest { key: key.to_vec(), limit: 100 });
        let request = ListRequest { filters: Some(filters), page };
        let (reply, height) =
            self.query(format!("{MARKET}{method}"), &request, floor, Some(LIST_TIMEOUT)).await?;
        let page = reply.and_then(|reply| page_of(reply, height));
        page.filter(|page| page.next.is_empty() || page.next != key).ok_or(Error::Garbage(method))
    }
}

pub(super) fn page_of(reply: ListReply, height: Height) -> Option<Page> {
    let listed = |reply: DealReply| {
        let deal = reply.deal?;
        let Id { owner, dseq, gseq, oseq, provider } = deal.id.clone()?;
        let age = age(&deal, height);
        let price = deal.price.and_then(|price| {
            Some(Price { digits: price.amount.parse().ok()?, denom: price.denom })
        });
        Some(Listed { bid: BidId { owner, dseq, gseq, oseq, provider }, age, price })
    };
    let mut items: Vec<_> = reply.deals.into_iter().map(listed).collect::<Option<_>>()?;
    items.retain(|item| {
        looks_like_address(&item.bid.owner) && looks_like_address(&item.bid.provider)
    });
    Some(Page { items, next: reply.page.unwrap_or_default().next_key })
}
