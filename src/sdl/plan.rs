//! Which promised port will go where, by the operator's own [`layout`].

use std::collections::BTreeMap;

use super::{
    remark::Remark,
    service::{Groups, Service},
};
use crate::akash::{
    layout::{Entry, layout},
    passthrough::Wish,
    variables::{HOST, ip_variables, listen, variables},
};

/// The ports that a file's services will get.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The deployment's groups. Each has its own order on the chain.
    pub groups: Vec<Group>,
    /// Settings that will not do what they seem to say.
    pub warnings: Vec<Remark>,
    /// What Console's form would change in the file, or refuse it for.
    pub(crate) console: Vec<Remark>,
}

/// The services of one placement.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Group {
    /// The name of the placement.
    pub name: String,
    /// Its number in the deployment, from 1.
    pub gseq: u32,
    /// The order's number of random ports. It can be more than the entries.
    pub count: usize,
    /// The n-th entry gets the n-th promised port.
    pub entries: Vec<Entry>,
    pub(crate) services: Vec<String>,
    pub(crate) with_leased_ips: Vec<String>,
    pub(crate) wishes: Vec<Wish>,
}

pub(super) fn groups(groups: &Groups) -> Vec<Group> {
    let group = |((name, services), gseq): ((&String, &BTreeMap<String, Service>), u32)| {
        let plain =
            |service: &Service| Vec::from_iter(service.exposes.iter().map(|listed| listed.expose));
        let exposes: Vec<_> =
            services.iter().map(|(name, service)| (name, plain(service))).collect();
        Group {
            name: name.clone(),
            gseq,
            count: exposes
                .iter()
                .flat_map(|(_, all)| all)
                .filter(|expose| expose.is_random_port())
                .count(),
            entries: layout(exposes.iter().map(|(name, exposes)| (name.as_str(), &exposes[..]))),
            services: services.keys().cloned().collect(),
            with_leased_ips: exposes
                .iter()
                .filter(|(_, all)| all.iter().any(|one| one.on_leased_ip))
                .map(|(name, _)| (*name).clone())
                .collect(),
            wishes: services.values().filter_map(|service| Some(service.wish.clone()?.0)).collect(),
        }
    };
    groups.iter().zip(1..).map(group).collect()
}

impl Group {
    /// The port variables of one service, each with the index of its entry.
    pub fn variables(&self, service: &str) -> Vec<(String, usize)> {
        variables(&self.entries.iter().cloned().zip(0..).collect::<Vec<_>>(), service)
    }

    /// The container ports for which a service gets a listen variable. A port with passthrough
    /// comes with the index of its entry, because the service listens on that entry's NodePort.
    pub(crate) fn listening(&self, service: &str) -> BTreeMap<u16, Option<usize>> {
        let Some(wish) = self.wishes.iter().find(|wish| wish.service == service) else {
            return BTreeMap::new();
        };
        let own =
            self.entries.iter().enumerate().filter(|(_, entry)| entry.target.service == service);
        let ports = own
            .flat_map(|(index, entry)| entry.container_ports().map(move |(port, _)| (port, index)));
        ports
            .map(|(port, index)| {
                (port, wish.possible().any(|passed| passed == port).then_some(index))
            })
            .collect()
    }

    /// The IP variables of one service, each with the service whose leased IP it gives.
    pub(crate) fn ip_variables(&self, service: &str) -> Vec<(String, &str)> {
        ip_variables(&self.with_leased_ips.iter().map(|name| (&**name, &**name)).collect(), service)
    }

    /// Every name that the operator gives a service, each with the index of its entry if it has one.
    pub(crate) fn given(&self, service: &str) -> Vec<(String, Option<usize>)> {
        let ports = self.variables(service).into_iter().map(|(name, index)| (name, Some(index)));
        let listening =
            self.listening(service).into_iter().map(|(port, index)| (listen(port), index));
        let ips = self.ip_variables(service).into_iter().map(|(name, _)| (name, None));
        ports.chain(listening).chain(ips).chain([(HOST.to_owned(), None)]).collect()
    }

    /// Whether it asks for passthrough on a range, and so needs consecutive ports.
    pub fn names_a_range(&self) -> bool {
        self.wishes.iter().any(|wish| !wish.ranges.is_empty())
    }

    /// Whether the group needs a provider that offers passthrough.
    pub fn needs_passthrough(&self) -> bool {
        self.wishes.iter().any(|wish| wish.possible().next().is_some())
    }
}
