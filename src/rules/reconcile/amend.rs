//! Keeps a Service and its intent in step, where that moves no NodePort. It writes the intent, and
//! puts back what an unseen update has dropped: the second protocol of a pair, and passthrough.

use super::situation::Situation;
use crate::{
    akash::{
        layout::{Pair, Target},
        variables::{LISTEN_PREFIX, by_protocol},
    },
    contract::intent::{Intended, Intent},
    model::{
        objects::Service,
        pods::PodVariables,
        slots::{Slot, port_of},
        state::BidState,
    },
    rules::{
        evict::bare::is_late,
        passthrough::{Listening, target_port},
    },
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

/// Where the intent does not say, what the pods were told does. 0.1.0 wrote no intent, and told the
/// pods of both protocols if it made a pair.
pub fn must_ask_pods(at: &Situation, service: &Service) -> bool {
    let lacks_one = |(port, target): &_| absent_pair(at.state, service, *port, target).is_some();
    (service.intent.is_empty() && service.routes().iter().any(lacks_one))
        || Listening::of(at.state, service.service(), at.policy)
            .is_some_and(|listening| !listening.is_decided)
}

/// It stays off under a pod that was not told where to listen, and will not be evicted for that.
fn listening<'a>(
    at: &Situation<'a>,
    service: &Service,
    pods: &[PodVariables],
) -> Option<Listening<'a>> {
    let listening = Listening::of(at.state, service.service(), at.policy)?;
    let stays_untold = |pod: &PodVariables| {
        let may_go = !pod.is_complete
            && at.policy.evicts
            && is_late(pod.created, at.state, at.term.installed);
        !may_go && !pod.ports.iter().any(|(name, _)| name.starts_with(LISTEN_PREFIX))
    };
    Some(if !listening.is_decided && pods.iter().any(stays_untold) {
        listening.switched_off()
    } else {
        listening
    })
}

/// `pods` are those that were made with the Service, if [`must_ask_pods`].
pub fn amendment(
    at: &Situation,
    slots: &[Slot],
    service: &Service,
    pods: &[PodVariables],
) -> Amendment {
    let (state, listening) = (at.state, listening(at, service, pods));
    let (mut entries, mut amendment) = (Vec::new(), Amendment::default());
    for (port, target) in service.routes() {
        let meant = port_of(slots, &target).unwrap_or(port);
        let leads_to = |container_port| target_port(listening, container_port, Some(meant));
        let had = |pair: &Pair| {
            let told = (by_protocol(pair.container_port, pair.protocol), meant);
            service.intent.is_pair(&target, Some(meant))
                || (service.intent.is_empty() && pods.iter().any(|pod| pod.ports.contains(&told)))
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
    use std::sync::Arc;

    use super::*;
    use crate::{
        akash::{
            layout::{Protocol::*, tests::global},
            passthrough::Wish,
            variables::listen,
        },
        model::policy::{Policy, Term},
        testing::scenes::{Scene, at, policy, situation},
        world::ledger::Ledger,
    };

    /// Its one entry is 53, on NodePort 1.
    fn state(intent: &str) -> BidState {
        let web = &[("web", 53, 53)];
        let mut state = Scene::new(1).deployed(web).service(web, &[1]).state();
        Arc::make_mut(&mut state.services[0]).intent = Intent::parse(intent);
        state
    }

    fn amend(state: &BidState, policy: &Policy, pod: PodVariables) -> Amendment {
        let (ledger, term) =
            (&Ledger::new("1-6".parse().unwrap()), Term { installed: at(5), ..Term::default() });
        let at = Situation { term, ..situation(state, ledger, policy, 9) };
        let pods = Vec::from_iter(must_ask_pods(&at, &state.services[0]).then_some(pod));
        amendment(&at, &[], &state.services[0], &pods)
    }

    #[test]
    fn a_second_protocol_is_added_only_where_the_service_had_it_and_the_manifest_has_it() {
        let pair = r#"{"ports":[{"port":53,"containerPort":53,"nodePort":1,"pair":true}]}"#;
        let (renumbered, single) =
            (&pair.replacen("53", "54", 1), &pair.replace(r#","pair":true"#, ""));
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
            let pod = PodVariables {
                ports: vec![(by_protocol(53, Udp), told)],
                ..PodVariables::default()
            };
            let amendment = amend(&state, &policy(), pod);
            let result = (amendment.intent.to_string(), amendment.pairs.len());
            assert_eq!(result, (expected.into(), usize::from(expected == pair)), "{intent} {told}");
        }
    }

    #[test]
    fn passthrough_is_not_switched_on_under_a_pod_that_would_not_follow() {
        let bare = |made| PodVariables { created: at(made), ..PodVariables::default() };
        let told = || PodVariables { ports: vec![(listen(53), 1)], is_complete: true, ..bare(9) };
        let (usual, unoffered) = (policy(), Policy { passthrough: false, ..policy() });
        let cases = [
            ("told", "null", &usual, told(), true),
            ("made in an outage", "null", &usual, bare(9), true),
            (
                "the same, with no evictions",
                "null",
                &Policy { evicts: false, ..policy() },
                bare(9),
                false,
            ),
            ("made before the install", "null", &usual, bare(4), false),
            (
                "made under 0.1.0",
                "null",
                &usual,
                PodVariables { is_complete: true, ..bare(9) },
                false,
            ),
            ("not offered", "null", &unoffered, told(), false),
            ("no longer offered", r#""on""#, &unoffered, bare(4), true),
            ("declined", r#"{"offAt":1}"#, &usual, told(), false),
            ("declined before an update", r#"{"offAt":0}"#, &usual, told(), true),
        ];
        for (name, decided, policy, pod, is_on) in cases {
            let mut state = state(&format!(r#"{{"ports":[],"passthrough":{decided}}}"#));
            let wish = Wish::read("web", ["AKASH_PORT_PASSTHROUGH=53"], &[global(53, 53, Tcp)]);
            Arc::make_mut(state.manifest.as_mut().unwrap()).wishes.extend(wish);
            assert_eq!(
                amend(&state, policy, pod).targets,
                Vec::from_iter(is_on.then_some((0, 1))),
                "{name}"
            );
        }
    }
}
