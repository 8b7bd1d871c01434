//! Keeps a Service and its intent in step, where that moves no port: it writes the intent, and puts
//! back the second protocol of a pair that an unseen update has dropped.

use super::{
    assign::{Slot, port_of},
    facts::{Lease, Service},
};
use crate::{
    akash::{
        layout::{Target, Twin},
        variables::by_protocol,
    },
    contract::intent::{Intended, Intent},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Amendment {
    pub intent: Intent,
    pub twins: Vec<Dropped>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dropped {
    pub service_port: u16,
    pub node_port: u16,
    pub twin: Twin,
}

fn absent_twin(lease: &Lease, service: &Service, port: u16, target: &Target) -> Option<Twin> {
    lease.entry(target)?.twin.filter(|_| !service.has_pair(port))
}

/// 0.1.0 wrote no intent. If it gave such a Service a pair, it told the pods of both protocols.
pub fn must_ask_pods(lease: &Lease, service: &Service) -> bool {
    let lacks_one = |(port, target): &_| absent_twin(lease, service, *port, target).is_some();
    service.intent.is_empty() && service.routes().iter().any(lacks_one)
}

/// `told` is the variables of its pods, if [`must_ask_pods`].
pub fn amendment(
    lease: &Lease,
    slots: &[Slot],
    service: &Service,
    told: &[(String, u16)],
) -> Amendment {
    let (mut entries, mut twins) = (Vec::new(), Vec::new());
    for (port, target) in service.routes() {
        let meant = port_of(slots, &target).unwrap_or(port);
        let had = |twin: &Twin| {
            service.intent.is_pair(&target, Some(meant))
                || told.contains(&(by_protocol(twin.container_port, twin.protocol), meant))
        };
        let dropped = absent_twin(lease, service, port, &target).filter(had);
        entries.push(Intended::new(
            &target,
            Some(meant),
            service.has_pair(port) || dropped.is_some(),
        ));
        let service_port = target.service_port;
        twins.extend(dropped.map(|twin| Dropped { service_port, node_port: port, twin }));
    }
    Amendment { intent: entries.into_iter().collect(), twins }
}

pub fn is_needed(lease: &Lease, slots: &[Slot], service: &Service) -> bool {
    let Amendment { intent, twins } = amendment(lease, slots, service, &[]);
    lease.has_live_namespace()
        && !service.deleting
        && (intent != service.intent || !twins.is_empty())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{akash::layout::Protocol::Udp, rules::fixtures::Scene};

    #[test]
    fn a_second_protocol_is_added_only_where_the_service_had_it_and_the_manifest_has_it() {
        let web = &[("web", 53, 53)];
        let pair = r#"[{"port":53,"containerPort":53,"nodePort":1,"pair":true}]"#;
        let renumbered = r#"[{"port":54,"containerPort":53,"nodePort":1,"pair":true}]"#;
        let single = r#"[{"port":53,"containerPort":53,"nodePort":1}]"#;
        // The intent, the port in the pods' variable, whether the Manifest has both, and the result.
        let cases = [
            (pair, 0, true, pair),
            (renumbered, 0, true, pair),
            (pair, 0, false, single),
            (single, 0, true, single),
            ("", 1, true, pair),
            ("", 2, true, single),
        ];
        for (intent, told, has_both, expected) in cases {
            let mut lease = Scene::new(1).deployed(web).service(web, &[1]).lease();
            let twin = has_both.then_some(Twin { index: 1, container_port: 53, protocol: Udp });
            Arc::make_mut(lease.manifest.as_mut().unwrap()).content.as_mut().unwrap().1[0].twin =
                twin;
            Arc::make_mut(&mut lease.services[0]).intent = Intent::parse(intent);
            let service = &lease.services[0];
            assert_eq!(must_ask_pods(&lease, service), intent.is_empty());
            let amendment = amendment(&lease, &[], service, &[(by_protocol(53, Udp), told)]);
            let result = (amendment.intent.to_string(), amendment.twins.len());
            assert_eq!(result, (expected.into(), usize::from(expected == pair)), "{intent} {told}");
        }
    }
}
