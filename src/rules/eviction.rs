//! Which pod to evict next, of those that were made without the variables that they need, or that
//! listen where their Service no longer leads.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use jiff::{SignedDuration, Timestamp};

use super::{
    admit::{self, Subject, Variables},
    facts::{BarePod, BidState, PodVariables, Policy},
    passthrough::Listening,
    time::later,
};
use crate::akash::{
    id::LeaseName,
    variables::{HOST, LISTEN_PREFIX},
};

/// After an eviction that failed.
const RETRY: SignedDuration = SignedDuration::from_mins(1);
/// If a service has no bare pod this long after an eviction, the new pod got its variables.
const PROOF: SignedDuration = SignedDuration::from_mins(10);

type Ports = Vec<(String, u16)>;

/// What one leader has done so far.
#[derive(Default)]
pub struct Evictions {
    /// By UID, the pods to leave alone until then.
    resting: HashMap<String, Timestamp>,
    /// By UID, the nodes of the bare pods that have been read.
    pub nodes: HashMap<String, String>,
    /// For each service, its bare pods before the first eviction, and the time of the last. Any
    /// other shows that evicting does not help.
    rounds: HashMap<(LeaseName, String), (HashSet<String>, Timestamp)>,
    /// For each service with passthrough, where its pods should listen, and by UID those that did
    /// not when that was first looked at. No others are evicted for it, so this cannot loop.
    outdated: HashMap<(LeaseName, String), (Ports, Vec<String>)>,
}

fn of_service<'a>(state: &'a BidState, service: &'a str) -> impl Iterator<Item = &'a Arc<BarePod>> {
    state.bare_pods.values().filter(move |pod| pod.service == service)
}

/// What a new pod would be given.
fn variables(
    name: LeaseName,
    service: &str,
    manifest_version: u64,
    state: &BidState,
    policy: &Policy,
) -> Variables {
    let subject =
        Subject { lease: name, service: service.to_owned(), manifest_version, dry_run: true };
    admit::variables(&subject, state, policy)
}

/// Whether a pod came after the install and after its reservation, and so missed the webhook.
pub fn is_late(created: Timestamp, state: &BidState, installed: Timestamp) -> bool {
    created > installed
        && state.reservation().is_some_and(|reservation| created >= reservation.created)
}

/// A variable that its successor would have: one that the pod refers to in vain, or that says where
/// its Service now leads.
pub fn cause(
    pod: &BarePod,
    found: &PodVariables,
    state: &BidState,
    policy: &Policy,
) -> Option<String> {
    let given = variables(pod.lease, &pod.service, pod.manifest_version, state, policy).ports;
    let would_have =
        |name: &&String| *name == HOST || given.iter().any(|(given, _)| given == *name);
    let passed = || given.iter().find(|one| listens_elsewhere(found, one)).map(|(name, _)| name);
    found.missed.iter().find(would_have).or_else(passed).filter(|_| found.is_managed).cloned()
}

/// A pod that was not told is taken to listen on its container port.
fn listens_elsewhere(pod: &PodVariables, (name, port): &(String, u16)) -> bool {
    let told = pod.ports.iter().rfind(|(has, _)| has == name).map(|(_, told)| *told);
    name.strip_prefix(LISTEN_PREFIX).is_some_and(|own| told.or(own.parse().ok()) != Some(*port))
}

impl Evictions {
    /// The services whose pods have not been seen to listen on these ports.
    pub fn unexamined<'a>(
        &mut self,
        states: impl Iterator<Item = (LeaseName, &'a BidState)>,
        policy: &Policy,
    ) -> Vec<((LeaseName, String), Ports)> {
        let mut expected = HashMap::new();
        for (name, state) in states {
            for service in
                Listening::all(state, policy).filter(|one| one.is_decided).map(Listening::service)
            {
                let Variables { mut ports, complete } = variables(name, service, 0, state, policy);
                ports.retain(|(name, _)| name.starts_with(LISTEN_PREFIX));
                expected.extend(complete.then(|| ((name, service.to_owned()), ports)));
            }
        }
        self.outdated.retain(|service, (ports, _)| expected.get(service) == Some(ports));
        expected.retain(|service, _| {
            self.outdated.get(service).is_none_or(|(_, left)| !left.is_empty())
        });
        expected.into_iter().collect()
    }

