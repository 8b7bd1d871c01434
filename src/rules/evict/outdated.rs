//! Which pods to evict because things have changed since they were made: their Service leads to
//! another port than they listen on, or a leased IP that they use has come or changed.
//!
//! Only the pods that are wrong at the first look after a change go, so this cannot loop.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;

use super::bare::{variables, wrong_variable};
use crate::{
    akash::{
        id::LeaseName,
        variables::{LISTEN_PREFIX, is_ip},
    },
    model::{pods::PodVariables, policy::Policy, state::BidState},
    rules::{admit::pod::Variables, passthrough::Listening},
};

/// A lease, and one of its services.
pub type Key = (LeaseName, String);

struct Change {
    expected: Variables,
    /// By UID, the pods that are yet to go. `None` before the first look.
    left: Option<Vec<String>>,
}

/// What one leader has seen so far.
#[derive(Default)]
pub struct Outdated(HashMap<Key, Change>);

/// What the pods of each service should have, of the variables that can change under them.
fn expected(name: LeaseName, state: &BidState, policy: &Policy) -> Vec<(Key, Variables)> {
    let decided = Listening::all(state, policy).filter(|one| one.is_decided);
    let decided = BTreeSet::from_iter(decided.map(Listening::service));
    let with_ips = state.manifest.iter().filter(|_| !state.ips().is_empty());
    let mut services = decided.clone();
    services.extend(with_ips.flat_map(|manifest| &manifest.services).map(String::as_str));

    let of_service = |service: &str| {
        let mut given = variables(name, service, 0, state, policy);
        given
            .ports
            .retain(|(name, _)| name.starts_with(LISTEN_PREFIX) && decided.contains(service));
        given.complete.then(|| ((name, service.to_owned()), given))
    };
    services.into_iter().filter_map(of_service).collect()
}

impl Outdated {
    /// The services whose pods are to be looked at. A change waits for the next call, because a pod
    /// that was admitted just before it may not be stored yet.
    pub fn due<'a>(
        &mut self,
        states: impl Iterator<Item = (LeaseName, &'a BidState)>,
        policy: &Policy,
    ) -> Vec<Key> {
        let (mut before, mut due) = (std::mem::take(&mut self.0), Vec::new());
        for (key, expected) in states.flat_map(|(name, state)| expected(name, state, policy)) {
            let known = before.remove(&key).filter(|change| change.expected == expected);
            if known.as_ref().is_some_and(|change| change.left != Some(Vec::new())) {
                due.push(key.clone());
            }
            self.0.insert(key, known.unwrap_or(Change { expected, left: None }));
        }
        due
    }

    /// Those of a service's `pods` that are to go, each with the variable that it has wrong.
    pub fn examine<'a>(
        &mut self,
        key: &Key,
        pods: &'a [PodVariables],
        installed: Timestamp,
    ) -> Vec<(&'a PodVariables, String)> {
        let Some(Change { expected, left }) = self.0.get_mut(key) else { return Vec::new() };
        let judge = |pod: &'a PodVariables| {
            let variable = wrong_variable(pod, expected).filter(|_| pod.is_managed)?;
            // A bare pod was spared if its IP had not come yet.
            let may_go = pod.is_complete || (is_ip(variable) && pod.created > installed);
            let was_wrong_at_first = left.as_ref().is_none_or(|left| left.contains(&pod.uid));
            (may_go && was_wrong_at_first).then(|| (pod, variable.clone()))
        };
        let wrong = Vec::from_iter(pods.iter().filter_map(judge));
        *left = Some(wrong.iter().map(|(pod, _)| pod.uid.clone()).collect());
        wrong
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::{
            id::tests::bid,
            variables::{IP, listen},
        },
        testing::scenes::at,
    };

    #[test]
    fn the_pods_that_are_wrong_at_first_go_and_their_successors_stay_whatever_they_have() {
        let (key, ip) = ((bid(1).lease_name(), "web".to_owned()), [192, 0, 2, 1].into());
        let expected =
            Variables { ports: vec![(listen(7), 1)], ips: vec![(IP.into(), ip)], complete: true };
        let mut outdated = Outdated([(key.clone(), Change { expected, left: None })].into());
        let pod = |uid: &str, told: Option<u16>, ips: &[_]| PodVariables {
            uid: uid.into(),
            ports: Vec::from_iter(told.map(|port| (listen(7), port))),
            ips: ips.iter().map(|has| (IP.into(), *has)).collect(),
            is_managed: true,
            is_complete: true,
            created: at(1),
            ..PodVariables::default()
        };
        let bare = |uid, made| PodVariables {
            is_complete: false,
            created: at(made),
            ..pod(uid, Some(1), &[None])
        };
        let mut go = |pods: &[PodVariables]| {
            Vec::from_iter(
                outdated.examine(&key, pods, at(0)).into_iter().map(|(pod, _)| pod.uid.clone()),
            )
        };
        let first = [
            pod("right", Some(1), &[Some(ip)]),
            pod("uses no IP", Some(1), &[]),
            bare("before the install", 0),
            pod("elsewhere", Some(2), &[]),
            pod("untold", None, &[]),
            pod("too early", Some(1), &[None]),
            pod("another IP", Some(1), &[Some([192, 0, 2, 2].into())]),
            bare("bare", 1),
        ];
        assert_eq!(go(&first), ["elsewhere", "untold", "too early", "another IP", "bare"]);
        assert_eq!(go(&[pod("successor", Some(2), &[None]), pod("untold", None, &[])]), ["untold"]);
        assert_eq!(go(&[pod("successor", Some(2), &[None])]), [""; 0]);
    }
}
