use std::sync::Arc;

use super::*;
use crate::{
    akash::{id::tests::bid, layout::Protocol},
    rules::{
        facts::Move,
        fixtures::{Route, Scene, at, policy},
        ledger::Use,
    },
};

const PAIR: &[Route] = &[("web", 1, 1), ("web", 2, 2)];

fn reserved() -> Scene {
    Scene::new(2).phase(Phase::Reserved, &[11, 12]).deployed(PAIR)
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
    let subject = Subject { lease, service, manifest_version: 1, dry_run: false };
    ServiceWrite {
        subject,
        ports: (1..).zip(asked).map(port).collect(),
        replaces,
        intent: Intent::default(),
    }
}

fn numbers(grant: &Grant) -> Vec<u16> {
    grant.entries.iter().map(|entry| entry.node_port.unwrap_or(0)).collect()
}

#[test]
fn only_a_port_that_is_known_to_be_ours_is_written() {
    let held = || reserved().hold(&[11, 12], &[11, 12]);
    type Case = (&'static str, Scene, u64, [u16; 2], &'static [u16], &'static [u16]);
    let cases: [Case; 7] = [
        // The version replaced, the ports asked for, those granted, and those from the hold.
        ("create", held(), 0, [0, 0], &[11, 12], &[11, 12]),
        ("one port is not held", reserved().hold(&[11, 12], &[12]), 0, [0, 0], &[0, 12], &[12]),
        ("called again", reserved(), 0, [11, 12], &[11, 12], &[]),
        ("asked for by number", held(), 0, [12, 0], &[12, 0], &[12]),
        ("the name exists", held().service(PAIR, &[5, 6]), 0, [0, 0], &[], &[]),
        ("update", reserved().service(PAIR, &[11, 12]), 1, [0, 12], &[11, 12], &[]),
        ("stale update", held().service(PAIR, &[5, 6]), 7, [0, 0], &[], &[]),
    ];
    for (name, scene, replaces, asked, granted, from_hold) in cases {
        let grant = grant(&write(asked, replaces), &scene.state(), &policy(), Source::Holds);
        assert_eq!((&numbers(&grant)[..], &grant.from_hold[..]), (granted, from_hold), "{name}");
    }
}

#[test]
fn a_port_in_no_hold_is_offered_if_it_seems_free_and_only_an_unpromised_one_is_replaced() {
    let expired = || Scene::new(2).phase(Phase::Released, &[11, 12]).deployed(PAIR);
    let cases: [(&str, Scene, &[u16], &[u16]); 6] = [
        ("unheld", reserved(), &[], &[11, 12]),
        ("promised, and taken", reserved(), &[11], &[0, 12]),
        ("expired", expired(), &[], &[11, 12]),
        ("expired, and taken", expired(), &[11], &[10, 12]),
        ("no ports", Scene::new(2).deployed(PAIR), &[11], &[12, 13]),
        ("closed", expired().outcome(Outcome::Closed), &[], &[0, 0]),
    ];
    for (name, scene, taken, expected) in cases {
        let (state, mut ledger) = (scene.state(), Ledger::new("10-13".parse().unwrap()));
        ledger.take(taken, Use::Service);
        ledger.take(&state.claims(), Use::Claim);
        let grant = grant(&write([0, 0], 0), &state, &policy(), Source::Anywhere(&ledger));
        assert_eq!(numbers(&grant), expected, "{name}");
    }
}

#[test]
fn an_update_is_brought_up_to_date_only_over_our_own_writes() {
    let moved =
        |from, to, versions| Moved { changes: Move(vec![(from, to)]), versions, until: at(35) };
    for (second, asked, sent, expected, version) in [
        ((8, 9), [5, 6], 7, &[11, 12][..], Some(9)),
        ((8, 9), [11, 6], 8, &[11, 12], Some(9)),
        ((8, 9), [11, 12], 9, &[11, 12], None),
        ((8, 9), [5, 6], 6, &[], None),
        ((1, 9), [5, 6], 7, &[], None),
    ] {
        let mut state = reserved().service(PAIR, &[11, 12]).state();
        Arc::make_mut(&mut state.services[0]).version = 9;
        state.memory.moved = vec![moved(5, 11, (7, 8)), moved(6, 12, second)];
        let grant = grant(&write(asked, sent), &state, &policy(), Source::Holds);
        assert_eq!((&numbers(&grant)[..], grant.version), (expected, version), "{sent}");
    }
}

#[test]
fn a_new_leader_doubts_only_ports_that_a_deploy_may_be_taking() {
    let doubted = |scene: Scene| -> Vec<_> {
        inherited_transits(&scene.state(), at(35))
            .into_iter()
            .flat_map(|t| assign::ports(&t.slots))
            .collect()
    };
    assert_eq!(doubted(reserved().hold(&[11, 12], &[12])), [11]);
    assert_eq!(doubted(reserved().service(&PAIR[..1], &[11])), [12]);
    assert_eq!(doubted(reserved().service(PAIR, &[5, 6])), [0; 0]);
    assert_eq!(doubted(Scene::new(1).phase(Phase::Reserved, &[11])), [0; 0]);
}

#[test]
fn an_update_after_a_restore_keeps_the_intent() {
    let state = Scene::new(2).deployed(PAIR).service(PAIR, &[21, 22]).intending(&[11, 12]).state();
    let intent = state.services[0].intent.clone();
    let update = ServiceWrite { intent: intent.clone(), ..write([21, 22], 1) };
    assert_eq!(grant(&update, &state, &policy(), Source::Nothing).intent, intent);
}

#[test]
fn an_update_that_leaves_a_pair_to_the_apiserver_only_notes_its_second_protocol() {
    let mut state = reserved().hold(&[11, 12], &[11]).service(PAIR, &[21, 12]).state();
    let pair = Some(Pair { index: 2, container_port: 1, protocol: Protocol::Udp });
    Arc::make_mut(state.manifest.as_mut().unwrap()).content.as_mut().unwrap().1[0].pair = pair;
    Arc::make_mut(&mut state.services[0]).intent =
        Intent::parse(r#"{"ports":[{"port":1,"containerPort":1,"nodePort":11,"pair":true}]}"#);
    let grant = grant(&write([0, 12], 1), &state, &policy(), Source::Nothing);
    assert_eq!((grant.entries[0].node_port, grant.entries[0].pair), (None, None));
    assert!(grant.intent.is_pair(&state.entries()[0].target, None));
}
