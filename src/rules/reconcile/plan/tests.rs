//! Runs the planner to rest on plain values, and looks at the steps that it took.

use std::sync::Arc;

use super::{Options, Step, next_step};
use crate::{
    contract::{
        reason::Reason,
        resource::{PORTS_PENDING, PROMISE_BROKEN, Phase, READY, Status},
    },
    model::{
        memory::{LandingWrite, Promising},
        policy::Term,
        state::BidState,
    },
    rules::reconcile::{amend, goal, situation::Situation},
    testing::scenes::{Route, Scene, at, policy, world},
};

const TWO: &[Route] = &[("bew", 8080, 80), ("web", 8081, 80)];
const PAIR: &[Route] = &[("web", 1, 1), ("web", 2, 2)];

/// The range is 1-6, of which foreign Services have `foreign`.
fn run(state: BidState, foreign: &[u16], seconds: i64) -> (Vec<String>, Status) {
    run_in(Term::default(), state, foreign, seconds)
}

fn run_in(term: Term, mut state: BidState, foreign: &[u16], seconds: i64) -> (Vec<String>, Status) {
    let policy = policy();
    let (mut steps, mut options, now) = (Vec::new(), Options::default(), at(seconds));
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
                (reservation.status, reservation.version) =
                    (report.status, reservation.version + 1);
                state.forget_landed();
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
    let cases: [(&str, Scene, &[u16], i64, &str); 15] = [
        ("new", Scene::new(2), &[5], 0, "Reserved [3,4]"),
        ("all or none", Scene::new(2), &[1, 2, 3, 4, 5], 0, "Pending []"),
        ("restored with a hold", Scene::new(2).hold(&[2, 1], &[2, 1]), &[], 0, "Reserved [2,1]"),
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
            "one is still in a hold",
            reserved().hold(&[1, 2], &[1]).deployed(PAIR).service(PAIR, &[5, 6]),
            &[],
            0,
            "Allocated [1,2]; read; move [(6, 2)]",
        ),
        (
            "in a hold, and nobody was told",
            Scene::new(2).hold(&[1, 2], &[1, 2]).deployed(PAIR).service(PAIR, &[5, 6]),
            &[],
            0,
            "Allocated [5,6]",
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
    let cases: [Case; 5] = [
        ("no status", Scene::new(2), &[], "4,3", None),
        ("a spare in its hold", Scene::new(3).hold(&[3, 4, 1], &[1]), &[], "3,4,1", None),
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
    let mut state = reserved().state();
    state.memory.gave_way_at = Some(1);
    let (steps, status) = run(state, &[1, 3, 4, 5, 6], 0);
    assert_eq!((&*steps[0], status.phase, broken(&status)), ("Pending []", Phase::Pending, None));
    assert!(status.says(READY, Reason::Preempted));
}

#[test]
fn a_status_whose_write_may_yet_land_is_written_again_with_the_same_ports() {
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
        let (lease, world) = (state.reservations[0].lease, world("1-6", [state], foreign));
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
    assert_eq!(steps, ["read", "Allocated [1,2]"]);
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
        let (lease, mut world) = (state.reservations[0].lease, world("1-6", [state], &[]));
        world.refuse(&[1], std::time::Duration::from_hours(1));
        let options = Options { fresh: true, ..Options::default() };
        let step = next_step(&Situation::of(&world, lease, &policy(), at(seconds)), options);
        let Step::Report(_, report) = step else { panic!("{step:?}") };
        let status = report.status;
        (status.condition(PORTS_PENDING).is_some(), broken(&status).is_some(), status.summary)
    };
    assert_eq!([599, 600].map(outcome), [(true, false, "1,2".into()), (false, true, "5,2".into())]);
}

#[test]
fn a_lost_port_is_not_replaced_while_a_write_to_its_service_may_land() {
    let mut state = reserved().deployed(TWO).state();
    let landing =
        LandingWrite { service: "bew".into(), slots: Vec::new(), replaces: 0, until: at(1) };
    state.memory.landings.push(landing);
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
