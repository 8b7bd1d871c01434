//! Passthrough: a container port whose outside number is used inside too, for servers that announce
//! the port that they listen on. The operator and the tenants' CLI both judge it here.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::RangeInclusive,
};

use super::layout::{Expose, layout};

/// The environment variable in which the tenant lists the container ports that want passthrough.
pub const VARIABLE: &str = "AKASH_PORT_PASSTHROUGH";
/// The most ports that are read from the list. No bid has more.
const MOST: usize = 256;

/// Why a listed port does not get passthrough.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoNodePort,
    Sibling,
    Hostname,
    LeasedIp,
    TwoNumbers,
    Clash,
    BrokenRun,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoNodePort => "no global expose gives it an outside port",
            Self::Sibling => "it is also exposed to the lease's other services",
            Self::Hostname => "it is exposed by hostname",
            Self::LeasedIp => "it is also exposed on a leased IP",
            Self::TwoNumbers => "it is exposed under two numbers",
            Self::Clash => "its outside number is another of the container's ports",
            Self::BrokenRun => {
                "its outside ports are not one ascending run; for a whole run, make a new deployment \
                 before you close this one"
            }
        })
    }
}

/// What a service asks for in [`VARIABLE`]. Only port numbers are kept from the tenant's text.
#[derive(Clone, Debug, PartialEq)]
pub struct Wish {
    pub service: String,
    /// The listed ports, each with the reason why it cannot have passthrough, if there is one.
    pub ports: BTreeMap<u16, Option<Obstacle>>,
    /// Part of the list was ignored, because it is not a port or the list is too long.
    pub is_malformed: bool,
    /// The items that are written as `FIRST-LAST`. Their outside ports should be consecutive too.
    pub ranges: Vec<RangeInclusive<u16>>,
    exposed: BTreeSet<u16>,
}

impl Wish {
    /// `env` has `NAME=value` lines. If a name is repeated, the last value wins, as in a container.
    pub fn read<'a>(
        service: &str,
        env: impl IntoIterator<Item = &'a str>,
        exposes: &[Expose],
    ) -> Option<Self> {
        let pairs = env.into_iter().map(|line| line.split_once('=').unwrap_or((line, "")));
        let (_, list) = pairs.filter(|(name, _)| *name == VARIABLE).last()?;
        let items = list.split(',').map(str::trim).filter(|item| !item.is_empty());
        let items = Vec::from_iter(items.take(MOST + 1).map(range));
        let listed = || items.iter().flatten().cloned();
        let entries = layout([(service, exposes)]);
        let routed: BTreeSet<_> = entries
            .iter()
            .flat_map(|entry| entry.container_ports())
            .map(|(port, _)| port)
            .collect();
        let judge = |port: u16| {
            (
                port,
                obstacle(port, exposes)
                    .or((!routed.contains(&port)).then_some(Obstacle::NoNodePort)),
            )
        };
        Some(Self {
            service: service.to_owned(),
            ports: listed().flatten().take(MOST).map(judge).collect(),
            is_malformed: items.contains(&None) || listed().flatten().nth(MOST).is_some(),
            ranges: listed().filter(|range| range.len() > 1).collect(),
            exposed: exposes.iter().map(|expose| expose.container_port).collect(),
        })
    }

    /// The listed ports for which the manifest allows passthrough.
    pub fn possible(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().filter(|(_, obstacle)| obstacle.is_none()).map(|(port, _)| *port)
    }

    /// The listed ports that cannot have passthrough. Adjacent ports with the same obstacle are
    /// joined as `FIRST-LAST`.
    pub fn refused(&self) -> Vec<(String, Obstacle)> {
        let all =
            Vec::from_iter(self.ports.iter().filter_map(|(port, why)| Some((*port, (*why)?))));
        let runs = all.chunk_by(|a, b| a.0 + 1 == b.0 && a.1 == b.1).filter_map(|run| match run {
            [(first, why), .., (last, _)] => Some((format!("{first}-{last}"), *why)),
            _ => run.first().map(|(port, why)| (port.to_string(), *why)),
        });
        runs.collect()
    }

    /// The listed ranges whose NodePorts are not consecutive, so that a server would announce ports
    /// that it does not have. `outside` gives the NodePort of a container port.
    pub fn broken_ranges(&self, outside: impl Fn(u16) -> Option<u16>) -> Vec<RangeInclusive<u16>> {
        let is_broken = |range: &RangeInclusive<u16>| {
            let possible = self.ports.range(range.clone()).filter(|(_, why)| why.is_none());
            let run = Vec::from_iter(possible.map(|(port, _)| outside(*port).map(u32::from)));
            run.windows(2).any(|two| two[0].is_none() || two[0].map(|port| port + 1) != two[1])
        };
        self.ranges.iter().filter(|range| is_broken(range)).cloned().collect()
    }

    /// `None` if the port is not listed.
    pub fn judge(&self, container_port: u16, node_port: u16) -> Option<Result<(), Obstacle>> {
        let clashes = node_port != container_port && self.exposed.contains(&node_port);
        let obstacle = self.ports.get(&container_port)?.or(clashes.then_some(Obstacle::Clash));
        Some(obstacle.map_or(Ok(()), Err))
    }
}

