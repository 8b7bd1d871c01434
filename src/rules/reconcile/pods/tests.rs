use super::*;
use crate::{
    akash::variables::IP,
    contract::{resource::Phase, told::Told},
    model::{
        objects::{Address, Role},
        pods::{Inspection, Node, Placement, ReplicaCount},
        policy::{Policy, Term},
    },
    testing::scenes::{Scene, at, ledger, nodes, pod, policy, service, situation},
};

const PORT: &str = "AKASH_EXTERNAL_PORT_7";
const RIGHT: Option<&str> = Some("AKASH_EXTERNAL_PORT_7=1");
const WRONG: Option<&str> = Some("AKASH_EXTERNAL_PORT_7=2");

/// The service `web` has port 7 on NodePort 1, and needs to know that.
fn lease(pods: impl IntoIterator<Item = LeasePod>) -> BidState {
    let web = &[("web", 7, 7)];
    let mut state =
        Scene::new(1).phase(Phase::Allocated, &[1]).deployed(web).service(web, &[1]).state();
    let manifest = Arc::make_mut(state.manifest.as_mut().unwrap());
    manifest.needs.insert("web".into(), [PORT.to_owned()].into());
    state.pods = pods.into_iter().map(|pod| (pod.name.clone(), Arc::new(pod))).collect();
    state
}

/// The operator was installed at 5. The one node has the address 192.0.2.1.
fn review_at(state: &BidState, policy: &Policy, seconds: i64) -> Review {
    let node = Node { is_ready: true, addresses: vec![[192, 0, 2, 1].into()], ..Node::default() };
    let nodes = nodes(Some(node));
    let ledger = ledger("1-6");
    let term = Term { installed: at(5), ..Term::default() };
    review(&Situation { term, nodes: &nodes, ..situation(state, &ledger, policy, seconds) })
}

/// The verdicts in words, after reading each pod that the review asks for. A read shows that a pod
/// with no annotation got no value for its port.
fn verdicts(mut state: BidState, policy: &Policy, seconds: i64) -> String {
    let mut words = Vec::new();
    loop {
        let review = review_at(&state, policy, seconds);
        let to_read = review.verdicts.iter().find_map(|verdict| match verdict {
            Verdict::Inspect(pod) => Some(pod.uid.clone()),
            _ => None,
        });
        let Some(uid) = to_read else {
            words.extend(review.verdicts.iter().map(|verdict| match verdict {
                Verdict::Evict(wrong) => format!("evict {}", wrong.pod.name),
                Verdict::Wait(_, obstacle, _) => format!("{obstacle:?}"),
                _ => "later".to_owned(),
            }));
            return words.join(", ");
        };
        let read = Inspection {
            read_at: at(seconds),
            told: Told::parse(&format!("{PORT}=")),
            placement: Placement { node: Some("node".into()), ..Placement::default() },
            ..Inspection::default()
        };
        words.push(format!("read {uid}"));
        state.memory.pods.get_or_insert_default().inspections.insert(uid, read);
    }
}

#[test]
fn a_pod_goes_only_if_it_needs_a_value_that_its_successor_would_have() {
    let cases = [
        (pod("a", 9, RIGHT), ""),
        (pod("a", 9, WRONG), "read a, evict a"),
        (pod("a", 9, None), "read a, evict a"),
        (pod("a", 9, Some("AKASH_EXTERNAL_PORT_8=,AKASH_EXTERNAL_IP=")), ""),
        (pod("a", 5, None), "read a, BeforeInstall"),
        (pod("a", 4, WRONG), "BeforeInstall"),
        (LeasePod { is_managed: false, ..pod("a", 9, WRONG) }, "Unmanaged"),
        (LeasePod { service: "needs-nothing".into(), ..pod("a", 9, None) }, ""),
    ];
    for (pod, expected) in cases {
        assert_eq!(verdicts(lease([pod.clone()]), &policy(), 60), expected, "{pod:?}");
    }
    let no_evictions = Policy { evicts: false, ..policy() };
    assert_eq!(verdicts(lease([pod("a", 9, WRONG)]), &no_evictions, 60), "EvictionsOff");
}

