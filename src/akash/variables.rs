//! The environment variables that tell a container its external ports.

use std::collections::HashSet;

use super::layout::{Entry, Protocol};

pub const PORT_PREFIX: &str = "AKASH_EXTERNAL_PORT_";
pub const LISTEN_PREFIX: &str = "AKASH_LISTEN_PORT_";
/// A copy of the provider's [`PUBLIC_HOSTNAME`], which comes too late in the list for `$(…)`.
pub const HOST: &str = "AKASH_EXTERNAL_HOST";
pub const PUBLIC_HOSTNAME: &str = "AKASH_CLUSTER_PUBLIC_HOSTNAME";

/// The port variables of `service`, given each entry of the lease and its value. Where two
/// entries would give one name, TCP comes before UDP, and then the first has it.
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
        (format!("{PORT_PREFIX}{}_{port}", owner.to_ascii_uppercase().replace('-', "_")), *value)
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

pub fn is_ours(name: &str) -> bool {
    name == HOST || name.starts_with(PORT_PREFIX) || name.starts_with(LISTEN_PREFIX)
}

/// The names that the kubelet would look up in `text`. To it, `$$` is a plain dollar.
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
