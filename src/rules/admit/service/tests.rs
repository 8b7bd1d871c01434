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
        objects::{Quota, ServicePort},
        state::BidState,
    },
    rules::admit::{pod, request::Subject},
    testing::scenes::{Route, Scene, at, policy, world},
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
    let (service, lease) = ("web".to_owned(), bid(1).lease_name());
    let (unset, named) = asked.into_iter().partition::<Vec<_>, _>(|port| *port == 0);
    let (namespace, gaps) = (lease.to_string(), unset.len());
    ServiceWrite {
        subject: Subject { lease, service, manifest_version: 1, dry_run: false },
        ports: (1..).zip(asked).map(port).collect(),
        replaces,
        intent: Intent::default(),
        plain: Write { namespace, gaps, named, is_leases: true, ..Write::default() },
    }
}

/// Foreign Services have all of 11 to 14 that is in `foreign`.
fn grant(write: &ServiceWrite, state: BidState, foreign: &[u16]) -> Option<Grant> {
    let mut world = world("11-14", [state], foreign);
    admit_lease(&mut world, write, &[], &policy(), &mut Rng::new()).unwrap().grant
}

fn numbers(grant: &Grant) -> Vec<u16> {
    grant.entries.iter().map(|entry| entry.node_port.unwrap_or(0)).collect()
}

#[test]
fn a_lease_gets_each_of_its_own_ports_that_nobody_else_has() {
    let expired = || Scene::new(2).phase(Phase::Released, &[11, 12]).deployed(TWO);
    type Case = (&'static str, Scene, u64, [u16; 2], &'static [u16], Option<[u16; 2]>);
    let cases: [Case; 11] = [
        // The version replaced, the ports asked for, those of others, and those granted.
        ("create", reserved(), 0, [0, 0], &[], Some([11, 12])),
        ("called again", reserved(), 0, [11, 12], &[], Some([11, 12])),
        ("asked for by number", reserved(), 0, [12, 0], &[13], Some([12, 14])),
        ("one is taken", reserved(), 0, [0, 0], &[11, 13], Some([14, 12])),
        (
            "one is in an old hold",
            reserved().hold(&[11, 12], &[11]),
            0,
            [0, 0],
            &[13],
            Some([14, 12]),
        ),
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
    let admitted =
        admit_lease(&mut world, &write([0, 0], 0), &[], &policy(), &mut Rng::new()).unwrap();
    assert_eq!(numbers(&admitted.grant.unwrap()), [0, 0]);
}

#[test]
fn an_open_bid_gives_way_to_a_write_that_may_land_and_to_no_other() {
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
        let admitted =
            admit_lease(&mut world, &write, &[], &policy(), &mut Rng::new()).unwrap_or_default();
        assert_eq!(admitted.ports, if gives_way { vec![13, 14] } else { vec![] }, "{name}");
        assert_eq!(world.state(bid(2).lease_name()).gives_way(), gives_way, "{name}");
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
                true => admit_lease(&mut world, &write, &[], &policy(), &mut Rng::new()),
                false => admit_other(&mut world, &balancer, &[], &policy(), &mut Rng::new()),
            };
            let Admitted { mut ports, in_doubt, .. } = admitted.unwrap();
            ports.sort_unstable();
            assert_eq!((ports, in_doubt), (vec![11, 12], vec![]));
        }
    }
}

#[test]
fn a_leader_that_stands_down_keeps_no_port_from_others() {
    let mut world = world("11-14", [Scene::new(2).state()], &[]);
    let promising = Promising { ports: vec![11, 12], replaces: 1 };
    world.update(bid(1).lease_name(), |state| state.memory.promising = Some(promising));
    world.refuse(&[13], deadlines::PORT_WRITE);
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
fn a_pod_is_not_told_of_a_port_that_the_apiserver_may_yet_refuse() {
    let (write, lease) = (write([0, 0], 0), Scene::new(0).phase(Phase::Allocated, &[]));
    let mut world = world("11-14", [lease.deployed(TWO).state()], &[]);
    let told = |world: &World| {
        pod::variables(&write.subject, world.state(write.subject.lease), &policy()).complete
    };
    let admitted = admit_lease(&mut world, &write, &[], &policy(), &mut Rng::new()).unwrap();
    assert!(!told(&world));
    admitted.note_answered(&mut world, write.subject.lease);
    assert!(told(&world));
}
