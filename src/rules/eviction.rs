//! Which pod to evict next, of those that were made without the variables that they refer to.

use std::{collections::HashMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use super::{
    admit::{self, Subject, Variables},
    facts::{BarePod, Lease, PodVariables},
    lifecycle::later,
};
use crate::akash::{id::LeaseName, variables::HOST};

/// After an eviction that failed.
const RETRY: SignedDuration = SignedDuration::from_mins(1);
/// If a service has no bare pod this long after an eviction, the new pod got its variables.
const PROOF: SignedDuration = SignedDuration::from_mins(10);

/// What one leader has done so far.
#[derive(Default)]
pub struct Evictions {
    /// By UID, the pods to leave alone until then.
    resting: HashMap<String, Timestamp>,
    /// For each service, its bare pods before the first eviction, and the time of the last. Any
    /// other shows that evicting does not help.
    rounds: HashMap<(LeaseName, String), (Vec<String>, Timestamp)>,
}

fn of_service<'a>(lease: &'a Lease, service: &'a str) -> impl Iterator<Item = &'a Arc<BarePod>> {
    lease.bare_pods.iter().filter(move |pod| pod.service == service)
}

/// What a new pod would be given.
fn variables(pod: &BarePod, lease: &Lease, pairing: bool) -> Variables {
    let (service, manifest_version) = (pod.service.clone(), 0);
    admit::variables(
        &Subject { lease: pod.lease, service, manifest_version, dry_run: true },
        lease,
        pairing,
    )
}

/// A variable that the pod refers to in vain, and that its successor would have.
pub fn cause<'a>(
    pod: &BarePod,
    found: &'a PodVariables,
    lease: &Lease,
    pairing: bool,
) -> Option<&'a String> {
    let given = variables(pod, lease, pairing).ports;
    let would_have =
        |name: &&String| *name == HOST || given.iter().any(|(given, _)| given == *name);
    found.missed.iter().find(would_have).filter(|_| found.is_managed)
}

impl Evictions {
    /// The oldest pod that may be evicted, if it proves to have a [`cause`].
    pub fn next<'a>(
        &mut self,
        leases: impl Iterator<Item = (LeaseName, &'a Lease)>,
        installed: Timestamp,
        now: Timestamp,
    ) -> Option<Arc<BarePod>> {
        let leases: HashMap<_, _> =
            leases.filter(|(_, lease)| !lease.bare_pods.is_empty()).collect();
        let pods = || {
            leases.values().flat_map(|lease| lease.bare_pods.iter().map(move |pod| (pod, *lease)))
        };
        self.resting = pods().filter_map(|(pod, _)| self.resting.remove_entry(&pod.uid)).collect();
        self.rounds.retain(|(name, service), (_, last)| {
            now < later(*last, PROOF)
                || leases.get(name).is_some_and(|l| of_service(l, service).next().is_some())
        });

        let may_go = |(pod, lease): &(&Arc<BarePod>, &Lease)| {
            let round = self.rounds.get(&(pod.lease, pod.service.clone()));
            pod.created > installed
                && lease.reservation().is_some_and(|reservation| pod.created >= reservation.created)
                && self.resting.get(&pod.uid).is_none_or(|until| *until <= now)
                && round.is_none_or(|(before, _)| {
                    of_service(lease, &pod.service).all(|pod| before.contains(&pod.uid))
                })
                && !lease.services.is_empty()
                && variables(pod, lease, false).complete
        };
        pods().filter(may_go).map(|(pod, _)| pod).min_by_key(|pod| (pod.created, &pod.uid)).cloned()
    }

    pub fn spare(&mut self, pod: &BarePod) {
        self.resting.insert(pod.uid.clone(), Timestamp::MAX);
    }

    /// Before the call, which may take effect whatever its reply.
    pub fn attempt(&mut self, pod: &BarePod, lease: &Lease, now: Timestamp) {
        self.resting.insert(pod.uid.clone(), later(now, RETRY));
        let before = || (of_service(lease, &pod.service).map(|pod| pod.uid.clone()).collect(), now);
        self.rounds.entry((pod.lease, pod.service.clone())).or_insert_with(before).1 = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        contract::resource::Phase,
        rules::fixtures::{Scene, at},
    };

    /// Each pod has the time at which it was made for a name.
    fn lease(made: &[i64]) -> Lease {
        let web = &[("web", 1, 1)];
        let mut lease =
            Scene::new(1).phase(Phase::Allocated, &[1]).deployed(web).service(web, &[1]).lease();
        let name = lease.reservations[0].lease;
        let pod = |made: &i64| {
            let (service, uid) = ("web".into(), made.to_string());
            Arc::new(BarePod { lease: name, service, name: uid.clone(), uid, created: at(*made) })
        };
        lease.bare_pods = made.iter().map(pod).collect();
        lease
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
                let lease = lease(pods);
                let leases = [(lease.reservations[0].lease, &lease)].into_iter();
                let next = evictions.next(leases, at(installed), at(*now));
                assert_eq!(
                    next.as_ref().map(|pod| pod.created),
                    expected.map(at),
                    "{name} at {now}"
                );
                next.inspect(|pod| evictions.attempt(pod, &lease, at(*now)));
            }
        }
    }

    #[test]
    fn a_pod_goes_only_for_a_variable_that_its_successor_would_have() {
        let lease = lease(&[1]);
        for (missed, is_managed, expected) in [
            ("AKASH_EXTERNAL_PORT_1", true, true),
            (HOST, true, true),
            ("AKASH_EXTERNAL_PORT_2", true, false),
            ("AKASH_EXTERNAL_PORT_1", false, false),
        ] {
            let found = PodVariables { ports: Vec::new(), missed: vec![missed.into()], is_managed };
            assert_eq!(
                cause(&lease.bare_pods[0], &found, &lease, true).is_some(),
                expected,
                "{missed}"
            );
        }
    }
}
