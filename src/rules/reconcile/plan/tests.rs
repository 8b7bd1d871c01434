//! Runs the planner on plain values until it has nothing left to do, and checks the steps that it
//! took.

use std::sync::Arc;

use super::{Options, Step, next_step};
use crate::{
    akash::layout::{Pair, Protocol},
    contract::{
        reason::Reason,
        resource::{PORTS_PENDING, PROMISE_BROKEN, Phase, READY, Status},
    },
    model::{
        memory::{InFlightWrite, Promising},
        policy::Term,
        state::BidState,
    },
    rules::reconcile::{amend, goal, situation::Situation},
    testing::scenes::{Route, Scene, at, policy, world},
    world::{
        World,
        ledger::{Kind, Writer},
    },
};

const TWO: &[Route] = &[("bew", 8080, 80), ("web", 8081, 80)];
const PAIR: &[Route] = &[("web", 1, 1), ("web", 2, 2)];

/// The range is 1-6, of which foreign Services have `foreign`.
fn run(state: BidState, foreign: &[u16], seconds: i64) -> (Vec<String>, Status) {
    run_in(Term::default(), state, foreign, seconds)
}

fn run_in(term: Term, mut state: BidState, foreign: &[u16], seconds: i64) -> (Vec<String>, Status) {
    let policy = policy();
    let mut steps = Vec::new();
    let mut options = Options::default();
    let now = at(seconds);
    for _ in 0..20 {
        let mut world = world("1-6", [state.clone()], foreign);
        world.term = term;
        let situation = Situation::of(&world, state.reservations[0].lease, &policy, now);
        match next_step(&situation, options) {
            Step::Rest(_) => return (steps, state.reservations[0].status.clone()),
            Step::Refresh => {
                options.fresh = true;
                steps.push("read".into());
            }
            Step::Report(_, report) => {
                steps.push(format!("{:?} [{}]", report.status.phase, report.status.summary));
                let reservation = Arc::make_mut(&mut state.reservations[0]);
                reservation.status = report.status;
                reservation.version += 1;
                state.forget_finished_writes();
            }
            Step::Repair { part, .. } => {
                let live = state.services.iter_mut().find(|live| **live == part.service).unwrap();
                for step in part.moves {
                    steps.push(format!("move {:?}", step.0));
                    for port in &mut Arc::make_mut(live).ports {
                        port.node_port = port.node_port.map(|port| step.applied_to(port));
                    }
                }
            }
            Step::Amend { service, slots } => {
                let intent = amend::amendment(&situation, &slots, &service, &[]).intent;
                let live = state.services.iter_mut().find(|live| **live == service).unwrap();
                Arc::make_mut(live).intent = intent;
            }
            Step::WritePolicies(_) => unreachable!("no scene asks for passthrough"),
            Step::Inspect(_) | Step::Evict(_) | Step::Explain(..) => {
                unreachable!("no scene has pods")
            }
            Step::Adopt { .. } => unreachable!("every scene has a reservation"),
            Step::Remove(_) => return (vec!["remove".into()], Status::default()),
        }
    }
    panic!("the planner does not come to rest: {steps:?}");
}

fn reserved() -> Scene {
    Scene::new(2).phase(Phase::Reserved, &[1, 2])
}

fn broken(status: &Status) -> Option<(&str, &str)> {
    status.condition(PROMISE_BROKEN).map(|broken| (&*broken.reason, &*broken.message))
}

