//! Which leased IP each service of a lease has.
//!
//! The status of a LoadBalancer does not always have the leased IP. On k3s, ServiceLB overwrites
//! the status with the nodes' addresses or with none whenever the service's pods change, and
//! MetalLB then writes the leased IP again.

use std::{collections::BTreeMap, net::IpAddr};

use jiff::{SignedDuration, Timestamp};

use crate::{
    model::{
        objects::{Address, Role},
        pods::Node,
        state::BidState,
        time::later,
    },
    world::store::Store,
};

/// For this long after an address has left a LoadBalancer's status, a new pod is still given that
/// address.
const LONGEST_BLANK: SignedDuration = SignedDuration::from_mins(1);

/// Each LoadBalancer's service and address, in the order of the LoadBalancers' names.
pub fn of_load_balancers<'a>(
    state: &'a BidState,
    nodes: &Store<Node>,
    now: Timestamp,
) -> Vec<(&'a str, Option<IpAddr>)> {
    let is_leased = |Address { ip, lost }: &&Address| {
        lost.is_none_or(|lost| now < later(lost, LONGEST_BLANK))
            && nodes.values().all(|node| !node.addresses.contains(ip))
    };
    let standing = state.leased_ips.iter().filter(|balancer| !balancer.deleting);
    let with_address = standing.filter_map(|balancer| match &balancer.role {
        Role::LeasedIp { service, addresses, .. } => {
            Some((service.as_str(), addresses.iter().find(is_leased).map(|address| address.ip)))
        }
        _ => None,
    });
    with_address.collect()
}

/// The address of each service that has one. If a service has several, that of its first
/// LoadBalancer counts.
pub fn by_service<'a>(balancers: &[(&'a str, Option<IpAddr>)]) -> BTreeMap<&'a str, IpAddr> {
    balancers.iter().rev().filter_map(|(service, ip)| Some((*service, (*ip)?))).collect()
}
