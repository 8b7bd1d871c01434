use std::sync::Arc;

use super::*;
use crate::{
    akash::{
        id::tests::bid,
        layout::{Pair, Protocol},
    },
    contract::{
        intent::Intent,
        resource::{Outcome, Phase},
    },
    model::{
        memory::{Move, Moved, Promising},
        objects::{Quota, Role, ServicePort},
        state::BidState,
    },
    rules::{
        admit::{
            grant::Grant,
            pod,
            request::{ServiceWrite, Subject, Write},
        },
        contest::gives_way,
    },
    testing::scenes::{Route, Scene, at, policy, service, world},
    world::ledger::{Kind, Writer},
};

const TWO: &[Route] = &[("web", 1, 1), ("web", 2, 2)];

fn reserved() -> Scene {
    Scene::new(2).phase(Phase::Reserved, &[11, 12]).deployed(TWO)
}

/// 0 is a port that is not set.
fn write(asked: [u16; 2], replaces: u64) -> ServiceWrite {
    let port = |(number, asked): (u16, u16)| ServicePort {
        service_port: number,
        container_port: number,
        target_port: number,
        protocol: Protocol::Tcp,
        node_port: Some(asked).filter(|port| *port != 0),
    };
    let service = "web".to_owned();
    let lease = bid(1).lease_name();
    let (unset, named) = asked.into_iter().partition::<Vec<_>, _>(|port| *port == 0);
    let namespace = lease.to_string();
    let gaps = unset.len();
    // The updates here name only ports that their Service has.
    let named = if replaces == 0 { named } else { Vec::new() };
    ServiceWrite {
        subject: Subject { lease, service, manifest_version: 1, dry_run: false },
        ports: (1..).zip(asked).map(port).collect(),
        replaces,
        intent: Intent::default(),
        plain: Write { namespace, gaps, named, is_leases: true, ..Write::default() },
    }
}

/// Runs an admission to its end, with an apiserver that refuses the ports in `refused`, and returns
/// the questions and the answer. Each fresh read has the outcome `reads`, and changes nothing.
fn run(
    world: &mut World,
    request: Request,
    mut evidence: Evidence,
    refused: &[u16],
    reads: Read,
) -> (Vec<Step>, Result<Proposal, Denial>) {
    let policy = policy();
    let admission = Admission { request, policy: &policy, lane: Lane::default(), seed: 1 };
    let mut questions = Vec::new();
    loop {
        let step = admission.next_step(world, &evidence);
        match &step {
            Step::DryRun(ports) => {
                evidence.refused.extend(ports.iter().filter(|port| refused.contains(port)));
                evidence.accepted.extend(ports.iter().filter(|port| !refused.contains(port)));
            }
            Step::ReadUsersOf(_) => evidence.users_of_named_ports = reads,
            Step::ListReservations => evidence.all_reservations = reads,
            Step::ListServices => evidence.all_services = reads,
            Step::AwaitWatch => evidence.has_waited = true,
            Step::Deny(denial) => return (questions, Err(denial.clone())),
            Step::Commit(proposal) => {
                proposal.commit(world, &policy);
                return (questions, Ok(Proposal::clone(proposal)));
            }
        }
        questions.push(step);
    }
}

fn of_a_leader() -> Evidence {
    Evidence { all_reservations: Read::Done, ..Evidence::default() }
}

fn admit(world: &mut World, request: Request) -> Result<Proposal, Denial> {
    run(world, request, of_a_leader(), &[], Read::Done).1
}

fn has_to_give_way(world: &World, nth: u64) -> bool {
    gives_way(world.state(bid(nth).lease_name()), world.ledger(), world.now)
}

fn foreign_write(gaps: usize, named: &[u16]) -> Write {
    Write { namespace: "default".into(), gaps, named: named.to_vec(), ..Write::default() }
}

/// The range is 11-14, of which foreign Services have `foreign`.
fn grant(write: &ServiceWrite, state: BidState, foreign: &[u16]) -> Option<Grant> {
    let mut world = world("11-14", [state], foreign);
    admit(&mut world, Request::Lease(write)).unwrap().grant
}

fn numbers(grant: &Grant) -> Vec<u16> {
    grant.entries.iter().map(|entry| entry.node_port.unwrap_or(0)).collect()
}

