//! Runs the planner to rest on plain values, and looks at the steps that it took.

use super::*;
use crate::{
    contract::resource::{PORTS_PENDING, PROMISE_BROKEN, Status, list},
    rules::{
        facts::{Refusal, Term, Transit},
        fixtures::{Route, Scene, add_hold, at, policy},
        ledger::{Ledger, Use},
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
    let (mut steps, mut options, now) = (Vec::new(), Options::default(), at(seconds));
    for _ in 0..20 {
        let mut ledger = Ledger::new("1-6".parse().unwrap());
        ledger.take(foreign, Use::Service);
        ledger.take(&state.claims(), Use::Claim);
        for service in state.services.iter().chain(&state.holds) {
            ledger.take(&service.node_ports(), Use::Service);
        }
        let situation = Situation {
            state: &state,
            ledger: &ledger,
            turn: Ok(()),
            former: None,
            policy: &policy,
            term,
            now,
        };
        match next_step(&situation, options) {
            Step::Rest(_) | Step::RepairFailed => {
                return (steps, state.reservations[0].status.clone());
            }
            Step::Refresh => {
                options.fresh = true;
                steps.push("read".into());
            }
            Step::Hold { new, record, .. } => {
                match new.ports.iter().find(|port| foreign.contains(port)) {
                    Some(&port) => {
                        state.memory.refusals.push(Refusal { port, first: now, last: now });
                        steps.push(format!("refused {port}"));
                    }
                    None => {
                        steps.push(format!("hold [{}]", list(&new.ports)));
                        add_hold(&mut state, &record, &new);
                    }
                }
            }
            Step::Unhold { hold, record, staying } => {
                let mut freed = hold.node_ports();
                freed.retain(|port| !assign::ports(&staying).contains(port));
                steps.push(format!("free [{}]", list(&freed)));
                state.holds.retain(|other| *other != hold);
                if let Some(new) = holds::next(&state, &staying) {
                    add_hold(&mut state, &record, &new);
                }
            }
            Step::Mark { hold, record } => {
                steps.push("mark".into());
                state.holds.retain(|other| *other != hold);
                let new = holds::New { number: hold.number().unwrap(), ports: hold.node_ports() };
                add_hold(&mut state, &record, &new);
            }
            Step::Report(_, report) => {
                steps.push(format!("{:?} [{}]", report.status.phase, report.status.summary));
                Arc::make_mut(&mut state.reservations[0]).status = report.status;
            }
            Step::Repair { part, .. } => {
                let taken: Vec<_> = part.moves.iter().filter_map(|step| step.takes()).collect();
                state.holds.retain(|hold| !taken.iter().any(|port| hold.has(*port)));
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
            Step::Open(_) => unreachable!("no scene asks for passthrough"),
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
    let held = || reserved().hold(&[1, 2], &[1, 2]);
    let expired = || Scene::new(2).phase(Phase::Released, &[3, 4]);
    let cases: [(&str, Scene, &[u16], i64, &str); 18] = [
        ("new", Scene::new(2), &[2], 0, "hold [3,4]; Reserved [3,4]"),
        ("all or none", Scene::new(2), &[1, 2, 3, 4, 5], 0, "Pending []"),
        ("crash before the status", Scene::new(2).hold(&[5, 6], &[5, 6]), &[], 0, "Reserved [5,6]"),
        ("hold deleted", reserved(), &[], 0, "hold [1,2]; Reserved [1,2]"),
        ("expiry", held(), &[], 900, "read; Released []; free [1,2]"),
        ("crash before the hold went", expired().hold(&[3, 4], &[3, 4]), &[], 0, "free [3,4]"),
        ("an hour later", expired(), &[], 3600, "remove"),
        ("old ports free", expired().deployed(TWO), &[], 0, "hold [3]; hold [4]; Allocated [3,4]"),
        (
            "an old port taken",
            expired().deployed(TWO),
            &[3],
            0,
            "hold [1]; hold [4]; Allocated [1,4]",
        ),
        (
            "adoption, outside the range too",
            Scene::new(2).deployed(PAIR).service(PAIR, &[99, 3]),
            &[],
            0,
            "Allocated [99,3]",
        ),
        (
            "wrong ports, just now",
            held().deployed(PAIR).service(PAIR, &[5, 6]),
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
            reserved().hold(&[1, 2], &[2]).deployed(PAIR).service(PAIR, &[5, 1]),
            &[],
            0,
            "Allocated [1,2]; read; move [(5, 1), (1, 2)]; Allocated [1,2]",
        ),
        (
            "one of its own ports, in another Service",
            reserved()
                .hold(&[1, 2], &[2])
                .deployed(TWO)
                .service(&TWO[..1], &[5])
                .service(&TWO[1..], &[1]),
            &[],
            0,
            "Allocated [1,2]; read; move [(1, 2)]; hold [1]; move [(5, 1)]; Allocated [1,2]",
        ),
        (
            "held, and nobody was told",
            Scene::new(2).hold(&[1, 2], &[1, 2]).deployed(PAIR).service(PAIR, &[5, 6]),
            &[],
            0,
            "free [1,2]; Allocated [5,6]",
        ),
        (
            "restored without status, ports crossed by updates",
            Scene::new(3).hold(&[1, 2, 3], &[3]).deployed(PAIR).service(PAIR, &[2, 1]),
            &[],
            0,
            "Allocated [1-3]",
        ),
        (
            "too few promised",
            Scene::new(1).phase(Phase::Reserved, &[1]).deployed(PAIR).service(PAIR, &[1, 6]),
            &[],
            0,
            "Allocated [1,6]",
        ),
        (
            "a deposed leader's hold",
            reserved().hold(&[5, 6], &[5, 6]).deployed(PAIR).service(PAIR, &[1, 2]),
            &[],
            0,
            "free [5,6]; Allocated [1,2]",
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
        ("taken for a new bid meanwhile", reserved().hold(&[1, 2], &[1, 2]), &[], "4,3", None),
        ("one is taken", Scene::new(2), &[4], "5,3", lost),
        ("one is taken, and it has others", reserved().hold(&[1, 2], &[1, 2]), &[4], "5,3", lost),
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
fn a_bid_that_has_begun_to_give_way_gives_up_the_rest() {
    let mut state = reserved().hold(&[1, 2], &[2]).state();
    let reservation = Arc::make_mut(&mut state.reservations[0]);
    reservation.status = status::preempted(reservation, &[1, 2], at(0)).status;
    let (ledger, policy) = (&Ledger::new("1-6".parse().unwrap()), &policy());
    let (turn, term) = (Err(Reason::InsufficientPorts), Term::default());
    let situation =
        Situation { state: &state, ledger, turn, former: None, policy, term, now: at(0) };
    assert!(matches!(next_step(&situation, Options::default()), Step::Unhold { .. }));
}

#[test]
fn a_lost_port_is_replaced_in_its_position_and_reported() {
    let (steps, status) = run(reserved().state(), &[1], 0);
    assert_eq!(steps.join("; "), "refused 1; read; hold [3,2]; Reserved [3,2]");
    assert_eq!(broken(&status), Some(("PortLost", "Port 1 was replaced by 3.")));
}

#[test]
fn a_lost_port_with_no_replacement_keeps_the_others_held_but_unreported() {
    let (steps, status) = run(reserved().state(), &[1, 3, 4, 5, 6], 0);
    assert_eq!(steps.join("; "), "refused 1; read; hold [2]; Pending []");
    assert_eq!(broken(&status), Some(("PortLost", "Port 1 was lost.")));
    assert_eq!(status.conditions[0].reason, Reason::InsufficientPorts.as_str());
}

#[test]
fn a_port_that_has_been_wrong_for_ten_minutes_is_adopted_and_reported() {
    let scene = reserved().hold(&[1, 2], &[1, 2]).deployed(TWO).service(&TWO[..1], &[6]);
    let (steps, status) = run(scene.state(), &[], 600);
    assert_eq!(steps.join("; "), "read; free [1]; Allocated [6,2]");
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
            "its own is held, but it is too late for a repair",
            reserved().hold(&[1, 2], &[1]),
            &[][..],
            "Port 1 was replaced by 2. Port 2 was replaced by 1.",
        ),
        (
            "its own is lost, and a new one is held but was not told",
            reserved().hold(&[3, 2], &[3]),
            &[1],
            "Port 1 was replaced by 2. Port 2 was replaced by 3.",
        ),
        (
            "its own is lost",
            reserved(),
            &[1],
            "Port 1 was replaced by 2. Port 2 was replaced by 3.",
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
        let mut state =
            reserved().deployed(&PAIR[..1]).hold(&[1, 2], &[2]).service(&PAIR[..1], &[5]).state();
        state.memory.refusals.push(Refusal { port: 1, first: at(0), last: at(seconds) });
        let status = run(state, &[], seconds).1;
        (
            status.summary.clone(),
            status.condition(PORTS_PENDING).is_some(),
            broken(&status).is_some(),
        )
    };
    assert_eq!([599, 600].map(outcome), [("1,2".into(), true, false), ("5,2".into(), false, true)]);
}

#[test]
fn a_lost_port_is_not_replaced_while_a_write_to_its_service_may_land() {
    let mut state = reserved().hold(&[1, 2], &[2]).deployed(TWO).state();
    let transit = Transit { service: "bew".into(), slots: Vec::new(), replaces: 0, until: at(1) };
    state.memory.transits.push(transit);
    assert_eq!(run(state, &[1], 0).0, ["refused 1", "Allocated [1,2]"]);
}

#[test]
fn a_port_in_transit_is_not_held_again() {
    let mut state = reserved().hold(&[1, 2], &[2]).deployed(TWO).state();
    let transit = Transit {
        service: "bew".into(),
        slots: vec![Slot { port: 1, target: None }],
        replaces: 0,
        until: at(35),
    };
    state.memory.transits.push(transit);
    assert_eq!(run(state, &[], 0).0, ["Allocated [1,2]"]);
}

#[test]
fn a_service_in_the_middle_of_an_update_is_left_alone() {
    let scene = reserved().deployed(&[("web", 9, 1), ("web", 2, 2)]).service(PAIR, &[1, 2]);
    let (steps, status) = run(scene.state(), &[], 0);
    assert_eq!(steps, ["Allocated [1,2]"]);
    assert_eq!((status.ports[0].service_port, broken(&status)), (Some(9), None));
}

#[test]
fn a_repair_waits_for_an_update_that_is_under_way_and_after_a_failure() {
    let wrong = || reserved().hold(&[1, 2], &[1, 2]).deployed(PAIR).service(PAIR, &[5, 6]).state();
    let repairs =
        |state, seconds| run(state, &[], seconds).0.iter().any(|step| step.starts_with("move"));
    let (mut updating, mut failed) = (wrong(), wrong());
    Arc::make_mut(updating.manifest.as_mut().unwrap()).version = 2;
    failed.memory.repair_after = Some(at(5));
    assert_eq!(
        [repairs(updating.clone(), 29), repairs(updating, 30), repairs(failed, 0)],
        [false, true, false]
    );
}

#[test]
fn after_a_long_absence_a_recent_change_does_not_reopen_the_repair_window() {
    let scene =
        reserved().allocated(None).hold(&[1, 2], &[1, 2]).deployed(PAIR).service(PAIR, &[5, 6]);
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
fn a_port_that_was_lost_across_a_restore_is_reported() {
    let (steps, status) = run(Scene::new(2).hold(&[1, 2], &[2]).deployed(TWO).state(), &[1], 0);
    assert_eq!(
        steps.join("; "),
        "Allocated [1,2]; refused 1; read; hold [3]; mark; Allocated [3,2]"
    );
    assert_eq!(broken(&status), Some(("PortLost", "Port 1 was replaced by 3.")));
}

#[test]
fn a_bid_that_expired_unseen_waits_a_moment_for_the_chain() {
    let mut state = reserved().bid_of("a").hold(&[1, 2], &[1, 2]).state();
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
