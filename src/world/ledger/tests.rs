use super::{
    choice::{Lane, Preference},
    *,
};
use crate::testing::scenes::{at, ledger, preference};

fn other(name: &str) -> Writer {
    Writer::new("default", name, Kind::NoLease)
}

/// The chart's defaults, in a cluster with the default range.
fn by_default() -> Ledger {
    let mut ledger = Ledger::new(PortRange::default());
    ledger.set_cluster_range("30000-32767".parse().unwrap());
    ledger
}

#[test]
fn picks_a_run_then_the_upper_half_then_the_longest_free_then_the_highest() {
    type Case = (&'static [u16], &'static [(u16, i64)], usize, &'static [u16]);
    let cases: &[Case] = &[
        // taken, freed at, count, expected
        (&[], &[], 2, &[5, 6]),
        (&[5], &[], 2, &[3, 4]),
        (&[], &[(6, 5)], 2, &[4, 5]),
        (&[2, 4], &[(5, 9), (6, 9)], 2, &[5, 6]),
        (&[4], &[(6, 9), (2, 8)], 2, &[5, 6]),
        (&[], &[(3, 9), (4, 8), (5, 9), (6, 9)], 1, &[4]),
        (&[3, 5], &[], 2, &[1, 2]),
        (&[1, 3, 5], &[(6, 9)], 2, &[4, 6]),
        (&[1, 3, 5], &[], 2, &[4, 6]),
        (&[2, 3, 4, 5, 6], &[], 2, &[1]),
        (&[], &[], 0, &[]),
    ];
    for (taken, freed, count, expected) in cases {
        let mut ledger = ledger("1-6");
        ledger.take(taken, Use::Service);
        freed.iter().for_each(|(port, when)| ledger.note_use(&[*port], at(*when)));
        assert_eq!(ledger.pick(*count, &[], at(9)), *expected, "{taken:?} {freed:?}");
    }
}

#[test]
fn a_port_is_free_only_when_its_last_use_ends() {
    let mut ledger = ledger("65535-65535");
    ledger.take(&[65535, 80], Use::Service);
    ledger.take(&[65535], Use::Promise);
    ledger.give_back(&[65535, 65535, 80], Use::Service, at(1));
    assert_eq!((ledger.free(), ledger.pick(1, &[], at(1))), (0, vec![]));
    ledger.give_back(&[65535], Use::Promise, at(2));
    assert_eq!((ledger.free(), ledger.pick(1, &[], at(2))), (1, vec![65535]));
}

#[test]
fn no_port_is_promised_from_a_gap_or_from_outside_the_clusters_range() {
    let mut ledger = Ledger::new("1-3,5-6,8-9".parse().unwrap());
    assert_eq!((ledger.free(), ledger.is_free(4, at(0))), (7, false));
    assert_eq!([3, 4].map(|count| ledger.pick(count, &[], at(0))), [&[1, 2, 3][..], &[5, 6, 8, 9]]);
    ledger.set_cluster_range("3-5".parse().unwrap());
    assert_eq!((ledger.free(), ledger.pick(9, &[], at(0))), (2, vec![3, 5]));
}

#[test]
fn a_port_in_flight_counts_against_no_capacity_and_is_used_again_once_its_write_has_probably_failed()
 {
    let paid = Writer::new("lease", "balancer", Kind::LeaseOther);
    let mut ledger = ledger("1-4");
    ledger.note_in_flight(other("a"), &[4], &[], at(0), at(35));
    ledger.note_in_flight(other("b"), &[3], &[], at(1), at(36));
    ledger.note_in_flight(paid, &[2], &[], at(1), at(35));
    let checked = preference(Kind::NoLease);
    let fill = |ledger: &Ledger, now| ledger.fill(9, &[], checked, now);
    assert_eq!((ledger.free(), ledger.last_resort(checked.taker, &[], at(1))), (4, vec![4, 3]));
    assert_eq!([1, 2, 3].map(|now| fill(&ledger, at(now))), [&[1][..], &[1, 4], &[1, 4, 3]]);
    assert_eq!([1, 3].map(|now| ledger.pick(2, &[], at(now))), [&[1][..], &[1, 4]]);
    assert_eq!(ledger.pick(4, &[], at(36)), [1, 2, 3, 4]);

    // Without a dry run, nothing would show that one of those writes has succeeded after all.
    let unchecked = Taker { is_checked: false, ..checked.taker };
    assert_eq!(ledger.fill(9, &[], Preference { taker: unchecked, ..checked }, at(3)), [1]);
    assert_eq!(ledger.last_resort(unchecked, &[], at(3)), [4, 3]);

    // The same Service is written again.
    assert!(ledger.is_worth_a_repair(2, paid, at(3)) && !ledger.is_free(2, at(3)));
    ledger.note_in_flight(paid, &[1], &[], at(3), at(38));
    assert!(ledger.is_free(2, at(3)) && !ledger.is_free(1, at(3)));
}

#[test]
fn only_the_writers_own_service_ends_a_write_in_flight() {
    for (stored, is_free_after_its_delete) in [("a", true), ("earlier", false)] {
        let mut ledger = ledger("1-1");
        ledger.note_in_flight(other("a"), &[1], &[], at(0), at(35));
        ledger.take(&[1], Use::Service);
        ledger.note_stored("default", stored, &[1]);
        ledger.give_back(&[1], Use::Service, at(1));
        assert_eq!(ledger.is_free(1, at(1)), is_free_after_its_delete, "{stored}");
    }
}

#[test]
fn a_service_with_a_generated_name_ends_only_the_oldest_write_with_its_prefix() {
    let mut ledger = ledger("1-1");
    for nonce in [1, 2] {
        let writer = Writer::unnamed("default", "web-", nonce, Kind::NoLease);
        ledger.note_in_flight(writer, &[1], &[], at(0), at(35));
    }
    let is_in_flight = ["web-aaaaa", "web-bbbbb"].map(|name| {
        ledger.note_stored("default", name, &[1]);
        ledger.is_in_flight(1, at(1))
    });
    assert_eq!(is_in_flight, [true, false]);
}

#[test]
fn the_last_resort_is_a_port_that_is_being_freed_and_then_one_in_flight() {
    let mut ledger = ledger("1-2");
    ledger.note_in_flight(other("a"), &[1], &[], at(0), at(35));
    ledger.take(&[2], Use::Service);
    ledger.give_back(&[2], Use::Service, at(1));
    let checked = preference(Kind::LeaseOther);
    let taker = Taker { is_checked: false, ..checked.taker };
    assert_eq!(ledger.fill(2, &[], Preference { taker, ..checked }, at(1)), [0; 0]);
    assert_eq!(ledger.last_resort(taker, &[], at(1)), [2, 1]);
}

#[test]
fn a_refused_port_is_avoided_until_the_apiserver_accepts_it() {
    let mut ledger = ledger("1-2");
    ledger.refuse(&[1], at(0));
    ledger.refuse(&[1], at(5));
    let checked = preference(Kind::LeaseOther);
    let unchecked = Preference { taker: Taker { is_checked: false, ..checked.taker }, ..checked };
    assert_eq!((ledger.free(), ledger.pick(2, &[], at(600))), (2, vec![2]));
    assert_eq!(
        [checked, unchecked].map(|how| ledger.fill(2, &[], how, at(600))),
        [&[2, 1][..], &[2]]
    );
    assert_eq!([9, 10].map(|now| ledger.is_worth_a_repair(1, other("a"), at(now))), [false, true]);
    assert!(ledger.accept(&[1], at(600)));
    assert_eq!(ledger.pick(2, &[], at(600)), [1, 2]);
}

#[test]
fn a_refused_port_that_gets_no_answer_can_be_promised_again_and_stays_due_for_a_dry_run() {
    let mut ledger = ledger("1-2");
    ledger.refuse(&[1], at(0));
    assert!(ledger.forget_refusals(&[1]));
    assert_eq!(
        (ledger.pick(2, &[], at(1)), ledger.due_for_a_dry_run(at(1))),
        (vec![1, 2], vec![1])
    );
}

#[test]
fn a_port_that_a_write_may_have_leaked_is_avoided_until_a_dry_run_after_that_write_accepts_it() {
    type Write = fn(&mut Ledger, &[u16]);
    let delete: Write = |ledger, ports| {
        ledger.take(ports, Use::Service);
        ledger.give_back(ports, Use::Service, at(0));
    };
    let create: Write =
        |ledger, ports| ledger.note_in_flight(other("a"), ports, &[], at(0), at(35));
    let fill = |ledger: &Ledger| ledger.fill(3, &[], preference(Kind::NoLease), at(600));
    for (write, end) in [(delete, 10), (create, 35)] {
        let mut ledger = by_default();
        let usual = fill(&ledger);
        let ascending = Vec::from_iter(BTreeSet::from_iter(usual.clone()));
        write(&mut ledger, &usual);
        ledger.accept(&usual, at(end - 1));
        assert_eq!(ledger.due_for_a_dry_run(at(end - 1)), [0; 0]);
        assert_eq!(ledger.due_for_a_dry_run(at(end)), ascending);
        assert_eq!(ledger.without_a_service()[..3], ascending);
        assert!(fill(&ledger).iter().all(|port| !usual.contains(port)));

        ledger.accept(&usual, at(end));
        assert_eq!((ledger.due_for_a_dry_run(at(end)), fill(&ledger)), (vec![], usual));
    }
}

#[test]
fn only_forwarded_ports_come_from_our_range_first_and_ports_that_people_name_come_last() {
    let mut ledger = Ledger::new("121-125,127-130".parse().unwrap());
    assert_eq!(ledger.fill(1, &[], preference(Kind::NoLease), at(0)), [0; 0]);
    ledger.set_cluster_range("101-130".parse().unwrap());
    ledger.take(&[130], Use::Promise);
    ledger.recount_on_hosts(&[], &[117], at(0));
    let blind = Preference { may_miss_promises: true, ..preference(Kind::NoLease) };
    let cases: [(Preference, &[&str]); 3] = [
        (
            preference(Kind::LeaseNodePort),
            &["121-124", "125,127-129", "118-120", "101-116,126", "117"],
        ),
        (preference(Kind::NoLease), &["118-123", "124,125,127-129", "101-116,126", "117"]),
        (blind, &["118-120", "101-116,126", "121-125,127-129", "117"]),
    ];
    for (preference, groups) in cases {
        let fill = |seed| ledger.fill(99, &[], Preference { seed, ..preference }, at(9));
        let mut ports = fill(1).into_iter();
        for group in groups {
            let group: PortRange = group.parse().unwrap();
            let found = BTreeSet::from_iter(ports.by_ref().take(group.size()));
            assert_eq!(found, group.ports().collect(), "{preference:?}");
        }
        assert_eq!(ports.next(), None);
        assert_eq!(fill(1), fill(1));
        assert_ne!(fill(1), fill(2));
    }
}

#[test]
fn by_default_fills_spread_over_the_lowest_quarter_and_no_two_lanes_share_a_port() {
    let ledger = by_default();
    let mut seen = BTreeSet::new();
    for lane in Lane::all() {
        let fill = |seed| {
            ledger.fill(3, &[], Preference { lane, seed, ..preference(Kind::NoLease) }, at(0))
        };
        let ports = BTreeSet::from_iter((0..50).map(|n| n << 32).flat_map(fill));
        assert!(ports.len() > 75 && ports.is_disjoint(&seen), "{ports:?}");
        seen.extend(ports);
    }
    assert!(seen.iter().all(|port| (30100..30767).contains(port)), "{seen:?}");
    assert!(!seen.iter().any(|port| ledger.is_near_promises(*port)));
}

#[test]
fn promises_stay_in_the_upper_half_however_many_bids_come_and_go() {
    let mut ledger = by_default();
    for second in 0..30 {
        let ports = ledger.pick(100, &[], at(second));
        assert!(ports.iter().all(|port| ledger.is_near_promises(*port) || *port == 31433));
        ledger.note_use(&ports, at(second));
    }
}

#[test]
fn a_port_that_went_to_two_writes_stays_in_flight_when_one_of_them_is_stored() {
    for stored in ["a", "b"] {
        let mut ledger = ledger("1-1");
        ledger.note_in_flight(other("a"), &[1], &[], at(0), at(35));
        ledger.note_in_flight(other("b"), &[1], &[], at(0), at(35));
        ledger.note_stored("default", stored, &[1]);
        assert_eq!([1, 2].map(|now| ledger.is_free(1, at(now))), [false, true], "{stored}");
    }
}

#[test]
fn a_write_that_lost_its_port_to_another_service_blocks_it_only_while_it_is_expected() {
    let mut ledger = ledger("1-1");
    ledger.note_in_flight(other("loser"), &[1], &[], at(0), at(35));
    ledger.note_stored("default", "winner", &[1]);
    let unchecked = Taker { is_checked: false, ..preference(Kind::LeaseNodePort).taker };
    assert_eq!([1, 2].map(|now| ledger.is_takeable_by(1, unchecked, at(now))), [false, true]);
}