    /// The next of a service's `pods` to evict, and the variable that it has wrong.
    pub fn examine<'a>(
        &mut self,
        service: (LeaseName, String),
        expected: &Ports,
        pods: &'a [PodVariables],
    ) -> Option<(&'a PodVariables, String)> {
        let wrong = |pod: &'a PodVariables| {
            Some((pod, expected.iter().find(|one| listens_elsewhere(pod, one))?.0.clone()))
        };
        let wrong: Vec<_> =
            pods.iter().filter(|pod| pod.is_managed && pod.is_complete).filter_map(wrong).collect();
        let now: Vec<_> = wrong.iter().map(|(pod, _)| pod.uid.clone()).collect();
        let (_, left) =
            self.outdated.entry(service).or_insert_with(|| (expected.clone(), now.clone()));
        left.retain(|uid| now.contains(uid));
        wrong.into_iter().find(|(pod, _)| left.contains(&pod.uid))
    }

    /// The pods that may be evicted if they prove to have a [`cause`], the oldest first.
    pub fn candidates<'a>(
        &mut self,
        states: impl Iterator<Item = (LeaseName, &'a BidState)>,
        policy: &Policy,
        installed: Timestamp,
        now: Timestamp,
    ) -> Vec<Arc<BarePod>> {
        let mut services = HashMap::<_, (&BidState, Vec<_>)>::new();
        for (name, state) in states {
            for pod in state.bare_pods.values() {
                services.entry((name, &*pod.service)).or_insert((state, Vec::new())).1.push(pod);
            }
        }
        let pods = services.values().flat_map(|(_, pods)| pods);
        self.resting = pods.clone().filter_map(|pod| self.resting.remove_entry(&pod.uid)).collect();
        self.nodes = pods.filter_map(|pod| self.nodes.remove_entry(&pod.uid)).collect();
        self.rounds.retain(|(name, service), (_, last)| {
            now < later(*last, PROOF) || services.contains_key(&(*name, &**service))
        });

        let mut candidates = Vec::new();
        for ((name, service), (state, mut pods)) in services {
            let round = self.rounds.get(&(name, service.to_owned()));
            let may_help =
                round.is_none_or(|(before, _)| pods.iter().all(|pod| before.contains(&pod.uid)));
            pods.retain(|pod| {
                is_late(pod.created, state, installed)
                    && self.resting.get(&pod.uid).is_none_or(|until| *until <= now)
            });
            let Some(newest) = pods.iter().map(|pod| pod.manifest_version).max() else { continue };
            if may_help
                && !state.services.is_empty()
                && variables(name, service, newest, state, policy).complete
            {
                candidates.extend(pods.into_iter().cloned());
            }
        }
        candidates.sort_by(|a, b| (a.created, &a.uid).cmp(&(b.created, &b.uid)));
        candidates
    }

    pub fn spare(&mut self, pod: &BarePod) {
        self.resting.insert(pod.uid.clone(), Timestamp::MAX);
    }

    /// Before the call, which may take effect whatever its reply.
    pub fn attempt(&mut self, pod: &BarePod, state: &BidState, now: Timestamp) {
        self.resting.insert(pod.uid.clone(), later(now, RETRY));
        let before = || (of_service(state, &pod.service).map(|pod| pod.uid.clone()).collect(), now);
        self.rounds.entry((pod.lease, pod.service.clone())).or_insert_with(before).1 = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        contract::resource::Phase,
        rules::fixtures::{Scene, at, policy},
    };

    /// Each pod has the time at which it was made for a name.
    fn state(made: &[i64]) -> BidState {
        let web = &[("web", 1, 1)];
        let mut state =
            Scene::new(1).phase(Phase::Allocated, &[1]).deployed(web).service(web, &[1]).state();
        let name = state.reservations[0].lease;
        let pod = |made: &i64| {
            let (service, uid) = ("web".into(), made.to_string());
            Arc::new(BarePod {
                lease: name,
                service,
                name: uid.clone(),
                uid,
                created: at(*made),
                manifest_version: 1,
            })
        };
        state.bare_pods = made.iter().map(pod).map(|pod| (pod.name.clone(), pod)).collect();
        state
    }

    #[test]
    fn only_later_pods_go_and_a_successor_that_is_bare_too_ends_it() {
        // The install, and for each look its time, the bare pods and the one that goes.
        type Look = (i64, &'static [i64], Option<i64>);
        let cases: [(&str, i64, &[Look]); 6] = [
            ("before its reservation", -9, &[(9, &[-1], None)]),
            ("before the install", 5, &[(9, &[5], None)]),
            ("one at a time", 0, &[(9, &[2, 1], Some(1)), (14, &[2], Some(2))]),
            ("refused", 0, &[(9, &[1], Some(1)), (14, &[1], None), (70, &[1], Some(1))]),
            ("no use", 0, &[(9, &[1, 2], Some(1)), (14, &[2, 10], None), (9999, &[2, 10], None)]),
            (
                "another outage",
                0,
                &[(9, &[1], Some(1)), (700, &[], None), (800, &[750], Some(750))],
            ),
        ];
        for (name, installed, looks) in cases {
            let mut evictions = Evictions::default();
            for (now, pods, expected) in looks {
                let state = state(pods);
                let states = [(state.reservations[0].lease, &state)].into_iter();
                let next = evictions.candidates(states, &policy(), at(installed), at(*now));
                let next = next.first();
                assert_eq!(
                    next.as_ref().map(|pod| pod.created),
                    expected.map(at),
                    "{name} at {now}"
                );
                next.inspect(|pod| evictions.attempt(pod, &state, at(*now)));
            }
        }
    }

    #[test]
    fn a_pod_that_listens_elsewhere_goes_and_its_successor_stays_whatever_it_does() {
        let (name, mut evictions) = (format!("{LISTEN_PREFIX}7"), Evictions::default());
        let pod = |uid: &str, told: Option<u16>| {
            let ports = Vec::from_iter(told.map(|port| (name.clone(), port)));
            PodVariables {
                uid: uid.into(),
                ports,
                is_managed: true,
                is_complete: true,
                ..PodVariables::default()
            }
        };
        let service = (state(&[]).reservations[0].lease, "web".to_owned());
        let mut next = |pods: &[PodVariables]| {
            evictions
                .examine(service.clone(), &vec![(name.clone(), 1)], pods)
                .map(|(pod, _)| pod.uid.clone())
        };
        assert_eq!(
            next(&[pod("right", Some(1)), pod("wrong", Some(2)), pod("untold", None)]).unwrap(),
            "wrong"
        );
        assert_eq!(next(&[pod("successor", Some(2)), pod("untold", None)]).unwrap(), "untold");
        assert_eq!(next(&[pod("successor", Some(2))]), None);
    }

    #[test]
    fn a_pod_goes_only_for_a_variable_that_its_successor_would_have() {
        let state = state(&[1]);
        for (missed, is_managed, expected) in [
            ("AKASH_EXTERNAL_PORT_1", true, true),
            (HOST, true, true),
            ("AKASH_EXTERNAL_PORT_2", true, false),
            ("AKASH_EXTERNAL_PORT_1", false, false),
        ] {
            let found =
                PodVariables { missed: vec![missed.into()], is_managed, ..PodVariables::default() };
            assert_eq!(
                cause(&state.bare_pods["1"], &found, &state, &policy()).is_some(),
                expected,
                "{missed}"
            );
        }
    }
}
