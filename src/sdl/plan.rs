//! Which promised port will go where, by the operator's own [`layout`], and what may surprise.

use std::collections::{BTreeMap, HashSet};

use super::{
    Remark,
    groups::{Groups, Service},
};
use crate::akash::{
    layout::{Entry, Expose, Protocol, layout},
    variables::{PORT_PREFIX, variables},
};

/// Go's sort keeps equals in order only up to this length.
const STABLE_SORT: usize = 12;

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
}

impl Plan {
    pub(super) fn of(groups: Groups, mut warnings: Vec<Remark>) -> Self {
        let mut planned = Vec::new();
        for ((name, services), gseq) in groups.into_iter().zip(1..) {
            let exposes =
                |service: &Service| service.exposes.iter().map(|listed| listed.expose).collect();
            let exposes: BTreeMap<_, Vec<_>> =
                services.iter().map(|(name, service)| (name, exposes(service))).collect();
            let group = Group {
                name,
                gseq,
                count: exposes.values().flatten().filter(|expose| expose.is_random_port()).count(),
                entries: layout(
                    exposes.iter().map(|(name, exposes)| (name.as_str(), &exposes[..])),
                ),
                services: services.keys().cloned().collect(),
            };
            for (name, service) in &services {
                warnings.extend(repeats(name, service).chain(ties(name, service)));
                warnings.extend(dangling(name, service, &group));
            }
            planned.push(group);
        }
        warnings.sort();
        warnings.dedup();
        Self { groups: planned, warnings }
    }
}

impl Group {
    /// The port variables of one service, each with the position of its port.
    pub fn variables(&self, service: &str) -> Vec<(String, usize)> {
        variables(&self.entries.iter().cloned().zip(0..).collect::<Vec<_>>(), service)
    }
}

fn repeats<'a>(name: &'a str, service: &'a Service) -> impl Iterator<Item = Remark> + 'a {
    let mut seen = HashSet::new();
    let random = service.exposes.iter().filter(|listed| listed.expose.is_random_port());
    random.filter(move |listed| !seen.insert((listed.expose.external_port, listed.expose.protocol))).map(move |listed| {
        let Expose { external_port: port, protocol, .. } = listed.expose;
        let other = if protocol == Protocol::Tcp { "udp" } else { "tcp" };
        let message = format!(
            "`{name}` lists port {port} twice as {protocol}, and gets it once. If you meant {}, add `proto: {other}` to one",
            other.to_uppercase()
        );
        Remark { line: Some(listed.line), message }
    })
}

fn ties(name: &str, service: &Service) -> Option<Remark> {
    let is_tie = |pair: &&[super::groups::Listed]| {
        let differ = pair[0].expose != pair[1].expose
            && pair.iter().all(|listed| listed.expose.is_random_port());
        differ && pair[0].order() == pair[1].order()
    };
    let tie =
        service.exposes.windows(2).find(is_tie).filter(|_| service.exposes.len() > STABLE_SORT)?;
    let message = format!(
        "`{name}` exposes one container port under several numbers, and Akash's clients differ in how they order those: plan from your manifest JSON to be sure"
    );
    Some(Remark { line: Some(tie[1].line), message })
}

fn dangling(name: &str, service: &Service, group: &Group) -> Vec<Remark> {
    let mut used: Vec<_> = service
        .references
        .iter()
        .filter(|(used, _)| used.starts_with(PORT_PREFIX) && used.is_ascii())
        .collect();
    if !used.is_empty() {
        let known: HashSet<_> =
            group.variables(name).into_iter().map(|(variable, _)| variable).collect();
        used.retain(|(used, _)| !known.contains(used));
    }
    let warn = |(used, line): &(String, u64)| {
        let why = "a variable is named by the container port of a global expose, and TCP as port 80 has none";
        Remark {
            line: Some(*line),
            message: format!("$({used}) will not exist in `{name}`: {why}"),
        }
    };
    used.into_iter().map(warn).collect()
}
