//! The environment variables that tell a container where the world reaches it.
//!
//! Their names are here. `rules::admit::pod` gives them their values, `sdl::Group` plans them, and the
//! webhook copies [`HOST`] from the pod itself.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::layout::{Entry, Protocol};

pub const PORT_PREFIX: &str = "AKASH_EXTERNAL_PORT_";
pub const LISTEN_PREFIX: &str = "AKASH_LISTEN_PORT_";
/// A copy of [`PUBLIC_HOSTNAME`]. The provider appends that variable after the tenant's, where
/// `$(…)` cannot refer to it.
pub const HOST: &str = "AKASH_EXTERNAL_HOST";
pub const PUBLIC_HOSTNAME: &str = "AKASH_CLUSTER_PUBLIC_HOSTNAME";
/// A service's own leased IP. With the suffix `_<SERVICE>`, the leased IP of the named service.
pub const IP: &str = "AKASH_EXTERNAL_IP";
/// If the tenant sets this to `true`, the operator overrides the tenant's values for its variables.
pub const DEFAULTS: &str = "AKASH_PORT_DEFAULTS";

/// The most variables that the operator tracks for one container. The largest bid has 256 ports.
const MOST_NEEDED: usize = 300;
/// None of the operator's variables has a longer name.
const LONGEST_NAME: usize = 100;

fn in_capitals(service: &str) -> String {
    service.to_ascii_uppercase().replace('-', "_")
}

/// The port variables of `service`, given each entry of the lease and its value. If two entries
/// would produce the same name, TCP wins over UDP, and then the earlier entry wins.
pub fn variables<T: Copy>(entries: &[(Entry, T)], service: &str) -> Vec<(String, T)> {
    let mut routes = Vec::new();
    for (Entry { target, pair }, value) in entries {
        routes.push((&target.service, target.container_port, target.protocol, *value));
        routes
            .extend(pair.map(|pair| (&target.service, pair.container_port, pair.protocol, *value)));
    }
    routes.sort_by_key(|(_, _, protocol, _)| *protocol != Protocol::Tcp);

    let own = routes.iter().filter(|(owner, ..)| *owner == service).flat_map(
        |(_, port, protocol, value)| {
            [(format!("{PORT_PREFIX}{port}"), *value), (by_protocol(*port, *protocol), *value)]
        },
    );
    let all = routes.iter().map(|(owner, port, _, value)| {
        (format!("{PORT_PREFIX}{}_{port}", in_capitals(owner)), *value)
    });
    let mut seen = HashSet::new();
    own.chain(all).filter(|(name, _)| seen.insert(name.clone())).collect()
}

/// The name that gives the NodePort of one protocol of a container port.
pub fn by_protocol(container_port: u16, protocol: Protocol) -> String {
    format!("{PORT_PREFIX}{container_port}_{protocol}")
}

/// The name that gives the port to listen on, in place of a container port.
pub fn listen(container_port: u16) -> String {
    format!("{LISTEN_PREFIX}{container_port}")
}

/// The IP variables of `service`, given the value for each service that has a leased IP.
pub fn ip_variables<T: Copy>(leased: &BTreeMap<&str, T>, service: &str) -> Vec<(String, T)> {
    let own = leased.get(service).map(|value| (IP.to_owned(), *value));
    let all = leased.iter().map(|(owner, value)| (format!("{IP}_{}", in_capitals(owner)), *value));
    own.into_iter().chain(all).collect()
}

pub fn is_ip(name: &str) -> bool {
    name.strip_prefix(IP).is_some_and(|rest| rest.is_empty() || rest.starts_with('_'))
}

pub fn is_ours(name: &str) -> bool {
    name == HOST || is_ip(name) || name.starts_with(PORT_PREFIX) || name.starts_with(LISTEN_PREFIX)
}

/// Whether this value of [`DEFAULTS`] turns it on.
pub fn is_true(value: &str) -> bool {
    value.trim().eq_ignore_ascii_case("true")
}

/// Whether the tenant's values for the operator's variables are only fallbacks, for providers
/// without the operator. If a name is repeated in `env`, the last value wins, as in a container.
pub fn has_defaults(env: &[(&str, &str)]) -> bool {
    env.iter().rfind(|(name, _)| *name == DEFAULTS).is_some_and(|(_, value)| is_true(value))
}

/// The operator's variables that a container refers to or has a default for. A default counts
/// because a program may read the variable straight from its environment.
pub fn used<'a>(env: &[(&'a str, &'a str)], command_line: &[&'a str]) -> BTreeSet<&'a str> {
    let texts = env.iter().map(|(_, value)| value).chain(command_line);
    let referred =
        texts.flat_map(|text| references(text).into_iter().chain(shell_references(text)));
    let with_defaults = if has_defaults(env) { env } else { &[] };
    let is_plausible = |name: &&str| {
        let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        is_ours(name) && is_word && name.len() <= LONGEST_NAME
    };
    let mut names = BTreeSet::new();
    for name in with_defaults.iter().map(|(name, _)| *name).chain(referred).filter(is_plausible) {
        names.insert(name);
        if names.len() == MOST_NEEDED {
            break;
        }
    }
    names
}