#[test]
fn each_starting_point_is_brought_to_rest_by_these_steps() {
    let expired = || Scene::new(2).phase(Phase::Released, &[3, 4]);
    let cases: [(&str, Scene, &[u16], i64, &str); 12] = [
        ("new", Scene::new(2), &[5], 0, "Reserved [3,4]"),
        ("all or none", Scene::new(2), &[1, 2, 3, 4, 5], 0, "Pending []"),
        ("expiry", reserved(), &[], 900, "read; Released []"),
        ("an hour later", expired(), &[], 3600, "remove"),
        ("old ports free", expired().deployed(TWO), &[], 0, "Allocated [3,4]"),
        ("an old port taken", expired().deployed(TWO), &[3], 0, "Allocated [6,4]"),
        (
            "adoption, outside the range too",
            Scene::new(2).deployed(PAIR).service(PAIR, &[99, 3]),
            &[],
            0,
            "Allocated [99,3]",
        ),
        (
            "wrong ports, just now",
            reserved().deployed(PAIR).service(PAIR, &[5, 6]),
            &[],
            599,
            "Allocated [1,2]; read; move [(5, 1)]; move [(6, 2)]; Allocated [1,2]",
        ),
        (
            "its own ports, crossed",
            reserved().deployed(PAIR).service(PAIR, &[2, 1]),
            &[],
            0,
            "Allocated [1,2]; read; move [(2, 1), (1, 2)]; Allocated [1,2]",
        ),
        (
            "one of its own ports, on another entry",
            reserved().deployed(PAIR).service(PAIR, &[5, 1]),
            &[],
            0,
            "Allocated [1,2]; read; move [(5, 1), (1, 2)]; Allocated [1,2]",
        ),
        (
            "one of its own ports, in another Service",
            reserved().deployed(TWO).service(&TWO[..1], &[5]).service(&TWO[1..], &[1]),
            &[],
            0,
            "Allocated [1,2]; read; move [(1, 2)]; move [(5, 1)]; Allocated [1,2]",
        ),
        (
            "too few promised",
            Scene::new(1).phase(Phase::Reserved, &[1]).deployed(PAIR).service(PAIR, &[1, 6]),
            &[],
            0,
            "Allocated [1,6]",
        ),
    ];
    for (name, scene, foreign, seconds, expected) in cases {
        let (steps, status) = run(scene.state(), foreign, seconds);
        assert_eq!(steps.join("; "), expected, "{name}");
        assert_eq!(broken(&status), None, "{name}");
    }
}

#[test]
fn after_a_restore_a_service_gets_its_own_ports_back_or_the_loss_is_reported() {
    let restored = |scene: Scene| scene.deployed(PAIR).service(PAIR, &[5, 6]).intending(&[4, 3]);
    let lost = Some(("PortLost", "Port 4 was replaced by 5."));
    type Case<'a> = (&'a str, Scene, &'a [u16], &'a str, Option<(&'a str, &'a str)>);
    let cases: [Case; 4] = [
        ("no status", Scene::new(2), &[], "4,3", None),
        ("taken for a new bid meanwhile", reserved(), &[], "4,3", None),
        ("one is taken", Scene::new(2), &[4], "5,3", lost),
        ("one is taken, and it has others", reserved(), &[4], "5,3", lost),
    ];
    for (name, scene, foreign, ports, expected) in cases {
        let (steps, status) = run(restored(scene).state(), foreign, 0);
        assert_eq!((&*status.summary, broken(&status)), (ports, expected), "{name}: {steps:?}");
        assert!(steps.contains(&"move [(6, 3)]".into()), "{name}: {steps:?}");
    }
    // The loss has been reported, and only the intent is behind.
    let adopted = Scene::new(2).phase(Phase::Allocated, &[5, 6]).allocated(None);
    assert_eq!(run(restored(adopted).state(), &[], 0).0, ["Allocated [5,6]"]);
}

#[test]
fn an_intent_from_long_ago_moves_no_port() {
    let state = Scene::new(2).deployed(PAIR).service(PAIR, &[5, 6]).intending(&[4, 3]).state();
    assert_eq!(run(state.clone(), &[], 3600).1.summary, "4,3");
    let (steps, status) = run(state, &[], 100_000);
    assert_eq!(
        (&*status.summary, broken(&status).unwrap().0),
        ("5,6", "RepairTooLate"),
        "{steps:?}"
    );
}