#[test]
fn a_lease_gets_each_of_its_own_ports_that_nobody_else_has() {
    let expired = || Scene::new(2).phase(Phase::Released, &[11, 12]).deployed(TWO);
    type Case = (&'static str, Scene, u64, [u16; 2], &'static [u16], Option<[u16; 2]>);
    let cases: [Case; 10] = [
        // The version replaced, the ports asked for, the ports of foreign Services, and the ports
        // granted.
        ("create", reserved(), 0, [0, 0], &[], Some([11, 12])),
        ("called again", reserved(), 0, [11, 12], &[], Some([11, 12])),
        ("asked for by number", reserved(), 0, [12, 0], &[13], Some([12, 14])),
        ("one is taken", reserved(), 0, [0, 0], &[11, 13], Some([14, 12])),
        ("none is left", reserved(), 0, [0, 0], &[11, 13, 14], Some([0, 12])),
        ("expired", expired(), 0, [0, 0], &[], Some([11, 12])),
        ("expired, and taken", expired(), 0, [0, 0], &[11, 14], Some([13, 12])),
        ("update", reserved().service(TWO, &[11, 12]), 1, [0, 12], &[], Some([11, 12])),
        ("the name exists", reserved().service(TWO, &[11, 12]), 0, [0, 0], &[], None),
        ("stale update", reserved().service(TWO, &[11, 12]), 7, [0, 0], &[], None),
    ];
    for (name, scene, replaces, asked, foreign, expected) in cases {
        let grant = grant(&write(asked, replaces), scene.state(), foreign);
        assert_eq!(grant.as_ref().map(numbers), expected.map(Vec::from), "{name}");
    }
}

#[test]
fn a_port_that_stands_in_for_a_promised_one_is_not_in_the_intent() {
    let grant = grant(&write([0, 0], 0), reserved().state(), &[11, 13]).unwrap();
    assert_eq!(Vec::from_iter(grant.intent.node_ports()), [11, 12]);
}

#[test]
fn no_port_is_written_before_the_clusters_range_is_known() {
    let mut world = World::new("11-14".parse().unwrap());
    world.update(bid(1).lease_name(), |state| *state = reserved().state());
    let admitted = admit(&mut world, Request::Lease(&write([0, 0], 0))).unwrap();
    assert_eq!(numbers(&admitted.grant.unwrap()), [0, 0]);
}

#[test]
fn an_open_bid_gives_way_to_a_write_that_may_be_stored_and_to_no_other() {
    let open = Scene::new(2).nth(2).phase(Phase::Reserved, &[13, 14]);
    let new = || Scene::new(2).deployed(TWO);
    let mut dry_run = write([0, 0], 0);
    dry_run.subject.dry_run = true;
    for (name, scene, write, gives_way) in [
        ("create", new(), write([0, 0], 0), true),
        ("closed", new().outcome(Outcome::Closed), write([0, 0], 0), true),
        ("dry run", new(), dry_run, false),
        ("the name exists", new().service(TWO, &[11, 12]), write([0, 0], 0), false),
    ] {
        let mut world = world("11-14", [scene.state(), open.clone().state()], &[11, 12]);
        let admitted = admit(&mut world, Request::Lease(&write)).unwrap_or_default();
        assert_eq!(admitted.ports, if gives_way { vec![13, 14] } else { vec![] }, "{name}");
        assert_eq!(has_to_give_way(&world, 2), gives_way, "{name}");
    }
}

#[test]
fn a_write_that_is_tried_again_gets_the_last_ports_again() {
    let write = write([0, 0], 0);
    let balancer = Write { name: "balancer".into(), ..write.plain.clone() };
    for is_forwarded in [true, false] {
        let open = Scene::new(2).nth(2).phase(Phase::Reserved, &[13, 14]).state();
        let lease = Scene::new(0).phase(Phase::Allocated, &[]).deployed(TWO).state();
        let mut world = world("11-14", [lease, open], &[]);
        for _ in 0..3 {
            let admitted = match is_forwarded {
                true => admit(&mut world, Request::Lease(&write)),
                false => admit(&mut world, Request::Other(&balancer)),
            };
            let mut ports = admitted.unwrap().ports;
            ports.sort_unstable();
            assert_eq!(ports, [11, 12]);
        }
    }
}

