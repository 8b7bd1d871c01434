//! Compares the variables of each pod of a lease with those that a new pod would get. A pod with a
//! wrong value in a variable that it needs is evicted, unless an [`Obstacle`] prevents that.
//!
//! The comparison can be made at any time, so it does not depend on having seen a change.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::{SignedDuration, Timestamp};

use super::situation::Situation;
use crate::{
    contract::resource::Outcome,
    model::{
        memory::{EvictionRound, PodMemory},
        pods::{Inspection, LeasePod, Obstacle},
        state::BidState,
        time::later,
    },
    rules::{
        admit::pod::{Addresses, Expected},
        placement,
    },
};

/// How long the provider may take from a Manifest's update to the first pod of the new template.
const ROLLOUT_START: SignedDuration = SignedDuration::from_secs(25);
/// A rollout that has created no pod for this long is stuck. This is Kubernetes's default
/// `progressDeadlineSeconds`.
const ROLLOUT_STEP: SignedDuration = SignedDuration::from_mins(10);
const LONGEST_PAUSE: SignedDuration = SignedDuration::from_mins(10);
/// A pod is evicted only if it was read this recently, because it may have ended or been scheduled
/// since an older read.
const FRESH_READ: SignedDuration = SignedDuration::from_secs(10);
/// The pause before a ReplicaSet that has not counted a pod is read again.
const RECOUNT: SignedDuration = SignedDuration::from_secs(1);

/// A pod with a wrong or missing value in a variable that it needs.
#[derive(Clone, Debug, PartialEq)]
pub struct WrongPod {
    pub pod: Arc<LeasePod>,
    pub variable: String,
    /// True if the webhook gave the pod another value, and false if the pod has no value from the
    /// webhook.
    pub had_another: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// Read the whole pod.
    Inspect(Arc<LeasePod>),
    Evict(WrongPod),
    /// The pod stays for now. The obstacle ends at the time given, if any, or when a change in the
    /// cluster ends it.
    Wait(WrongPod, Obstacle, Option<Timestamp>),
    /// The pod cannot be judged before this time, because a rollout may be about to replace it, or
    /// its ReplicaSet has not counted it yet.
    Later(Timestamp),
}

#[derive(Debug, Default)]
pub struct Review {
    /// One verdict for each pod that is not known to have the right variables.
    pub verdicts: Vec<Verdict>,
    /// The services that have had replacement pods since their last eviction, all with the right
    /// variables.
    pub mended: Vec<String>,
}

impl Review {
    /// For each service, the first wrong pod that cannot be evicted, and why.
    pub fn obstacles(&self) -> BTreeMap<&str, (&WrongPod, Obstacle)> {
        let waiting = self.verdicts.iter().rev().filter_map(|verdict| match verdict {
            Verdict::Wait(wrong, obstacle, _) => Some((&*wrong.pod.service, (wrong, *obstacle))),
            _ => None,
        });
        waiting.collect()
    }

    /// Forgets the inspections of pods that are gone, and the eviction rounds, obstacles and
    /// failures that no longer apply.
    pub fn forget_settled(&self, state: &mut BidState) {
        let Some(memory) = &mut state.memory.pods else { return };
        let uids = BTreeSet::from_iter(state.pods.values().map(|pod| &pod.uid));
        let obstacles = self.obstacles();
        memory.inspections.retain(|uid, _| uids.contains(uid));
        memory.rounds.retain(|service, _| !self.mended.contains(service));
        memory.explained.retain(|service, _| obstacles.contains_key(&**service));
        memory.failure.take_if(|_| self.verdicts.is_empty());
        let is_empty = **memory == PodMemory::default();
        if is_empty || state.namespace.is_none() {
            state.memory.pods = None;
        }
    }
}