#[test]
fn a_bid_whose_port_a_lease_was_given_gives_way_and_breaks_no_promise() {
    let lease = reserved().state().reservations[0].lease;
    let gives_way = |world: &World, seconds| {
        let policy = policy();
        let situation = Situation::of(world, lease, &policy, at(seconds));
        let Step::Report(_, report) = next_step(&situation, Options::default()) else {
            return false;
        };
        assert_eq!(broken(&report.status), None);
        report.status.phase == Phase::Pending && report.status.says(READY, Reason::Preempted)
    };
    let mut in_flight = world("1-6", [reserved().state()], &[]);
    let writer = Writer::new("a", "b", Kind::LeaseNodePort);
    in_flight.note_in_flight(writer, &[1], &[1], policy().in_flight_timeout);
    assert_eq!([34, 35].map(|seconds| gives_way(&in_flight, seconds)), [true, false]);

    // The same case, but another replica has admitted the lease's write.
    let mut taker = Scene::new(1).nth(2).deployed(&PAIR[..1]).service(&PAIR[..1], &[1]).state();
    Arc::make_mut(&mut taker.services[0]).namespace = taker.reservations[0].lease.to_string();
    assert!(gives_way(&world("1-6", [reserved().state(), taker], &[3, 4, 5, 6]), 0));
}

/// The status has `before` on ports 1 and 2, and the spare 3. `after` runs on `ports`.
fn updated_unseen(before: &[Route], after: &[&[Route]], ports: &[&[u16]]) -> BidState {
    let scene = Scene::new(3).phase(Phase::Reserved, &[1, 2, 3]);
    let (_, status) = run(scene.clone().deployed(before).state(), &[], 0);
    let scene = scene.deployed(&after.concat());
    let services = after.iter().zip(ports);
    let mut state =
        services.fold(scene, |scene, (routes, ports)| scene.service(routes, ports)).state();
    Arc::make_mut(&mut state.reservations[0]).status = status;
    state
}

#[test]
fn an_entry_that_an_unseen_update_put_on_the_spare_is_moved_back_or_reported() {
    let bew: &[Route] = &[("bew", 9000, 80)];
    let (steps, status) = run(updated_unseen(TWO, &[bew, &TWO[1..]], &[&[3], &[2]]), &[], 0);
    assert!(steps.contains(&"move [(3, 1)]".into()) && broken(&status).is_none(), "{steps:?}");

    let web: &[Route] = &[("web", 22, 22), TWO[1]];
    let (_, status) = run(updated_unseen(TWO, &[bew, web], &[&[3], &[1, 2]]), &[], 0);
    let both = "Port 1 was replaced by 3. Port 3 was replaced by 1.";
    assert_eq!(broken(&status), Some(("PortLost", both)));
}

#[test]
fn an_entry_whose_intent_has_another_of_its_own_ports_than_the_status_is_reported() {
    let mut state = updated_unseen(PAIR, &[PAIR], &[&[3, 2]]);
    state.services = reserved().service(PAIR, &[3, 2]).intending(&[3, 2]).state().services;
    let (_, status) = run(state, &[], 0);
    assert_eq!(broken(&status), Some(("PortLost", "Port 1 was replaced by 3.")));
}

#[test]
fn a_pair_that_was_split_is_put_together_on_its_promised_port() {
    let pair = Pair { index: 1, container_port: 1, protocol: Protocol::Udp };
    for ports in [[1, 5], [5, 1]] {
        let routes = &[PAIR[0], PAIR[0]];
        let mut state = reserved().deployed(&PAIR[..1]).service(routes, &ports).state();
        Arc::make_mut(&mut state.services[0]).ports[1].protocol = Protocol::Udp;
        Arc::make_mut(state.manifest.as_mut().unwrap()).content.as_mut().unwrap().1[0].pair =
            Some(pair);
        let (steps, status) = run(state, &[], 0);
        assert_eq!((&*steps[2], broken(&status)), ("move [(5, 1)]", None), "{steps:?}");
    }
}

