//! Keeps a Service and its intent annotation in step, where that moves no NodePort. An amendment
//! writes the intent, and restores what an update that missed the webhook has dropped: the second
//! protocol of a pair, and passthrough.

use std::sync::Arc;

use super::{pods::is_after_install, situation::Situation};
use crate::{
    akash::{
        layout::{Pair, Target},
        variables::{LISTEN_PREFIX, by_protocol},
    },
    contract::intent::{Intended, Intent},
    model::{
        objects::Service,
        pods::LeasePod,
        slots::{Slot, port_of},
        state::BidState,
    },
    rules::passthrough::{Listening, target_port},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Amendment {
    pub intent: Intent,
    /// The new target ports, by the index of their entries.
    pub targets: Vec<(usize, u16)>,
    pub pairs: Vec<Dropped>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dropped {
    pub service_port: u16,
    pub node_port: u16,
    pub target_port: u16,
    pub pair: Pair,
}

fn absent_pair(state: &BidState, service: &Service, port: u16, target: &Target) -> Option<Pair> {
    state.pair_of(state.entry(target)?).filter(|_| !service.has_pair(port))
}

/// The pod to read whole, when the intent does not say whether the Service had a pair or
/// passthrough but the pod's variables do. Release 0.1.0 wrote no intent, and gave the pods
/// variables for both protocols if it made a pair.
pub fn pod_to_ask(at: &Situation, service: &Service) -> Option<Arc<LeasePod>> {
    let lacks_one = |(port, target): &_| absent_pair(at.state, service, *port, target).is_some();
    let listening = Listening::of(at.state, service.service(), at.policy.offers);
    let is_unknown = (service.intent.is_empty() && service.routes().iter().any(lacks_one))
        || listening.is_some_and(|listening| !listening.is_decided);
    at.state.pods_behind(service).find(|pod| is_unknown && pod.is_complete).cloned()
}

/// Decides passthrough. It stays off if some pod was not told where to listen, and will not be
/// evicted to correct that.
fn listening<'a>(
    at: &Situation<'a>,
    service: &Service,
    pods: &[&LeasePod],
    told_ports: &[(String, u16)],
) -> Option<Listening<'a>> {
    let listening = Listening::of(at.state, service.service(), at.policy.offers)?;
    let was_told = told_ports.iter().any(|(name, _)| name.starts_with(LISTEN_PREFIX));
    let will_follow = |pod: &&LeasePod| match pod.is_complete {
        true => was_told,
        false => at.policy.evicts && is_after_install(pod, at.term.installed),
    };
    let stays = listening.is_decided || pods.iter().all(will_follow);
    Some(if stays { listening } else { listening.switched_off() })
}

/// `told_ports` are the port variables of the [`pod_to_ask`], if there is one.
pub fn amendment(
    at: &Situation,
    slots: &[Slot],
    service: &Service,
    told_ports: &[(String, u16)],
) -> Amendment {
    let state = at.state;
    let pods = Vec::from_iter(state.pods_behind(service).map(|pod| &**pod));
    let listening = listening(at, service, &pods, told_ports);
    let routing = listening.map(|listening| listening.on(slots));
    let mut entries = Vec::new();
    let mut amendment = Amendment::default();
    for (port, target) in service.routes() {
        let meant = port_of(slots, &target).unwrap_or(port);
        let leads_to =
            |container_port| target_port(routing.as_ref(), container_port, Some(meant), &pods);
        let had = |pair: &Pair| {
            let told = (by_protocol(pair.container_port, pair.protocol), meant);
            service.intent.is_pair(&target, Some(meant))
                || (service.intent.is_empty() && told_ports.contains(&told))
        };
        let dropped = absent_pair(state, service, port, &target).filter(had);
        let is_pair = service.has_pair(port) || dropped.is_some();
        entries.push(Intended::new(&target, Some(meant), leads_to(target.container_port), is_pair));
        amendment.pairs.extend(dropped.map(|pair| Dropped {
            service_port: target.service_port,
            node_port: port,
            target_port: leads_to(pair.container_port),
            pair,
        }));
        for (container_port, protocol) in
            state.entry(&target).into_iter().flat_map(|entry| entry.container_ports())
        {
            let index = service
                .ports
                .iter()
                .position(|live| live.node_port == Some(port) && live.protocol == protocol);
            let wrong =
                index.filter(|index| service.ports[*index].target_port != leads_to(container_port));
            amendment.targets.extend(wrong.map(|index| (index, leads_to(container_port))));
        }
    }
    Amendment { intent: Intent::new(entries, listening.map(Listening::intent)), ..amendment }
}