#[test]
fn a_new_pod_goes_only_when_its_replica_set_has_counted_it() {
    let of = |replica_set: &str, pod| LeasePod { replica_set: Some(replica_set.into()), ..pod };
    let count = |replicas, written| Some(ReplicaCount { replicas, written: at(written) });
    // The wrong pod was made at 9. Each case has the ReplicaSet of a second pod, what a read of the
    // wrong pod's ReplicaSet showed, the time of that read, and the time now.
    for (neighbour, replica_count, read_at, now, expected) in [
        ("other", count(1, 9), 10, 10, "evict a"),
        ("other", count(0, 9), 10, 10, "later"),
        ("other", count(1, 8), 10, 10, "later"),
        ("other", None, 10, 10, "later"),
        ("other", count(0, 9), 10, 11, "read a, later"),
        ("own", count(1, 9), 10, 10, "later"),
        ("own", count(2, 9), 10, 10, "evict a"),
        ("other", count(0, 9), 128, 128, "later"),
        ("other", count(0, 9), 128, 129, "evict a"),
    ] {
        let mut state = lease([of("own", pod("a", 9, WRONG)), of(neighbour, pod("b", 9, RIGHT))]);
        let read = Inspection { read_at: at(read_at), replica_count, ..Inspection::default() };
        state.memory.pods.get_or_insert_default().inspections.insert("a".into(), read);
        assert_eq!(verdicts(state, &policy(), now), expected, "{replica_count:?} at {now}");
    }
}

#[test]
fn a_pod_is_judged_by_the_services_while_its_manifest_is_gone() {
    for (record, expected) in [(RIGHT, ""), (None, "read a, evict a")] {
        let state = BidState { manifest: None, ..lease([pod("a", 9, record)]) };
        assert_eq!(verdicts(state, &policy(), 60), expected);
    }
}

#[test]
fn a_pod_of_an_older_template_is_left_to_its_rollout_unless_that_is_stuck() {
    let old = LeasePod { manifest_version: 0, ..pod("old", 9, WRONG) };
    let alone = lease([old.clone()]);
    let with_a_new_one = lease([old, pod("new", 20, RIGHT)]);
    for (state, seconds, expected) in [
        (&alone, 24, "later"),
        (&alone, 25, "read old, evict old"),
        (&with_a_new_one, 619, "Rollout"),
        (&with_a_new_one, 620, "read old, evict old"),
    ] {
        assert_eq!(verdicts(state.clone(), &policy(), seconds), expected, "at {seconds}");
    }
}

#[test]
fn wrong_successors_get_a_growing_pause_which_a_right_one_ends() {
    let mut state = lease([pod("0", 9, WRONG)]);
    let mut now = 10;
    for (number, pause) in (1..).zip([5, 10, 20, 40, 80, 160, 320, 600, 600]) {
        let evicted = state.pods.values().next().unwrap().clone();
        let round = round_of(&evicted, &state, at(now));
        state.memory.pods.get_or_insert_default().rounds.insert("web".into(), round);
        state.pods = lease([pod(&number.to_string(), now, WRONG)]).pods;
        now += pause;
        assert_eq!(verdicts(state.clone(), &policy(), now - 1), "DidNotHelp");
        assert_eq!(
            verdicts(state.clone(), &policy(), now),
            format!("read {number}, evict {number}")
        );
    }
    state.pods = lease([pod("right", now, RIGHT)]).pods;
    review_at(&state, &policy(), now).forget_settled(&mut state);
    assert_eq!(state.memory.pods, None);
}

#[test]
fn a_blank_or_a_nodes_address_changes_nothing_for_a_pod_that_is_right() {
    let [node, leased, other] =
        [1, 7, 8].map(|last| Address { ip: [192, 0, 2, last].into(), lost: None });
    let lost = Address { lost: Some(at(50)), ..leased };
    // The addresses of each LoadBalancer, what the pod has, the time, and whether the pod goes.
    let cases: [(&[&[Address]], _, _, _); 9] = [
        (&[&[leased]], "", 60, true),
        (&[&[leased]], "192.0.2.7", 60, false),
        (&[&[other, lost]], "192.0.2.7", 60, true),
        (&[&[]], "192.0.2.7", 60, false),
        (&[&[node]], "192.0.2.7", 60, false),
        (&[&[node]], "", 60, false),
        (&[&[node, lost]], "", 109, true),
        (&[&[node, lost]], "", 110, false),
        (&[&[], &[other]], "192.0.2.7", 60, false),
    ];
    for (balancers, has, seconds, goes) in cases {
        let mut state = lease([pod("a", 9, Some(&format!("{IP}={has}")))]);
        for addresses in balancers {
            let lease = state.reservations[0].lease;
            let role = Role::LeasedIp {
                lease,
                bid: None,
                service: "web".into(),
                addresses: addresses.to_vec(),
            };
            state.leased_ips.push(Arc::new(service("web-ip", role, std::iter::empty())));
        }
        let found = verdicts(state, &policy(), seconds);
        assert_eq!(found.contains("evict"), goes, "{balancers:?} {has} at {seconds}");
    }
}