#[test]
fn a_status_whose_write_may_yet_be_stored_is_written_again_with_the_same_ports() {
    let mut state = Scene::new(2).state();
    state.memory.promising = Some(Promising { ports: vec![1, 2], replaces: 1 });
    assert_eq!(run(state.clone(), &[], 0).0, ["Reserved [1,2]"]);
    assert_eq!(run(state, &[1], 0).0, ["Reserved [6,2]"]);
}

#[test]
fn a_new_leader_doubts_only_the_bids_that_could_be_gaining_a_port() {
    let expired = || Scene::new(2).phase(Phase::Released, &[1, 2]);
    let three = &[("web", 1, 1), ("web", 2, 2), ("web", 3, 3)];
    let cases: [(&str, Scene, &[u16], bool); 8] = [
        ("new", Scene::new(2), &[], true),
        ("too large", Scene::new(7), &[], false),
        ("reserved", reserved(), &[], false),
        ("robbed", reserved(), &[1], true),
        ("deployed", reserved().deployed(PAIR), &[], false),
        ("deployed with more entries", reserved().deployed(three), &[], true),
        ("expired", expired(), &[], false),
        ("expired, and leased", expired().live_on_chain(), &[], true),
    ];
    for (name, scene, foreign, expected) in cases {
        let state = scene.state();
        let lease = state.reservations[0].lease;
        let world = world("1-6", [state], foreign);
        assert_eq!(
            goal::may_gain(&Situation::of(&world, lease, &policy(), at(0))),
            expected,
            "{name}"
        );
    }
}

#[test]
fn a_promised_port_that_the_cluster_no_longer_has_is_replaced() {
    let (_, status) = run(Scene::new(1).phase(Phase::Reserved, &[99]).state(), &[], 0);
    assert_eq!(broken(&status), Some(("PortLost", "Port 99 was replaced by 6.")));
}

#[test]
fn a_lost_port_is_replaced_in_its_position_and_reported() {
    let (steps, status) = run(reserved().state(), &[1], 0);
    assert_eq!(steps.join("; "), "read; Reserved [6,2]");
    assert_eq!(broken(&status), Some(("PortLost", "Port 1 was replaced by 6.")));
}

#[test]
fn a_lost_port_with_no_replacement_costs_the_bid_all_of_its_ports() {
    let (steps, status) = run(reserved().state(), &[1, 3, 4, 5, 6], 0);
    assert_eq!(steps.join("; "), "read; Pending []");
    assert_eq!(broken(&status), Some(("PortLost", "Port 1 was lost. Port 2 was lost.")));
    assert_eq!(status.conditions[0].reason, Reason::InsufficientPorts.as_str());
}

#[test]
fn a_port_that_has_been_wrong_for_ten_minutes_is_adopted_and_reported() {
    let scene = reserved().deployed(TWO).service(&TWO[..1], &[6]);
    let (steps, status) = run(scene.state(), &[], 600);
    assert_eq!(steps.join("; "), "read; Allocated [6,2]");
    assert_eq!(broken(&status), Some(("RepairTooLate", "Port 1 was replaced by 6.")));
    assert_eq!(status.ports[0].service.as_deref(), Some("bew"));
}

#[test]
fn ports_that_two_services_have_of_each_other_stay_and_are_reported() {
    let scene = reserved().deployed(TWO).service(&TWO[..1], &[2]).service(&TWO[1..], &[1]);
    let (steps, status) = run(scene.state(), &[], 0);
    assert_eq!(steps, ["read", "Allocated [2,1]"]);
    let both = "Port 1 was replaced by 2. Port 2 was replaced by 1.";
    assert_eq!(broken(&status), Some(("PortLost", both)));
}

