use super::*;
use crate::testing::scenes::{at, ledger};

const FOREIGN: Writer = Writer { id: 1, kind: Kind::NoLease };

#[test]
fn picks_a_run_then_the_longest_free_then_the_highest() {
    type Case = (&'static [u16], &'static [(u16, i64)], usize, &'static [u16]);
    let cases: &[Case] = &[
        // taken, freed at, count, expected
        (&[], &[], 2, &[5, 6]),
        (&[5], &[], 2, &[3, 4]),
        (&[], &[(6, 5)], 2, &[4, 5]),
        (&[2, 4], &[(5, 9), (6, 9)], 2, &[5, 6]),
        (&[4], &[(6, 9), (2, 8)], 2, &[2, 3]),
        (&[1, 3, 5], &[(6, 9)], 2, &[2, 4]),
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
fn a_mark_counts_against_no_capacity_and_gives_way_once_its_write_has_probably_failed() {
    let paid = Writer { id: 2, kind: Kind::LeaseOther };
    let mut ledger = ledger("1-4");
    ledger.mark(&[4], FOREIGN, at(0), at(35));
    ledger.mark(&[3], Writer { id: 3, ..FOREIGN }, at(1), at(36));
    ledger.mark(&[2], paid, at(0), at(35));
    let fill = |ledger: &Ledger, now| ledger.fill(9, Kind::NoLease, &[], now, &mut Rng::new());
    assert_eq!((ledger.free(), ledger.last_resort(at(1))), (4, vec![4, 3]));
    assert_eq!([1, 2, 3].map(|now| fill(&ledger, at(now))), [&[1][..], &[1, 4], &[1, 4, 3]]);
    assert_eq!([1, 3].map(|now| ledger.pick(2, &[], at(now))), [&[1][..], &[1, 4]]);
    assert_eq!(ledger.pick(4, &[], at(35)), [1, 2, 3, 4]);

    // The same Service is written again.
    assert!(ledger.is_takeable(2, Some(paid), at(3)) && !ledger.is_free(2, at(3)));
    ledger.soften(paid, at(3));
    ledger.mark(&[1], paid, at(3), at(38));
    assert!(ledger.is_free(2, at(3)) && !ledger.is_free(1, at(3)));
    let is_in_doubt = |writer, now| ledger.is_in_doubt(2, writer, at(now));
    assert!(is_in_doubt(FOREIGN, 3) && !is_in_doubt(paid, 3) && !is_in_doubt(FOREIGN, 35));
    // That one lands, and is deleted.
    ledger.take(&[1], Use::Service);
    ledger.give_back(&[1], Use::Service, at(4));
    assert!(ledger.is_free(1, at(4)));
}

#[test]
fn a_refused_port_is_not_promised_for_its_time_and_is_filled_in_last() {
    let mut ledger = ledger("1-2");
    ledger.refuse(&[1], at(0), at(2));
    assert_eq!([1, 2].map(|now| ledger.pick(2, &[], at(now))), [&[2][..], &[1, 2]]);
    assert_eq!(ledger.fill(2, Kind::LeaseOther, &[], at(1), &mut Rng::new()), [2, 1]);
    assert_eq!(ledger.free(), 2);
}

#[test]
fn only_forwarded_ports_come_from_our_range_first_and_the_lowest_band_comes_last() {
    let mut ledger = Ledger::new("121-130".parse().unwrap());
    assert_eq!(ledger.fill(1, Kind::NoLease, &[], at(0), &mut Rng::new()), [0; 0]);
    ledger.set_cluster_range("101-130".parse().unwrap());
    ledger.take(&[130], Use::Promise);
    ledger.note_use(&[117, 121], at(0));
    let cases = [
        (Kind::LeaseNodePort, [122..=129, 121..=121, 118..=120, 117..=117, 101..=116]),
        (Kind::NoLease, [118..=120, 122..=129, 117..=117, 121..=121, 101..=116]),
    ];
    for (kind, groups) in cases {
        let fill = |seed| ledger.fill(99, kind, &[], at(9), &mut Rng::with_seed(seed));
        let mut ports = fill(1).into_iter();
        for group in groups {
            let found = BTreeSet::from_iter(ports.by_ref().take(group.len()));
            assert_eq!(found, group.collect(), "{kind:?}");
        }
        assert_eq!(ports.next(), None);
        assert_ne!(fill(1), fill(2));
    }
}
