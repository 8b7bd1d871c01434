//! Warns of keys that look as if they bear on ports, and that Akash ignores where they stand.

use crate::sdl::{
    remark::Remark,
    template::unmask,
    tree::{Node, Value},
};

const IN_EXPOSE: [&str; 6] = ["port", "as", "proto", "to", "accept", "http_options"];
const IN_SERVICE: [&str; 9] = [
    "image",
    "command",
    "args",
    "env",
    "expose",
    "params",
    "depends-on",
    "dependencies",
    "credentials",
];

/// What other formats call the keys of an expose, in small letters and without `_` or `-`.
const OTHER_NAMES: [(&str, &[&str]); 5] = [
    ("`proto`", &["protocol", "protocols", "type", "transport", "udp", "tcp"]),
    (
        "`as`",
        &[
            "externalport",
            "external",
            "published",
            "publicport",
            "hostport",
            "nodeport",
            "serviceport",
        ],
    ),
    ("`port`", &["ports", "containerport", "targetport", "target", "internalport"]),
    ("`accept`", &["host", "hosts", "hostname", "hostnames", "domain", "domains"]),
    ("an item under `to`", &["global", "public", "service", "ip"]),
];

fn keys(node: &Node) -> impl Iterator<Item = (String, &Node)> {
    let entries = node.entries("").unwrap_or_default().iter().filter(|(_, value)| !value.is_null());
    entries.filter_map(|(key, _)| Some((unmask(key.text()?), key)))
}

fn plain(key: &str) -> String {
    key.to_lowercase().replace(['_', '-', ' ', ':'], "")
}

/// Whether `key` is `right`, apart from case, punctuation or a typo.
fn is_like(key: &str, right: &str) -> bool {
    let key = plain(key);
    let right = plain(right);
    let slips = if right.len() > 4 { 2 } else { 1 };
    key.len() < 20
        && strsim::osa_distance(&key, &right) <= slips
        && (key.len() > 2 || key == right || right.len() == 2)
}

fn meant_in_expose(key: &str) -> Option<String> {
    let other = OTHER_NAMES.iter().find(|(_, names)| names.contains(&&*plain(key)));
    let nearest = IN_EXPOSE
        .iter()
        .filter(|right| is_like(key, right))
        .min_by_key(|right| strsim::osa_distance(&plain(key), right));
    other.map(|(right, _)| (*right).to_owned()).or(nearest.map(|right| format!("`{right}`")))
}

fn ignored(name: &str, key: &Node, meant: &str) -> Remark {
    key.remark(format!(
        "`{name}` has no effect here, and Akash's JavaScript SDK refuses it: you may mean {meant}"
    ))
}

pub fn in_expose(expose: &Node) -> impl Iterator<Item = Remark> {
    let unknown = keys(expose).filter(|(name, _)| !IN_EXPOSE.contains(&&**name));
    unknown.filter_map(|(name, key)| Some(ignored(&name, key, &meant_in_expose(&name)?)))
}

fn meant_around_expose(name: &str) -> Option<&'static str> {
    let inner =
        ["to", "as", "proto", "protocol", "accept", "global", "ip"].contains(&&*plain(name));
    let outer = is_like(name, "expose")
        || ["port", "ports", "exposedports", "publish", "endpoints"].contains(&&*plain(name));
    inner
        .then_some("to indent it under an item of `expose`")
        .or(outer.then_some("`expose`, under a service"))
}

pub fn in_service(service: &Node) -> impl Iterator<Item = Remark> {
    let has_ours = |name: &str| {
        let items = service.get(name).and_then(|list| list.items("")).into_iter().flatten();
        items.filter_map(Node::text).any(|text| text.contains("AKASH_"))
    };
    let meant = move |name: &str| {
        meant_around_expose(name)
            .or((plain(name).starts_with("env") && has_ours(name)).then_some("`env`"))
    };
    let unknown = keys(service).filter(|(name, _)| !IN_SERVICE.contains(&&**name));
    unknown.filter_map(move |(name, key)| Some(ignored(&name, key, meant(&name)?)))
}

pub fn at_the_top(root: &Node) -> impl Iterator<Item = Remark> {
    let unknown = keys(root).filter(|(name, _)| name != "endpoints");
    unknown.filter_map(|(name, key)| Some(ignored(&name, key, meant_around_expose(&name)?)))
}

/// For a key under `services` that `deployment` does not place.
pub fn in_unplaced(name: &str, key: &Node, service: &Node) -> Option<Remark> {
    if matches!(service.value, Value::List(_)) {
        return Some(ignored(name, key, meant_around_expose(name)?));
    }
    let exposes = service.get("expose").ok()?.items("").ok()?;
    let mut destinations =
        exposes.filter_map(|expose| expose.get("to").ok()?.items("").ok()).flatten();
    let is_global = |to: &Node| {
        to.get("global")
            .ok()
            .and_then(Node::text)
            .is_some_and(|text| ["true", "yes", "y", "on"].contains(&&*text.to_lowercase()))
    };
    destinations.any(is_global).then(|| {
        key.remark(format!(
            "`{name}` is not placed under `deployment`, so it does not run and gets no ports"
        ))
    })
}