#[test]
fn a_service_that_stays_on_another_ones_port_is_reported_in_the_numbers_that_were_told() {
    let on_the_second = |scene: Scene| scene.deployed(TWO).service(&TWO[..1], &[2]);
    let cases = [
        (
            "its own is free, but it is too late for a repair",
            reserved(),
            &[][..],
            "Port 1 was replaced by 2. Port 2 was replaced by 1.",
        ),
        (
            "its own is lost",
            reserved(),
            &[1],
            "Port 1 was replaced by 2. Port 2 was replaced by 6.",
        ),
        (
            "its own is lost, and no other is free",
            reserved(),
            &[1, 3, 4, 5, 6],
            "Port 1 was replaced by 2. Port 2 was lost.",
        ),
    ];
    for (name, scene, foreign, expected) in cases {
        let (steps, status) = run(on_the_second(scene).state(), foreign, 600);
        assert_eq!(broken(&status), Some(("PortLost", expected)), "{name}: {steps:?}");
    }
}

#[test]
fn a_refused_port_that_nobody_has_is_awaited_for_as_long_as_it_could_be_repaired() {
    let outcome = |seconds| {
        let state = reserved().deployed(&PAIR[..1]).service(&PAIR[..1], &[5]).state();
        let lease = state.reservations[0].lease;
        let mut world = world("1-6", [state], &[]);
        world.note_refusal(1);
        let options = Options { fresh: true, ..Options::default() };
        let step = next_step(&Situation::of(&world, lease, &policy(), at(seconds)), options);
        let Step::Report(_, report) = step else { panic!("{step:?}") };
        let status = report.status;
        (status.condition(PORTS_PENDING).is_some(), broken(&status).is_some(), status.summary)
    };
    assert_eq!([599, 600].map(outcome), [(true, false, "1,2".into()), (false, true, "5,2".into())]);
}

#[test]
fn a_lost_port_is_not_replaced_while_a_write_to_its_service_may_be_stored() {
    let mut state = reserved().deployed(TWO).state();
    let write =
        InFlightWrite { service: "bew".into(), slots: Vec::new(), replaces: 0, until: at(1) };
    state.memory.in_flight.push(write);
    assert_eq!(run(state, &[1], 0).0, ["Allocated [1,2]"]);
}

#[test]
fn a_service_in_the_middle_of_an_update_is_left_alone() {
    let scene = reserved().deployed(&[("web", 9, 1), ("web", 2, 2)]).service(PAIR, &[1, 2]);
    let (steps, status) = run(scene.state(), &[], 0);
    assert_eq!(steps, ["Allocated [1,2]"]);
    assert_eq!((status.ports[0].service_port, broken(&status)), (Some(9), None));
}

#[test]
fn a_repair_waits_for_an_update_that_is_under_way() {
    let mut state = reserved().deployed(PAIR).service(PAIR, &[5, 6]).state();
    Arc::make_mut(state.manifest.as_mut().unwrap()).version = 2;
    let repairs = |seconds| run(state.clone(), &[], seconds).0.join("").contains("move");
    assert_eq!([29, 30].map(repairs), [false, true]);
}

#[test]
fn after_a_long_absence_a_recent_change_does_not_reopen_the_repair_window() {
    let scene = reserved().allocated(None).deployed(PAIR).service(PAIR, &[5, 6]);
    let mut state = scene.state();
    Arc::make_mut(&mut state.services[0]).changed = at(9000);
    let ports = |after_absence| {
        run_in(Term { began: at(9060), after_absence, ..Term::default() }, state.clone(), &[], 9060)
            .1
            .summary
    };
    assert_eq!([ports(false), ports(true)], ["1,2", "5,6"]);
}

#[test]
fn a_bid_that_expired_unseen_waits_a_moment_for_the_chain() {
    let mut state = reserved().bid_of("a").state();
    Arc::make_mut(&mut state.reservations[0]).status.expires_at = Some(at(900));
    let phase = |seconds| {
        run_in(Term { began: at(1000), ..Term::default() }, state.clone(), &[], seconds).1.phase
    };
    assert_eq!([phase(1009), phase(1010)], [Phase::Reserved, Phase::Released]);
}

#[test]
fn a_reservation_that_a_finalizer_keeps_is_not_removed_again() {
    let mut state = Scene::new(1).phase(Phase::Released, &[1]).state();
    Arc::make_mut(&mut state.reservations[0]).deleting = true;
    assert_eq!(run(state, &[], 9999).0, [""; 0]);
}
