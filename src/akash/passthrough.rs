//! Passthrough: a container port whose outside number is used inside too, for servers that announce
//! the port that they listen on. The operator and the tenants' CLI both judge it here.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::RangeInclusive,
};

use super::layout::{Expose, layout};

/// The tenant's list of container ports.
pub const VARIABLE: &str = "AKASH_PORT_PASSTHROUGH";
/// No bid has more ports.
const MOST: usize = 256;

/// Why a listed port keeps its own number inside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoNodePort,
    Sibling,
    Hostname,
    LeasedIp,
    TwoNumbers,
    Clash,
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
        })
    }
}

/// What a service that sets the [`VARIABLE`] asks for. It has only numbers of the tenant's text.
#[derive(Clone, Debug, PartialEq)]
pub struct Wish {
    pub service: String,
    /// The listed ports.
    pub ports: BTreeMap<u16, Option<Obstacle>>,
    /// Some of the list is no port or is too much, and is passed over.
    pub is_malformed: bool,
    /// The items that are written as `FIRST-LAST`. Their outside ports should be consecutive too.
    pub ranges: Vec<RangeInclusive<u16>>,
    exposed: BTreeSet<u16>,
}

impl Wish {
    /// `env` has `NAME=value` lines. As in a container, the last of a name counts.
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

    /// The listed ports that nothing in the manifest stands in the way of.
    pub fn possible(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().filter(|(_, obstacle)| obstacle.is_none()).map(|(port, _)| *port)
    }

    /// The others, with neighbours that have one obstacle as `FIRST-LAST`.
    pub fn refused(&self) -> Vec<(String, Obstacle)> {
        let all =
            Vec::from_iter(self.ports.iter().filter_map(|(port, why)| Some((*port, (*why)?))));
        let runs = all.chunk_by(|a, b| a.0 + 1 == b.0 && a.1 == b.1).filter_map(|run| match run {
            [(first, why), .., (last, _)] => Some((format!("{first}-{last}"), *why)),
            _ => run.first().map(|(port, why)| (port.to_string(), *why)),
        });
        runs.collect()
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

/// Whatever else leads to the container's port would find nobody there.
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
