//! Drives the real machine and fence against a model of the apiserver, in a nearly full range.
//!
//! A seed fixes the leases, the neighbours, the lag of the watch and the calls that fail. It is run
//! once whole, and then once for each action of the machine, with a crash during that action.
//! `just simulate` runs 100,000 such schedules.

mod apiserver;
mod clock;
mod schedule;

use self::schedule::{Flaw, Harm, run};

/// The first harm that comes of a schedule, and which one that was.
fn search(schedules: u64, flaw: Option<Flaw>) -> Option<(Harm, u64, Option<u32>)> {
    let (mut done, mut granted, mut moved) = (0, 0, 0);
    for seed in 0.. {
        let whole = run(seed, None, flaw);
        (granted, moved) = (granted + whole.granted, moved + whole.moved);
        let crashes = (0..whole.actions).map(|at| (Some(at), run(seed, Some(at), flaw).harm));
        for (crash, harm) in std::iter::once((None, whole.harm)).chain(crashes) {
            if let Some(harm) = harm {
                return Some((harm, seed, crash));
            }
            done += 1;
        }
        if done >= schedules {
            println!(
                "{done} schedules of {seed} seeds; without a crash, {granted} grants and {moved} moves"
            );
            assert!(granted > seed / 2 && moved > seed / 2, "too little was done to judge by");
            break;
        }
    }
    None
}

#[test]
fn no_schedule_does_harm() {
    let schedules = std::env::var("AKASH_PORTS_SCHEDULES").map_or(3_000, |n| n.parse().unwrap());
    assert_eq!(search(schedules, None), None, "(harm, seed, crash)");
}

#[test]
fn a_broken_fence_is_caught() {
    let found = search(3_000, Some(Flaw::NoFence));
    assert!(matches!(found, Some((Harm::DeployFailed | Harm::PortLost, ..))), "{found:?}");
}

#[test]
fn an_update_that_is_cut_short_is_caught() {
    for flaw in [Flaw::HoldsEmptiedByUpdate, Flaw::MoveAbandoned] {
        let found = search(3_000, Some(flaw));
        assert!(matches!(found, Some((Harm::PortExposed, ..))), "{flaw:?}: {found:?}");
    }
}
