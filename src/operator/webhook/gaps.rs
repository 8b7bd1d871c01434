//! Which NodePorts the apiserver would choose for a write. We fill in just those, so that the
//! Service comes out as it would without us, but for the numbers.

use std::collections::{HashMap, HashSet};

use crate::cluster::decode::service::{ServiceSpec, WirePort};

/// A place in a Service where the apiserver would choose one NodePort.
#[derive(Debug, PartialEq)]
pub enum Gap {
    /// The indices of the entries in `spec.ports` that share the NodePort.
    Entries(Vec<usize>),
    HealthCheck,
}

pub fn gaps(new: &ServiceSpec, old: Option<&ServiceSpec>) -> Vec<Gap> {
    let mut gaps = match old {
        _ if !new.allocates() => Vec::new(),
        None => in_a_create(&new.ports),
        Some(old) => in_an_update(&new.ports, if old.allocates() { &old.ports } else { &[] }),
    };
    let keeps_its_own = old.is_some_and(ServiceSpec::checks_health);
    if new.checks_health() && new.health_check_port().is_none() && !keeps_its_own {
        gaps.push(Gap::HealthCheck);
    }
    gaps
}

/// In a create, entries of equal `port` share one NodePort. If one of them names its NodePort, the
/// others get that too and are no gap.
fn in_a_create(entries: &[WirePort]) -> Vec<Gap> {
    let named = entries.iter().filter(|entry| entry.node_port().is_some());
    let mut settled: HashSet<_> = named.map(|entry| entry.port).collect();
    let mut sharing = HashMap::<_, Vec<_>>::new();
    for (index, entry) in entries.iter().enumerate() {
        sharing.entry(entry.port).or_default().push(index);
    }
    let firsts = entries.iter().filter(|entry| settled.insert(entry.port));
    firsts.filter_map(|entry| sharing.remove(&entry.port)).map(Gap::Entries).collect()
}

/// In an update, an entry keeps the NodePort of the old entry with the same name, unless another
/// entry asks for that NodePort.
fn in_an_update(entries: &[WirePort], old: &[WirePort]) -> Vec<Gap> {
    let named: HashSet<_> = entries.iter().filter_map(WirePort::node_port).collect();
    let old: HashMap<_, _> = old.iter().map(|old| (&old.name, old.node_port())).collect();
    let keeps_one = |entry: &WirePort| {
        let before = old.get(&entry.name).copied().flatten();
        before.is_some_and(|port| !named.contains(&port))
    };
    let is_open =
        |(_, entry): &(usize, &WirePort)| entry.node_port().is_none() && !keeps_one(entry);
    entries.iter().enumerate().filter(is_open).map(|(index, _)| Gap::Entries(vec![index])).collect()
}

/// The ports that the write asks for by number, and that the Service does not have yet.
pub fn named(new: &ServiceSpec, old: Option<&ServiceSpec>) -> Vec<u16> {
    let mut seen: HashSet<_> = old.iter().flat_map(|old| old.node_ports()).collect();
    new.node_ports().filter(|port| seen.insert(*port)).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// As in `LoadBalancer,local a:80:0 b:81:30001`: each entry's name, port and NodePort.
    fn spec(text: &str) -> ServiceSpec {
        let (kind, entries) = text.split_once(' ').unwrap();
        let entry = |text: &str| {
            let parts = Vec::from_iter(text.split(':'));
            let [port, node_port] = [1, 2].map(|n| parts[n].parse::<u16>().unwrap());
            json!({"name": parts[0], "port": port, "nodePort": node_port})
        };
        let spec = json!({
            "type": kind.split(',').next(),
            "externalTrafficPolicy": if kind.contains("local") { "Local" } else { "Cluster" },
            "allocateLoadBalancerNodePorts": !kind.contains("none"),
            "ports": Vec::from_iter(entries.split(' ').map(entry)),
        });
        serde_json::from_value(spec).unwrap()
    }

    #[test]
    fn only_what_the_apiserver_would_choose_is_a_gap() {
        let cases = [
            ("", "NodePort a:1:0 b:2:0 c:1:0", "[Entries([0, 2]), Entries([1])]"),
            ("", "NodePort a:1:0 b:1:7", "[]"),
            ("", "ClusterIP a:1:0", "[]"),
            ("", "LoadBalancer,local a:1:0", "[Entries([0]), HealthCheck]"),
            ("", "LoadBalancer,local,none a:1:0", "[HealthCheck]"),
            ("", "NodePort,local,none a:1:0", "[Entries([0])]"),
            ("NodePort a:1:7", "NodePort a:2:0 b:2:0", "[Entries([1])]"),
            ("NodePort a:1:7", "NodePort a:1:0 b:2:7", "[Entries([0])]"),
            ("ClusterIP a:1:0", "NodePort a:1:0 b:1:0", "[Entries([0]), Entries([1])]"),
            ("LoadBalancer,none a:1:7", "LoadBalancer a:1:0", "[Entries([0])]"),
            ("NodePort,local a:1:7", "LoadBalancer,local a:1:0", "[HealthCheck]"),
            ("LoadBalancer,local a:1:7", "LoadBalancer,local a:1:0", "[]"),
        ];
        for (old, new, expected) in cases {
            let before = (!old.is_empty()).then(|| spec(old));
            assert_eq!(
                format!("{:?}", gaps(&spec(new), before.as_ref())),
                expected,
                "{old} to {new}"
            );
        }
    }
}