pub fn is_needed(at: &Situation, slots: &[Slot], service: &Service) -> bool {
    let as_it_is = Amendment { intent: service.intent.clone(), ..Amendment::default() };
    at.state.has_live_namespace()
        && !service.deleting
        && amendment(at, slots, service, &[]) != as_it_is
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::{
            layout::{Protocol::*, tests::global},
            passthrough::Wish,
            variables::listen,
        },
        contract::intent::Passthrough,
        model::policy::{Offers, Policy, Term},
        testing::scenes::{Scene, at, pod, policy, situation},
        world::ledger::Ledger,
    };

    /// A lease whose only entry is port 53, on NodePort 1.
    fn state(intent: &str) -> BidState {
        let web = &[("web", 53, 53)];
        let mut state = Scene::new(1).deployed(web).service(web, &[1]).state();
        Arc::make_mut(&mut state.services[0]).intent = Intent::parse(intent);
        state
    }

    /// `pod` is behind the Service. If it is complete, it has the variables `told_ports`.
    fn amend(
        mut state: BidState,
        policy: &Policy,
        pod: LeasePod,
        told_ports: &[(String, u16)],
    ) -> Amendment {
        state.pods.insert(pod.name.clone(), Arc::new(pod));
        let ledger = Ledger::new("1-6".parse().unwrap());
        let term = Term { installed: at(5), ..Term::default() };
        let at = Situation { term, ..situation(&state, &ledger, policy, 9) };
        let told_ports = pod_to_ask(&at, &state.services[0]).map_or(&[][..], |_| told_ports);
        amendment(&at, &[], &state.services[0], told_ports)
    }

    #[test]
    fn a_second_protocol_is_added_only_where_the_service_had_it_and_the_manifest_has_it() {
        let pair = r#"{"ports":[{"port":53,"containerPort":53,"nodePort":1,"pair":true}]}"#;
        let renumbered = &pair.replacen("53", "54", 1);
        let single = &pair.replace(r#","pair":true"#, "");
        // The intent, the port in the pods' variable, whether the Manifest has both, and the result.
        let cases: [(&str, _, _, &str); 6] = [
            (pair, 0, true, pair),
            (renumbered, 0, true, pair),
            (pair, 0, false, single),
            (single, 1, true, single),
            ("", 1, true, pair),
            ("", 2, true, single),
        ];
        for (intent, told, has_both, expected) in cases {
            let mut state = state(intent);
            let second = has_both.then_some(Pair { index: 1, container_port: 53, protocol: Udp });
            Arc::make_mut(state.manifest.as_mut().unwrap()).content.as_mut().unwrap().1[0].pair =
                second;
            let told_ports = [(by_protocol(53, Udp), told)];
            let amendment = amend(state, &policy(), pod("a", 9, Some("")), &told_ports);
            let result = (amendment.intent.to_string(), amendment.pairs.len());
            assert_eq!(result, (expected.into(), usize::from(expected == pair)), "{intent} {told}");
        }
    }

    fn with_passthrough(decided: &str) -> BidState {
        let mut state = state(&format!(r#"{{"ports":[],"passthrough":{decided}}}"#));
        let wish = Wish::read("web", ["AKASH_PORT_PASSTHROUGH=53"], &[global(53, 53, Tcp)]);
        Arc::make_mut(state.manifest.as_mut().unwrap()).wishes.extend(wish);
        state
    }

    #[test]
    fn passthrough_is_not_switched_on_under_a_pod_that_would_not_follow() {
        let untold = |made| pod("a", made, None);
        let told = || pod("a", 9, Some("AKASH_LISTEN_PORT_53=1"));
        let usual = policy();
        let no_evictions = Policy { evicts: false, ..policy() };
        let unoffered = Policy { offers: Offers { passthrough: false, ..Offers::ALL }, ..policy() };
        let cases = [
            ("told", "null", &usual, told(), true),
            ("made in an outage", "null", &usual, untold(9), true),
            ("the same, with no evictions", "null", &no_evictions, untold(9), false),
            ("made before the install", "null", &usual, untold(4), false),
            ("made under 0.1.0", "null", &usual, pod("a", 9, Some("")), false),
            ("not offered", "null", &unoffered, told(), false),
            ("no longer offered", r#""on""#, &unoffered, untold(4), true),
            ("declined", r#"{"offAt":1}"#, &usual, told(), false),
            ("declined before an update", r#"{"offAt":0}"#, &usual, told(), true),
        ];
        for (name, decided, policy, pod, is_on) in cases {
            let told_ports = Vec::from_iter(pod.told.as_ref().map(|_| (listen(53), 1)));
            let intent = amend(with_passthrough(decided), policy, pod, &told_ports).intent;
            assert_eq!(intent.passthrough == Some(Passthrough::On), is_on, "{name}");
        }
    }

    #[test]
    fn a_service_with_passthrough_leads_to_where_its_pod_listens() {
        for (told, expected) in [
            (None, None),
            (Some("AKASH_LISTEN_PORT_53=1"), Some(1)),
            (Some("AKASH_LISTEN_PORT_53=2"), Some(2)),
            (Some("AKASH_LISTEN_PORT_53="), None),
            (Some(""), Some(1)),
        ] {
            let targets =
                amend(with_passthrough(r#""on""#), &policy(), pod("a", 9, told), &[]).targets;
            assert_eq!(targets, Vec::from_iter(expected.map(|port| (0, port))), "{told:?}");
        }
    }
}