pub fn review(at: &Situation) -> Review {
    let mut review = Review::default();
    let outcome = at.state.reservation().and_then(|found| found.spec.outcome);
    if !at.state.has_live_namespace() || outcome == Some(Outcome::Closed) {
        return review;
    }
    let mut services = BTreeMap::<&str, Vec<_>>::new();
    for pod in at.state.live_pods() {
        services.entry(&pod.service).or_default().push(pod);
    }
    let addresses = LazyCell::new(|| Addresses::of(at.state, at.policy.offers, at.nodes, at.now));
    for (service, pods) in services {
        let round = at.state.memory.pods.as_ref().and_then(|memory| memory.rounds.get(service));
        if round.is_some() || pods.iter().any(|pod| may_need_a_value(pod, at.state)) {
            let expected = addresses.expected(service);
            Service { at, name: service, pods, expected, round }.add_to(&mut review);
        }
    }
    review
}

/// The round that an eviction of `pod` belongs to.
pub fn round_of(pod: &LeasePod, state: &BidState, now: Timestamp) -> EvictionRound {
    let last = state.memory.pods.as_ref().and_then(|memory| memory.rounds.get(&pod.service));
    last.filter(|last| last.pods.contains(&pod.uid)).cloned().unwrap_or_else(|| {
        let siblings = state.pods.values().filter(|other| other.service == pod.service);
        let pods = siblings.map(|sibling| sibling.uid.clone()).collect();
        EvictionRound { pods, number: last.map_or(1, |last| last.number + 1), began: now }
    })
}

/// Timestamps are whole seconds, so a pod that was created in the same second as the install counts
/// as newer only if the webhook admitted the pod.
pub fn is_after_install(pod: &LeasePod, installed: Timestamp) -> bool {
    let was_admitted = pod.is_complete || pod.told.is_some();
    pod.created.as_second() + i64::from(was_admitted) > installed.as_second()
}

/// Whether the pod may need one of our variables. A pod with the `told` annotation may. A
/// controller's pod without the annotation may too, unless the pod was made from the current
/// Manifest and its service needs no variable there.
fn may_need_a_value(pod: &LeasePod, state: &BidState) -> bool {
    let manifest = state.manifest.as_ref().filter(|found| found.version == pod.manifest_version);
    let is_ruled_out = manifest.is_some_and(|manifest| !manifest.needs.contains_key(&pod.service));
    pod.told.is_some() || (pod.is_managed && !is_ruled_out)
}

/// One service of the lease, and its pods.
struct Service<'a> {
    at: &'a Situation<'a>,
    name: &'a str,
    pods: Vec<&'a Arc<LeasePod>>,
    expected: Expected,
    round: Option<&'a EvictionRound>,
}

