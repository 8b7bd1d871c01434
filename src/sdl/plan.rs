//! Which promised port will go where, by the operator's own [`layout`].

use std::collections::BTreeMap;

use super::{
    remark::Remark,
    service::{Groups, Service},
};
use crate::akash::{
    layout::{Entry, layout},
    passthrough::Wish,
    variables::variables,
};

#[derive(Debug, PartialEq)]
pub struct Plan {
    pub groups: Vec<Group>,
    pub warnings: Vec<Remark>,
}

#[derive(Debug, PartialEq)]
pub struct Group {
    pub name: String,
    pub gseq: u32,
    /// The order's number of random ports. It can be more than the entries.
    pub count: usize,
    pub entries: Vec<Entry>,
    pub services: Vec<String>,
    pub wishes: Vec<Wish>,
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
            wishes: services.values().filter_map(|service| Some(service.wish.clone()?.0)).collect(),
        }
    };
    groups.iter().zip(1..).map(group).collect()
}

impl Group {
    /// The port variables of one service, each with the position of its port.
    pub fn variables(&self, service: &str) -> Vec<(String, usize)> {
        variables(&self.entries.iter().cloned().zip(0..).collect::<Vec<_>>(), service)
    }

    /// The container ports that a service is told where to listen for. With each is the position
    /// of its port, if that is where.
    pub fn listening(&self, service: &str) -> BTreeMap<u16, Option<usize>> {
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

    pub fn needs_passthrough(&self) -> bool {
        self.wishes.iter().any(|wish| wish.possible().next().is_some())
    }
}
