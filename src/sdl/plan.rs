//! Which promised port will go where, by the operator's own [`layout`], and what may surprise.

use std::collections::{BTreeMap, HashSet};

use super::{
    Remark,
    groups::{Groups, Service, Setting},
};
use crate::akash::{
    layout::{Entry, Expose, Protocol, layout},
    passthrough::{VARIABLE, Wish},
    variables::{LISTEN_PREFIX, PORT_PREFIX, listen, variables},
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
    pub wishes: Vec<Wish>,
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
                wishes: services
                    .values()
                    .filter_map(|service| Some(service.wish.clone()?.0))
                    .collect(),
            };
            for (name, service) in &services {
                warnings.extend(repeats(name, service).chain(ties(name, service)));
                warnings.extend(dangling(name, service, &group));
                warnings.extend(refused_wishes(service).chain(listens_outside(service)));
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

fn refused_wishes(service: &Service) -> impl Iterator<Item = Remark> {
    service.wish.iter().flat_map(|(wish, line)| {
        let name = &wish.service;
        let malformed = wish.is_malformed.then(|| format!("{VARIABLE} takes container ports with commas between them, and the rest is passed over"));
        let refused = wish.ports.iter().filter_map(move |(port, obstacle)| {
            obstacle.map(|why| format!("port {port} of `{name}` gets no passthrough: {why}"))
        });
        malformed.into_iter().chain(refused).map(|message| Remark { line: Some(*line), message })
    })
}

/// Whether a variable or a flag of this name probably says which port to listen on.
fn is_listen_setting(name: &str) -> bool {
    const OUTSIDE: [&str; 14] = [
        "EXT", "PUBLIC", "PUBLISH", "ADVERT", "ANNOUNCE", "NAT", "WAN", "REMOTE", "PEER",
        "FORWARD", "MAPPED", "PROXY", "OUTSIDE", "CONNECT",
    ];
    let name = name.to_ascii_uppercase();
    let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).collect();
    let is_port = name == "-P"
        || name.ends_with("PORT")
        || words.contains(&"LISTEN")
        || words.contains(&"BIND");
    is_port && !words.iter().any(|word| OUTSIDE.iter().any(|outside| word.starts_with(outside)))
}

/// Traffic comes to the container port, unless there is passthrough.
fn listens_outside(service: &Service) -> impl Iterator<Item = Remark> {
    service.settings.iter().filter_map(|Setting { name, reference, line }| {
        let port: u16 = reference.strip_prefix(PORT_PREFIX)?.split('_').next()?.parse().ok()?;
        let is_listed = service.wish.as_ref().is_some_and(|(wish, _)| wish.possible().any(|passed| passed == port));
        let message = format!(
            "a server that listens on $({reference}) cannot be reached, as traffic comes to port {port}. \
             If this sets where it listens, add {VARIABLE}={port} to `env`, and use $({})",
            listen(port)
        );
        (is_listen_setting(name) && !is_listed).then_some(Remark { line: Some(*line), message })
    })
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
        .filter(|(used, _)| {
            [PORT_PREFIX, LISTEN_PREFIX].iter().any(|ours| used.starts_with(ours))
                && used.is_ascii()
        })
        .collect();
    if !used.is_empty() {
        let known: HashSet<_> = group
            .variables(name)
            .into_iter()
            .map(|(variable, _)| variable)
            .chain(group.listening(name).into_keys().map(listen))
            .collect();
        used.retain(|(used, _)| !known.contains(used));
    }
    let warn = |(used, line): &(String, u64)| {
        let why = match used.starts_with(LISTEN_PREFIX) && service.wish.is_none() {
            true => "only a service that sets AKASH_PORT_PASSTHROUGH gets it",
            false => {
                "a variable is named by the container port of a global expose, and TCP as port 80 has none"
            }
        };
        Remark {
            line: Some(*line),
            message: format!("$({used}) will not exist in `{name}`: {why}"),
        }
    };
    used.into_iter().map(warn).collect()
}