impl Service<'_> {
    fn add_to(&self, review: &mut Review) {
        let is_successor =
            |pod: &&&Arc<LeasePod>| self.round.is_some_and(|round| !round.pods.contains(&pod.uid));
        let successors = Vec::from_iter(self.pods.iter().filter(is_successor));
        let did_not_help = successors.iter().any(|pod| !self.is_right(pod));
        if !successors.is_empty() && !did_not_help {
            review.mended.push(self.name.to_owned());
        }
        let pause_ends = self.round.filter(|_| did_not_help).map(|round| {
            let pause = self.at.policy.eviction_pause.saturating_mul(1 << round.number.min(20)) / 2;
            later(round.began, pause.min(LONGEST_PAUSE))
        });
        let doubtful = self.pods.iter().filter(|pod| !self.is_right(pod));
        review.verdicts.extend(doubtful.map(|pod| self.judge(pod, pause_ends)));
    }

    fn is_right(&self, pod: &LeasePod) -> bool {
        let is_right = |told| self.expected.first_wrong(told).is_none();
        !may_need_a_value(pod, self.at.state) || self.at.state.told(pod).is_some_and(is_right)
    }

    fn judge(&self, pod: &Arc<LeasePod>, pause_ends: Option<Timestamp>) -> Verdict {
        let Situation { state, now, .. } = *self.at;
        let rollout_starts = self.rollout_start(pod).filter(|start| now < *start);
        if let Some(start) = rollout_starts {
            return Verdict::Later(start);
        }
        let Some((variable, has)) =
            state.told(pod).and_then(|told| self.expected.first_wrong(told))
        else {
            return Verdict::Inspect(pod.clone());
        };
        let had_another = has.is_some() && pod.is_complete;
        let wrong = WrongPod { pod: pod.clone(), variable: variable.to_owned(), had_another };
        if let Some((obstacle, until)) = self.obstacle(pod, pause_ends) {
            return Verdict::Wait(wrong, obstacle, until);
        }
        let fresh_read = state.inspection(pod).filter(|read| now < later(read.read_at, FRESH_READ));
        match fresh_read {
            Some(read) if self.is_counted(pod, read) => Verdict::Evict(wrong),
            Some(read) if now < later(read.read_at, RECOUNT) => {
                Verdict::Later(later(read.read_at, RECOUNT))
            }
            _ => Verdict::Inspect(pod.clone()),
        }
    }

    /// Whether the pod's controller knows of the pod. A ReplicaSet creates no further pod until its
    /// watch has shown the last one. If that pod comes and goes while the watch is broken, as after
    /// a restart of the apiserver, the pod gets no successor.
    fn is_counted(&self, pod: &LeasePod, read: &Inspection) -> bool {
        if pod.replica_set_to_ask(self.at.now).is_none() {
            return true;
        }
        let siblings =
            self.pods.iter().filter(|other| other.replica_set == pod.replica_set).count();
        // A count from before the pod's creation is that of its predecessor.
        read.replica_count
            .is_some_and(|count| count.written >= pod.created && count.replicas >= siblings)
    }

    /// The time by which a rollout should have begun to replace the pod. `None` if the pod was made
    /// from the current Manifest, or the lease has no Manifest.
    fn rollout_start(&self, pod: &LeasePod) -> Option<Timestamp> {
        let manifest = self.at.state.manifest.as_ref()?;
        (manifest.version != pod.manifest_version).then(|| later(manifest.changed, ROLLOUT_START))
    }

    fn obstacle(
        &self,
        pod: &LeasePod,
        pause_ends: Option<Timestamp>,
    ) -> Option<(Obstacle, Option<Timestamp>)> {
        let Situation { state, policy, term, nodes, now, .. } = *self.at;
        let on_its_node =
            state.inspection(pod).and_then(|read| placement::obstacle(&read.placement, nodes));
        let lasting = [
            (!policy.evicts).then_some(Obstacle::EvictionsOff),
            (!is_after_install(pod, term.installed)).then_some(Obstacle::BeforeInstall),
            (!pod.is_managed).then_some(Obstacle::Unmanaged),
            (!self.expected.is_complete).then_some(Obstacle::PortsUnknown),
            on_its_node,
        ];
        if let Some(obstacle) = lasting.into_iter().flatten().next() {
            return Some((obstacle, None));
        }
        // Wait for a rollout only if it has created a newer pod. Otherwise nothing would ever
        // replace this pod: the provider has not applied the Manifest, or a StatefulSet waits for
        // this pod to be Ready.
        let newer = self.pods.iter().filter(|other| other.manifest_version > pod.manifest_version);
        let last_step =
            newer.map(|newer| newer.created).max().filter(|_| self.rollout_start(pod).is_some());
        let failure = state.memory.pods.as_ref().and_then(|memory| memory.failure);
        let passing = [
            last_step.map(|step| (Obstacle::Rollout, later(step, ROLLOUT_STEP))),
            pause_ends.map(|end| (Obstacle::DidNotHelp, end)),
            failure.map(|(obstacle, when)| (obstacle, later(when, policy.eviction_pause))),
        ];
        let (obstacle, end) = passing.into_iter().flatten().find(|(_, end)| now < *end)?;
        Some((obstacle, Some(end)))
    }
}

impl WrongPod {
    pub fn why_it_stays(&self, obstacle: Obstacle) -> String {
        let Self { pod, variable, .. } = self;
        let service = &pod.service;
        format!(
            "A pod of {service} lacks the right value of {variable}. It is not evicted, because {obstacle}."
        )
    }
}

#[cfg(test)]
mod tests;
