//! Which pod to evict next, of those that were made without the webhook and need its variables.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use jiff::{SignedDuration, Timestamp};

use crate::{
    akash::{
        id::LeaseName,
        variables::{HOST, LISTEN_PREFIX},
    },
    model::{
        pods::{BarePod, PodVariables},
        policy::Policy,
        state::BidState,
        time::later,
    },
    rules::admit::{
        pod::{self, Variables},
        request::Subject,
    },
};

/// After an eviction that failed.
const RETRY: SignedDuration = SignedDuration::from_mins(1);
/// If a service has no bare pod this long after an eviction, the new pod got its variables.
const PROOF: SignedDuration = SignedDuration::from_mins(10);

/// What one leader has done so far.
#[derive(Default)]
pub struct BarePods {
    /// By UID, the pods to leave alone until then.
    resting: HashMap<String, Timestamp>,
    /// By UID, the nodes of the bare pods that have been read.
    pub nodes: HashMap<String, String>,
    /// For each service, its bare pods before the first eviction, and the time of the last. Any
    /// other shows that evicting does not help.
    rounds: HashMap<(LeaseName, String), (HashSet<String>, Timestamp)>,
}

fn of_service<'a>(state: &'a BidState, service: &'a str) -> impl Iterator<Item = &'a Arc<BarePod>> {
    state.bare_pods.values().filter(move |pod| pod.service == service)
}

/// What a new pod would be given.
pub fn variables(
    name: LeaseName,
    service: &str,
    manifest_version: u64,
    state: &BidState,
    policy: &Policy,
) -> Variables {
    let subject =
        Subject { lease: name, service: service.to_owned(), manifest_version, dry_run: true };
    pod::variables(&subject, state, policy)
}

/// Whether a pod came after the install and after any reservation, and so missed the webhook.
pub fn is_late(created: Timestamp, state: &BidState, installed: Timestamp) -> bool {
    created > installed
        && state.reservation().is_none_or(|reservation| created >= reservation.created)
}

/// A variable that its successor would have: one that the pod needs and lacks, or has wrong.
pub fn cause(
    pod: &BarePod,
    found: &PodVariables,
    state: &BidState,
    policy: &Policy,
) -> Option<String> {
    let given = variables(pod.lease, &pod.service, pod.manifest_version, state, policy);
    let would_change = |name: &&String| {
        let is_other = |one: &(String, u16)| one.0 == **name && !found.ports.contains(one);
        *name == HOST || given.ports.iter().any(is_other)
    };
    let missed = found.missed.iter().find(would_change);
    missed.or(wrong_variable(found, &given)).filter(|_| found.is_managed).cloned()
}

/// One of `given` that says where its Service leads or which IP it has, and that the pod goes against.
pub fn wrong_variable<'a>(pod: &PodVariables, given: &'a Variables) -> Option<&'a String> {
    let port = given.ports.iter().find(|one| listens_elsewhere(pod, one)).map(|(name, _)| name);
    let has_another = |(name, ip): &&(String, _)| {
        pod.ips.iter().any(|(used, has)| used == name && *has != Some(*ip))
    };
    port.or(given.ips.iter().find(has_another).map(|(name, _)| name))
}

/// A pod that was not told is taken to listen on its container port.
fn listens_elsewhere(pod: &PodVariables, (name, port): &(String, u16)) -> bool {
    let told = pod.ports.iter().rfind(|(has, _)| has == name).map(|(_, told)| *told);
    name.strip_prefix(LISTEN_PREFIX).is_some_and(|own| told.or(own.parse().ok()) != Some(*port))
}

impl BarePods {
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
                && (state.entries().is_empty() || !state.services.is_empty())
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
        testing::scenes::{Scene, at, policy},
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
            let mut evictions = BarePods::default();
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