/// The [`used`] variables that the operator must set, because the tenant has not fixed their
/// values.
pub fn needed<'a>(env: &[(&'a str, &'a str)], command_line: &[&'a str]) -> BTreeSet<&'a str> {
    let mut names = used(env, command_line);
    if !has_defaults(env) {
        // The Service targets the listen port that the operator chose, so the tenant's value for it
        // is always overridden.
        for (name, _) in env.iter().filter(|(name, _)| !name.starts_with(LISTEN_PREFIX)) {
            names.remove(name);
        }
    }
    names
}

/// The names that a shell would look up in `text`.
pub fn shell_references(text: &str) -> impl Iterator<Item = &str> {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let starts = text.split('$').skip(1).map(|rest| rest.strip_prefix('{').unwrap_or(rest));
    starts
        .filter_map(move |rest| rest.split(|c| !is_word(c)).next().filter(|name| !name.is_empty()))
}

/// The names that the kubelet would look up in `text`. The kubelet reads `$$` as a literal `$`.
pub fn references(mut text: &str) -> Vec<&str> {
    let mut names = Vec::new();
    while let Some((_, rest)) = text.split_once('$') {
        text = match rest.strip_prefix('(').and_then(|rest| rest.split_once(')')) {
            Some((name, rest)) => {
                names.push(name);
                rest
            }
            None if rest.starts_with('(') => break,
            None => rest.strip_prefix('$').unwrap_or(rest),
        };
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::akash::layout::{Protocol::*, layout, tests::global};

    #[test]
    fn references_are_read_as_the_kubelet_reads_them() {
        let cases: [(&str, &[&str]); 5] = [
            ("$(A):$(B)", &["A", "B"]),
            ("$$(A) $$$(B)", &["B"]),
            ("$A ${B} $ (C) $", &[]),
            ("$(echo $(A))", &["echo $(A"]),
            ("é$é$(A", &[]),
        ];
        for (text, expected) in cases {
            assert_eq!(references(text), expected, "{text}");
        }
    }

    #[test]
    fn a_container_needs_what_it_refers_to_or_has_a_default_for_and_does_not_set_itself() {
        let [port, listen] = ["AKASH_EXTERNAL_PORT_7", "AKASH_LISTEN_PORT_7"];
        let both = "$(AKASH_EXTERNAL_PORT_7) ${AKASH_LISTEN_PORT_7} $HOME";
        type Case<'a> = (&'a [(&'a str, &'a str)], &'a [&'a str], &'a [&'a str]);
        let cases: [Case; 7] = [
            (&[("A", both)], &[], &[port, listen]),
            (&[], &[both], &[port, listen]),
            (&[(port, "1"), (listen, "7")], &[both], &[listen]),
            (&[(port, "1")], &[], &[]),
            (&[(port, "1"), (DEFAULTS, "true")], &[], &[port]),
            (&[("A", "$$(AKASH_EXTERNAL_PORT_7)")], &[], &[]),
            (&[("A", "$(AKASH_EXTERNAL_PORT_7,=)")], &[], &[]),
        ];
        for (env, command_line, expected) in cases {
            assert_eq!(Vec::from_iter(needed(env, command_line)), expected, "{env:?}");
        }
        let many = String::from_iter((0..10_000).map(|n| format!("${PORT_PREFIX}{n} ")));
        assert_eq!(needed(&[], &[&many]).len(), MOST_NEEDED);
    }

    #[test]
    fn a_shell_reads_names_with_or_without_braces() {
        assert!(shell_references("$A:${B_1:-x}/$(C) $ é$é").eq(["A", "B_1"]));
    }

    #[test]
    fn only_a_service_with_a_leased_ip_has_the_short_name() {
        let leased = BTreeMap::from([("my-db", 1), ("web", 2)]);
        let all = [(format!("{IP}_MY_DB"), 1), (format!("{IP}_WEB"), 2)];
        assert_eq!(ip_variables(&leased, "worker"), all);
        assert_eq!(ip_variables(&leased, "web"), [&[(IP.into(), 2)][..], &all].concat());
        assert_eq!([IP, &all[0].0, "AKASH_EXTERNAL_IPS"].map(is_ip), [true, true, false]);
    }

    #[test]
    fn tcp_and_then_the_first_entry_has_a_name_that_two_would_give() {
        let node = [global(53, 1, Udp), global(53, 2, Tcp), global(53, 3, Tcp)];
        let relay = [global(4001, 4001, Tcp), global(4002, 4001, Udp)];
        let entries = layout([("node", &node[..]), ("p2p-relay", &relay[..])]);
        let entries: Vec<_> = entries.into_iter().zip(30100..).collect();
        let names = |service| -> Vec<_> {
            let short =
                |(name, port): (String, u16)| format!("{}={port}", &name[PORT_PREFIX.len()..]);
            variables(&entries, service).into_iter().map(short).collect()
        };
        let shared = ["NODE_53=30101", "P2P_RELAY_4001=30103", "P2P_RELAY_4002=30103"];
        assert_eq!(
            names("node"),
            [&["53=30101", "53_TCP=30101", "53_UDP=30100"][..], &shared].concat()
        );
        let relay = ["4001=30103", "4001_TCP=30103", "4002=30103", "4002_UDP=30103"];
        assert_eq!(names("p2p-relay"), [&relay[..], &shared].concat());
        assert_eq!(names("db"), shared);
    }
}
