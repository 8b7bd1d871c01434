//! What must hold of the ledger, the assignment, the goal and the lifecycle, whatever the input.

use std::collections::HashSet;

use proptest::{collection::vec, option, prelude::*};

use super::{
    goal::{for_bid, for_lease},
    lifecycle::{Stage, stage},
};
use crate::{
    contract::resource::{Outcome, Phase},
    model::slots::{Slot, assign, port_of, ports},
    testing::{
        arbitrary::seeded,
        scenes::{Route, Scene, at, entries, ledger, policy, preference, situation},
    },
    world::ledger::{Kind, Use},
};

/// A manifest's entries: no service has one service port twice.
fn routes() -> impl Strategy<Value = Vec<Route>> {
    vec((prop_oneof![Just("a"), Just("b")], 1..5_u16, 1..5_u16), 0..7).prop_map(|mut routes| {
        routes.sort_unstable();
        routes.dedup_by_key(|route| (route.0, route.1));
        routes
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_ledger_picks_only_free_ports_and_a_run_if_there_is_one(
        steps in vec((any::<bool>(), any::<bool>(), 0..14_u16), 0..60),
        count in 0..6_usize,
    ) {
        let mut ledger = ledger("1-12");
        let mut model = Vec::new();
        for ((take, by_service, port), second) in steps.into_iter().zip(0..) {
            let by = if by_service { Use::Service } else { Use::Promise };
            if take {
                ledger.take(&[port], by);
                model.push((by_service, port));
            } else {
                ledger.give_back(&[port], by, at(second));
                model.iter().position(|used| *used == (by_service, port)).map(|index| model.remove(index));
            }
        }
        let free: Vec<u16> = (1..=12).filter(|port| model.iter().all(|(_, used)| used != port)).collect();
        let picked = ledger.pick(count, &[], at(60));
        let mut filled = ledger.fill(99, &[], preference(Kind::NoLease), at(60));
        filled.sort_unstable();
        prop_assert_eq!(&filled, &free);
        let is_run = |ports: &[u16]| ports.windows(2).all(|pair| pair[0] + 1 == pair[1]);
        prop_assert_eq!((ledger.free(), picked.len()), (free.len(), count.min(free.len())));
        prop_assert!(picked.is_sorted_by(|a, b| a < b) && picked.iter().all(|port| free.contains(port)));
        prop_assert!(is_run(&picked) || !free.windows(count).any(is_run));
    }

    #[test]
    fn an_update_moves_no_port_of_an_entry_that_stays(before in routes(), after in routes(), count in 0..8_u16) {
        let before = entries(&before);
        let after = entries(&after);
        let mut slots: Vec<_> = (0..count).map(|port| Slot { port, target: None }).collect();
        assign(&mut slots, &before, |_, _| true);
        for (entry, port) in before.iter().zip(0..count) {
            prop_assert_eq!(port_of(&slots, &entry.target), Some(port));
        }

        let old = slots.clone();
        assign(&mut slots, &after, |_, _| true);
        prop_assert_eq!(ports(&slots), ports(&old));
        let targets: HashSet<_> = slots.iter().filter_map(|slot| slot.target.as_ref()).collect();
        prop_assert_eq!(targets.len(), after.len().min(count.into()));
        for target in after.iter().map(|entry| &entry.target).filter(|target| port_of(&old, target).is_some()) {
            prop_assert_eq!(port_of(&slots, target), port_of(&old, target));
        }

        let settled = slots.clone();
        assign(&mut slots, &after, |_, _| true);
        prop_assert_eq!(slots, settled);
    }

    #[test]
    fn no_bid_is_newly_promised_a_port_that_is_another_s(
        phase in proptest::sample::select(&Phase::ALL[..]),
        others in vec((1..7_u16, any::<bool>()), 0..6),
        deployed in any::<bool>(),
    ) {
        let in_status: &[u16] = if phase == Phase::Pending { &[] } else { &[1, 2] };
        let scene = Scene::new(3).phase(phase, in_status);
        let state = if deployed { scene.deployed(&[("web", 1, 1)]) } else { scene }.state();
        let mut ledger = ledger("1-6");
        let policy = policy();
        ledger.take(&state.claims(), Use::Promise);
        for (port, by_service) in &others {
            ledger.take(&[*port], if *by_service { Use::Service } else { Use::Promise });
        }

        let at = situation(&state, &ledger, &policy, 0);
        let reservation = state.reservation().unwrap();
        let goal = if deployed { for_lease(reservation, &at, true) } else { for_bid(reservation, &at) };
        for port in ports(&goal.slots) {
            prop_assert!(state.promises(port) || others.iter().all(|(taken, _)| *taken != port), "{port}");
        }
    }

    #[test]
    fn ports_are_released_only_for_a_cause_and_never_from_under_a_service(
        phase in proptest::sample::select(&Phase::ALL[..]),
        outcome in option::of(prop_oneof![Just(Outcome::Won), Just(Outcome::Closed)]),
        (seen, manifest, namespace, service) in any::<(bool, bool, bool, bool)>(),
        now in 0..2000_i64,
    ) {
        let web = &[("web", 1, 1)];
        let mut scene = Scene::new(1).phase(phase, &[1]);
        if phase == Phase::Allocated {
            scene = scene.allocated((!seen).then(|| at(1000)));
        }
        scene = outcome.into_iter().fold(scene, Scene::outcome);
        scene = match (manifest, namespace) {
            (true, true) => scene.deployed(web),
            (true, false) => scene.manifest(web),
            _ => scene,
        };
        let state = if service { scene.service(web, &[1]) } else { scene }.state();
        let reservation = state.reservation().unwrap();
        let closed = outcome == Some(Outcome::Closed) || (reservation.status.manifest_seen && !manifest);

        let stage = stage(reservation, &state, &policy(), at(now));
        if let Stage::Release(_) = stage {
            prop_assert!(closed || now >= 900);
            prop_assert!(!(service && reservation.status.manifest_seen));
            prop_assert!(closed || !(manifest && phase.promises()));
        }
        prop_assert!(!closed || matches!(stage, Stage::Closing | Stage::Release(_) | Stage::Released));
        prop_assert!(closed || !state.is_deployed() || stage == Stage::Deployed);
        prop_assert!(stage.expires().is_none_or(|expires| at(now) < expires));
    }
}
