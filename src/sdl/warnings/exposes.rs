//! Warns of exposes that will not do what they seem to say.

use std::{
    collections::{BTreeMap, HashMap},
    ops::RangeInclusive,
};

use crate::{
    akash::{
        layout::{Expose, Protocol, layout},
        passthrough::VARIABLE,
    },
    contract::promise::{MAX_COUNT, is_consecutive},
    sdl::{
        plan::Group,
        remark::Remark,
        service::{Listed, Service},
    },
};

/// Go's sort is stable only for slices up to this length.
const STABLE_SORT: usize = 12;
/// Kubernetes' default NodePort range. A tenant who writes such a number after `as` may expect to
/// get it.
const NODE_PORTS: RangeInclusive<u16> = 30000..=32767;
const HTTPS: u16 = 443;

fn random(service: &Service) -> impl Iterator<Item = &Listed> {
    service.exposes.iter().filter(|listed| listed.expose.is_random_port())
}

fn at(listed: &Listed, message: String) -> Remark {
    Remark::new(Some(listed.line), message)
}

pub fn warnings<'a>(name: &'a str, service: &'a Service) -> impl Iterator<Item = Remark> + 'a {
    repeats(name, service)
        .chain(two_as_80(name, service))
        .chain(ties(name, service))
        .chain(random(service).filter_map(misleading))
        .chain(refused_wishes(service))
        .chain(shuffled_range(service))
}

pub fn too_many(group: &Group, services: &BTreeMap<String, Service>) -> Option<Remark> {
    let first_beyond = services.values().flat_map(random).nth(MAX_COUNT.into())?;
    let message = format!(
        "the group has {} global ports, and at most {MAX_COUNT} are promised. The rest are chosen when it is deployed",
        group.count
    );
    Some(at(first_beyond, message))
}

fn misleading(listed: &Listed) -> Option<Remark> {
    let Expose { container_port, external_port, on_leased_ip, .. } = listed.expose;
    let message = if on_leased_ip {
        return None;
    } else if listed.has_hosts {
        format!(
            "`accept` applies only to TCP as port 80. Port {container_port} is reached on its promised number, at the provider's host"
        )
    } else if external_port == container_port {
        // Console's form needs that `as`.
        return None;
    } else if external_port == HTTPS {
        format!(
            "`as: {HTTPS}` does not make port {container_port} answer on {HTTPS}, but on its promised number. Only TCP as port 80 goes by hostname, and that is served on {HTTPS} too"
        )
    } else if NODE_PORTS.contains(&external_port) {
        format!(
            "`as: {external_port}` does not choose the outside port. The provider does, and promises it with its bid"
        )
    } else {
        return None;
    };
    Some(at(listed, message))
}

fn repeats<'a>(name: &'a str, service: &'a Service) -> impl Iterator<Item = Remark> + 'a {
    let mut seen = HashMap::new();
    random(service).filter_map(move |listed| {
        let Expose { external_port: port, protocol, container_port, on_leased_ip, .. } = listed.expose;
        let first: &Listed = seen.insert((port, protocol), listed)?;
        if on_leased_ip && first.expose.on_leased_ip {
            return None;
        }
        let other = if protocol == Protocol::Tcp { "udp" } else { "tcp" };
        let message = if first.item == listed.item || on_leased_ip != first.expose.on_leased_ip {
            format!("port {port} of `{name}` has two global entries under `to`. It counts twice in the order and gets one outside port, so one entry will do")
        } else if first.expose.container_port != container_port {
            format!("`{name}` has two container ports as {port}, and only one of them gets an outside port. Give each its own `as`")
        } else {
            format!("`{name}` lists port {port} twice as {protocol}, and gets it once. If you meant {}, add `proto: {other}` to one", other.to_uppercase())
        };
        Some(at(listed, message))
    })
}

/// Warns of two exposes as port 80. They share one ClusterIP Service, which keeps only the first
/// expose of each port number.
fn two_as_80(name: &str, service: &Service) -> Option<Remark> {
    let is_80 =
        |listed: &&Listed| listed.expose.external_port == 80 && !listed.expose.is_random_port();
    let mut all = service.exposes.iter().filter(is_80);
    let first = all.next()?.expose.container_port;
    let second = all.find(|listed| listed.expose.container_port != first)?;
    let message = format!(
        "`{name}` exposes both {first} and {} as 80, and only {first} gets the traffic. Give the other another `as`, or a service of its own",
        second.expose.container_port
    );
    Some(at(second, message))
}

fn ties(name: &str, service: &Service) -> Option<Remark> {
    let is_tie = |pair: &&[Listed]| {
        let differ = pair[0].expose != pair[1].expose
            && pair.iter().all(|listed| listed.expose.is_random_port());
        differ && pair[0].order() == pair[1].order()
    };
    let tie =
        service.exposes.windows(2).find(is_tie).filter(|_| service.exposes.len() > STABLE_SORT)?;
    let message = format!(
        "`{name}` exposes one container port under several numbers, and Akash's clients differ in how they order those: plan from your manifest JSON to be sure"
    );
    Some(Remark::new(Some(tie[1].line), message))
}

/// Consecutive promised ports go to the entries in their order, which need not be the range's.
fn shuffled_range(service: &Service) -> Option<Remark> {
    let (wish, line) = service.wish.as_ref()?;
    let exposes = Vec::from_iter(service.exposes.iter().map(|listed| listed.expose));
    let entries = layout([(&*wish.service, &exposes[..])]);
    let places = HashMap::<_, _>::from_iter(
        entries.iter().map(|entry| entry.target.container_port).zip(0..=u16::MAX),
    );
    let is_shuffled = |range: &&RangeInclusive<u16>| {
        let places: Option<Vec<_>> =
            (*range).clone().map(|port| places.get(&port).copied()).collect();
        places.is_some_and(|places| !is_consecutive(&places))
    };
    let range = wish.ranges.iter().find(is_shuffled)?;
    let message = format!(
        "the ports {}-{} will not be consecutive outside, as Akash puts them in another order, and so get no passthrough. Give them all the same `to`, and one `as` each",
        range.start(),
        range.end()
    );
    Some(Remark::new(Some(*line), message))
}

fn refused_wishes(service: &Service) -> impl Iterator<Item = Remark> {
    service.wish.iter().flat_map(|(wish, line)| {
        let name = &wish.service;
        let malformed = wish.is_malformed.then(|| format!("{VARIABLE} takes container ports and ranges, 256 ports at most, as in 7777,50000-50009, with commas between them, and the rest is passed over"));
        let refused = wish.refused().into_iter().map(move |(ports, why)| format!("port {ports} of `{name}` gets no passthrough: {why}"));
        malformed.into_iter().chain(refused).map(|message| Remark::new(Some(*line), message))
    })
}