/// One port, or `FIRST-LAST`.
fn range(item: &str) -> Option<RangeInclusive<u16>> {
    let port = |text: &str| text.trim().parse().ok().filter(|port| *port != 0);
    let (first, last) = item.split_once('-').unwrap_or((item, item));
    Some(port(first)?..=port(last)?).filter(|range| (1..=MOST).contains(&range.len()))
}

/// With passthrough, the server stops listening on the container port. Any other route to that port
/// would then fail, and so is an obstacle.
fn obstacle(port: u16, exposes: &[Expose]) -> Option<Obstacle> {
    let own: Vec<_> = exposes.iter().filter(|expose| expose.container_port == port).collect();
    let number = own.iter().find(|expose| expose.global)?.external_port;
    own.iter().find_map(|expose| match expose {
        Expose { global: false, .. } => Some(Obstacle::Sibling),
        Expose { on_leased_ip: true, .. } => Some(Obstacle::LeasedIp),
        _ if !expose.is_random_port() => Some(Obstacle::Hostname),
        _ if own.iter().all(|other| other.is_random_port()) && expose.external_port != number => {
            Some(Obstacle::TwoNumbers)
        }
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::{Obstacle::*, *};
    use crate::akash::layout::{Protocol::*, tests::global};

    #[test]
    fn a_port_that_is_also_reached_another_way_keeps_its_number() {
        let own = global(7, 7, Tcp);
        let cases: [(&[Expose], _); 10] = [
            (&[own], Ok(())),
            (&[own, own, global(7, 7, Udp), global(8, 8, Tcp)], Ok(())),
            (&[own, Expose { global: false, ..own }], Err(Sibling)),
            (&[own, global(7, 80, Tcp)], Err(Hostname)),
            (&[Expose { on_leased_ip: true, ..own }], Err(LeasedIp)),
            (&[own, global(7, 8, Udp)], Err(TwoNumbers)),
            (&[own, Expose { global: false, ..global(30100, 1, Udp) }], Err(Clash)),
            (&[Expose { global: false, ..own }], Err(NoNodePort)),
            (&[global(6, 7, Tcp), own], Err(NoNodePort)),
            (&[], Err(NoNodePort)),
        ];
        for (exposes, expected) in cases {
            let wish = Wish::read("web", ["AKASH_PORT_PASSTHROUGH=7"], exposes).unwrap();
            assert_eq!(
                (wish.judge(7, 30100), wish.judge(8, 30101)),
                (Some(expected), None),
                "{exposes:?}"
            );
        }
    }

    #[test]
    fn a_range_is_whole_only_on_one_ascending_run() {
        let exposes = [1, 2, 3].map(|port| global(port, port, Tcp));
        let wish = Wish::read("web", ["AKASH_PORT_PASSTHROUGH=1-3"], &exposes).unwrap();
        for (outside, is_whole) in [
            (&[7, 8, 9][..], true),
            (&[8, 9, 7], false),
            (&[9, 8, 7], false),
            (&[7, 8, 10], false),
            (&[7, 8], false),
        ] {
            let broken = wish.broken_ranges(|port| outside.get(usize::from(port) - 1).copied());
            assert_eq!(broken.is_empty(), is_whole, "{outside:?}");
        }
    }

    #[test]
    fn the_last_list_counts_and_what_is_no_port_is_passed_over() {
        let read = |env: &[&str]| {
            let env: Vec<_> = env.iter().map(|line| line.replace('@', VARIABLE)).collect();
            Wish::read("web", env.iter().map(String::as_str), &[])
                .map(|wish| (Vec::from_iter(wish.ports.into_keys()), wish.is_malformed))
        };
        assert_eq!(read(&["@S=1", "A=@=1"]), None);
        assert_eq!(read(&["@=1", "@= 3 ,2,3,"]), Some((vec![2, 3], false)));
        assert_eq!(read(&["@"]), Some((vec![], false)));
        assert_eq!(read(&["@=5 - 7,2-2,6"]), Some((vec![2, 5, 6, 7], false)));
        assert_eq!(read(&["@=1-256,9999"]), Some((Vec::from_iter(1..=256), true)));
        for item in ["0", "65536", "7/udp", "$(A)", "2-1", "0-1", "1-", "-1", "1-2-3", "1-257"] {
            assert_eq!(read(&[&format!("@={item},9")]), Some((vec![9], true)), "{item}");
        }
    }
}