#[test]
fn a_leader_that_stands_down_keeps_no_port_from_others() {
    let mut world = world("11-14", [Scene::new(2).state()], &[]);
    let promising = Promising { ports: vec![11, 12], replaces: 1 };
    world.update(bid(1).lease_name(), |state| state.memory.promising = Some(promising));
    assert_eq!(world.capacity(None), 2);
    world.forget_leading();
    assert_eq!(world.capacity(None), 4);
}

#[test]
fn an_update_is_brought_up_to_date_only_over_our_own_writes() {
    let moved =
        |from, to, versions| Moved { changes: Move(vec![(from, to)]), versions, until: at(35) };
    for (second, asked, sent, expected) in [
        ((8, 9), [5, 6], 7, Some(Some(9))),
        ((8, 9), [11, 6], 8, Some(Some(9))),
        ((8, 9), [11, 12], 9, Some(None)),
        ((8, 9), [5, 6], 6, None),
        ((1, 9), [5, 6], 7, None),
    ] {
        let mut state = reserved().service(TWO, &[11, 12]).state();
        Arc::make_mut(&mut state.services[0]).version = 9;
        state.memory.moved = vec![moved(5, 11, (7, 8)), moved(6, 12, second)];
        let found = grant(&write(asked, sent), state, &[]).map(|one| (numbers(&one), one.version));
        assert_eq!(found, expected.map(|version| (vec![11, 12], version)), "{sent}");
    }
}

#[test]
fn an_update_after_a_restore_keeps_the_intent() {
    let state = Scene::new(2).deployed(TWO).service(TWO, &[21, 22]).intending(&[11, 12]).state();
    let intent = state.services[0].intent.clone();
    let update = ServiceWrite { intent: intent.clone(), ..write([21, 22], 1) };
    assert_eq!(grant(&update, state, &[]).unwrap().intent, intent);
}

fn with_a_pair(scene: Scene) -> BidState {
    let mut state = scene.state();
    let pair = Some(Pair { index: 2, container_port: 1, protocol: Protocol::Udp });
    Arc::make_mut(state.manifest.as_mut().unwrap()).content.as_mut().unwrap().1[0].pair = pair;
    state
}

#[test]
fn an_update_that_leaves_a_pair_to_the_apiserver_only_notes_its_second_protocol() {
    let mut state = with_a_pair(reserved().service(TWO, &[21, 12]));
    Arc::make_mut(&mut state.services[0]).intent =
        Intent::parse(r#"{"ports":[{"port":1,"containerPort":1,"nodePort":11,"pair":true}]}"#);
    let target = state.entries()[0].target.clone();
    let grant = grant(&write([0, 12], 1), state, &[11, 13, 14]).unwrap();
    assert_eq!((grant.entries[0].node_port, grant.entries[0].pair), (None, None));
    assert!(grant.intent.is_pair(&target, None));
}

#[test]
fn a_second_protocol_is_added_only_if_the_quota_has_room_for_all_of_the_lease() {
    for (most, leased_ports, expected) in [(2, 0, false), (3, 0, true), (3, 1, false)] {
        let mut state = with_a_pair(reserved());
        state.quotas.push(Arc::new(Quota { lease: bid(1).lease_name(), name: "q".into(), most }));
        Arc::make_mut(state.manifest.as_mut().unwrap()).leased_ports = leased_ports;
        let grant = grant(&write([0, 0], 0), state, &[]).unwrap();
        assert_eq!(grant.entries[0].pair.is_some(), expected, "{most} {leased_ports}");
    }
}

#[test]
fn a_pod_is_not_told_of_a_port_that_is_only_in_flight() {
    let write = write([0, 0], 0);
    let lease = Scene::new(0).phase(Phase::Allocated, &[]).deployed(TWO);
    let mut world = world("11-14", [lease.state()], &[]);
    assert_eq!(admit(&mut world, Request::Lease(&write)).unwrap().ports.len(), 2);
    let state = world.state(write.subject.lease);
    let told = pod::Addresses::of(state, policy().offers, &world.nodes, at(0)).variables("web");
    assert_eq!(told, pod::Variables::default());
}

#[test]
fn a_proposal_that_the_dry_run_refutes_leaves_nothing_behind() {
    let older = Scene::new(2).nth(2).phase(Phase::Reserved, &[11, 12]);
    let newer = Scene::new(2).nth(3).phase(Phase::Reserved, &[13, 14]);
    let lease = Scene::new(0).phase(Phase::Allocated, &[]).deployed(TWO);
    let mut world = world("11-14", [lease, older, newer].map(Scene::state), &[]);
    let write = write([0, 0], 0);
    let (_, answer) = run(&mut world, Request::Lease(&write), of_a_leader(), &[14], Read::Done);
    assert_eq!(answer.unwrap().ports, [11, 12]);
    assert_eq!([2, 3].map(|nth| has_to_give_way(&world, nth)), [true, false]);
    assert!(!world.ledger().is_in_flight(13, world.now));
}

#[test]
fn a_write_is_refused_a_won_leases_port_also_if_the_full_range_cannot_be_confirmed() {
    let won = Scene::new(2).nth(2).phase(Phase::Reserved, &[13, 14]).outcome(Outcome::Won);
    let lease = Scene::new(0).phase(Phase::Allocated, &[]).deployed(TWO);
    let mut world = world("11-14", [lease, won].map(Scene::state), &[11, 12]);
    let write = write([0, 0], 0);
    let found = run(&mut world, Request::Lease(&write), of_a_leader(), &[], Read::Failed);
    assert_eq!(found, (vec![Step::ListServices], Err(Denial::Full { promised: 2 })));
}

#[test]
fn a_live_port_cannot_be_named_although_the_apiserver_takes_it_to_be_free() {
    let write = foreign_write(0, &[11]);
    let cases: [(&[u16], _, _, _); 4] = [
        // What the apiserver refuses, whether it is too slow, how the read goes, and the denial.
        (&[], false, Read::Done, Some(Denial::Live { port: 11 })),
        (&[], true, Read::Done, Some(Denial::Live { port: 11 })),
        (&[], false, Read::Failed, None),
        (&[11], false, Read::Done, None),
    ];
    for (refused, is_too_slow, reads, expected) in cases {
        let evidence = Evidence { is_too_slow, ..of_a_leader() };
        let mut world = world("11-14", [], &[11]);
        let (_, answer) = run(&mut world, Request::Other(&write), evidence, refused, reads);
        assert_eq!(answer.err(), expected, "{refused:?} {is_too_slow} {reads:?}");
    }
}

#[test]
fn a_follower_lists_the_reservations_only_before_it_fills_in_near_the_promises() {
    let write = foreign_write(1, &[]);
    for (range, expected) in [("30000-32767", false), ("30000-30499", true)] {
        let mut world = world(range, [], &[]);
        let (questions, _) =
            run(&mut world, Request::Other(&write), Evidence::default(), &[], Read::Done);
        assert_eq!(questions.contains(&Step::ListReservations), expected, "{range}");
    }
}

#[test]
fn without_dry_runs_a_lease_is_given_no_port_that_the_apiserver_is_known_to_refuse() {
    let write = write([0, 0], 0);
    for (is_too_slow, expected) in [(true, [14, 12]), (false, [11, 12])] {
        let mut world = world("11-14", [reserved().state()], &[13]);
        world.note_dry_run(&[], &[11]);
        let evidence = Evidence { is_too_slow, ..of_a_leader() };
        let (_, answer) = run(&mut world, Request::Lease(&write), evidence, &[], Read::Done);
        assert_eq!(numbers(&answer.unwrap().grant.unwrap()), expected);
    }
}

#[test]
fn without_dry_runs_a_port_that_is_being_freed_comes_after_those_of_open_bids() {
    let write = write([0, 0], 0);
    for (is_too_slow, outcome, seconds_later, expected) in [
        (true, None, 9, [13, 14]),
        (true, None, 10, [11, 12]),
        (false, None, 0, [11, 12]),
        (true, Some(Outcome::Won), 0, [11, 12]),
    ] {
        let bid = Scene::new(2).nth(2).phase(Phase::Reserved, &[13, 14]);
        let bid = outcome.into_iter().fold(bid, Scene::outcome);
        let lease = Scene::new(0).phase(Phase::Allocated, &[]).deployed(TWO);
        let mut world = world("11-14", [lease, bid].map(Scene::state), &[11, 12]);
        world.now = at(0);
        world.recount(Use::Service, &[11, 12], &[], false);
        world.now = at(seconds_later);
        let evidence = Evidence { is_too_slow, ..of_a_leader() };
        let (_, answer) = run(&mut world, Request::Lease(&write), evidence, &[], Read::Done);
        let mut ports = answer.unwrap().ports;
        ports.sort_unstable();
        assert_eq!(ports, expected, "{is_too_slow} {outcome:?} {seconds_later}");
    }
}

#[test]
fn a_create_with_the_same_generate_name_is_no_retry_and_leaves_the_first_port_in_flight() {
    let mut world = world("11-12", [], &[]);
    let policy = policy();
    let write = Write { name: "web-".into(), generated: true, gaps: 1, ..Write::default() };
    let evidence = Evidence { accepted: vec![11, 12], ..of_a_leader() };
    for seed in [1, 2] {
        let request = Request::Other(&write);
        let admission = Admission { request, policy: &policy, lane: Lane::default(), seed };
        let Step::Commit(proposal) = admission.next_step(&world, &evidence) else { panic!() };
        proposal.commit(&mut world, &policy);
    }
    assert_eq!(world.ledger().pick(1, &[], at(0)), [0; 0]);
}

#[test]
fn a_create_with_a_generate_name_is_in_flight_until_a_service_with_that_prefix_has_its_port() {
    let write = Write { name: "web-".into(), generated: true, ..foreign_write(1, &[]) };
    for (namespace, stored, is_in_flight) in [
        ("default", "web-x7k2p", false),
        ("default", "api-x7k2p", true),
        ("default", "web", true),
        ("elsewhere", "web-x7k2p", true),
    ] {
        let mut world = world("11-11", [], &[]);
        assert_eq!(admit(&mut world, Request::Other(&write)).unwrap().ports, [11]);
        let mut service = service(stored, Role::Foreign, [(1, 1, 11)].into_iter());
        service.namespace = namespace.into();
        world.index_service((None, Some(Arc::new(service))));
        let found = world.ledger().is_in_flight(11, world.now);
        assert_eq!(found, is_in_flight, "{namespace}/{stored}");
    }
}

#[test]
fn as_a_last_resort_a_lease_takes_the_port_that_has_been_in_flight_longest_also_if_it_is_its_own() {
    let write = write([0, 0], 0);
    // The ports that neighbours' writes were given, a second apart, and the ports granted.
    let cases: [(&[u16], _); 4] = [
        (&[12, 14], [11, 12]),
        (&[14, 12], [11, 14]),
        (&[12, 11, 14], [11, 12]),
        (&[12], [11, 14]),
    ];
    for (given, expected) in cases {
        let mut world = world("11-14", [reserved().state()], &[13]);
        for (port, second) in given.iter().zip(0..) {
            world.now = at(second);
            let neighbour = Writer::new("default", &port.to_string(), Kind::NoLease);
            world.note_in_flight(neighbour, &[*port], &[], policy().in_flight_timeout);
        }
        let evidence = Evidence { is_too_slow: true, ..of_a_leader() };
        let (_, answer) = run(&mut world, Request::Lease(&write), evidence, &[], Read::Done);
        assert_eq!(numbers(&answer.unwrap().grant.unwrap()), expected, "{given:?}");
    }
}

#[test]
fn only_a_write_of_no_lease_waits_for_the_watch_and_only_if_it_could_collide() {
    let open = || Scene::new(1).nth(2).phase(Phase::Reserved, &[13]).state();
    let cases: [(&[u16], _, _, _, _, _); 7] = [
        // The ports in flight, whether 13 is promised, the write's gaps, whether it is a lease's,
        // the time, and whether it waits.
        (&[11, 12], true, 1, false, 0, true),
        (&[11, 12, 13], false, 1, false, 0, true),
        (&[11], true, 1, false, 0, false),
        (&[11, 12], true, 1, false, 3, false),
        (&[11, 12, 13], false, 0, false, 0, false),
        (&[11, 12, 13], false, 1, true, 0, false),
        (&[], false, 4, false, 0, false),
    ];
    for (in_flight, is_promised, gaps, is_leases, now, waits) in cases {
        let mut world = world("11-13", is_promised.then(open), &[]);
        let rival = Writer::new("default", "rival", Kind::NoLease);
        world.note_in_flight(rival, in_flight, &[], policy().in_flight_timeout);
        world.now = at(now);
        let write = Write { gaps, is_leases, ..Write::default() };
        let (steps, answer) =
            run(&mut world, Request::Other(&write), of_a_leader(), &[], Read::Done);
        let case = format!("{in_flight:?} {is_promised} {gaps} {is_leases} {now}");
        assert_eq!((steps.contains(&Step::AwaitWatch), answer.is_ok()), (waits, true), "{case}");
    }
}
