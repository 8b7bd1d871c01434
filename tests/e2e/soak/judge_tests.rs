//! The judge's decisions, on made-up evidence.

use std::time::Duration;

use serde_json::json;

use super::judge::*;
use crate::testbed::{ServiceWrite, Span};

const PORT: u16 = 30001;
const OTHER: u16 = 30002;

fn span(began: u64, ended: u64) -> Span {
    Span { began: Duration::from_secs(began), ended: Duration::from_secs(ended) }
}

/// An answered write that began at second `at` and succeeded a second later.
fn wrote(namespace: &str, at: u64, ports: &[u16]) -> ServiceWrite {
    ServiceWrite {
        verb: "update".into(),
        namespace: namespace.into(),
        name: "web".into(),
        span: span(at, at + 1),
        code: 200,
        stored: ports.to_vec(),
        ..ServiceWrite::default()
    }
}

fn unanswered(namespace: &str, at: u64, ports: &[u16]) -> ServiceWrite {
    ServiceWrite { is_unanswered: true, ..wrote(namespace, at, ports) }
}

fn refused() -> ServiceWrite {
    let message = format!("nodePort: Invalid value: {PORT}: provided port is already allocated");
    ServiceWrite { code: 422, message, asked: vec![PORT], ..wrote("lease", 100, &[]) }
}

fn roomy(writes: &[ServiceWrite]) -> Evidence<'_> {
    Evidence { writes, leader_faults: &[], leaks: &[], is_tight: false }
}

fn verdict(evidence: &Evidence, failed: &ServiceWrite) -> Option<&'static str> {
    evidence.excuse_failure(failed, &[PORT], failed.span.began).map(|excuse| excuse.count)
}

#[test]
fn an_unanswered_write_excuses_a_failure_only_on_the_port_that_it_took() {
    let unknown = ServiceWrite { code: 504, ..unanswered("rival", 100, &[]) };
    let cases = [
        ("in flight", vec![unanswered("rival", 100, &[PORT])], Some(FAILED_IN_FLIGHT)),
        ("earlier", vec![unanswered("rival", 90, &[PORT])], Some(FAILED_BY_UNANSWERED)),
        ("later", vec![unanswered("rival", 110, &[PORT])], None),
        ("another port", vec![unanswered("rival", 100, &[OTHER])], None),
        ("unknown ports", vec![unknown], None),
        ("the lease's own", vec![unanswered("lease", 99, &[OTHER])], None),
        ("answered", vec![wrote("rival", 100, &[PORT])], None),
        ("freed", vec![unanswered("rival", 80, &[PORT]), wrote("rival", 90, &[])], None),
        ("only kept", vec![wrote("rival", 80, &[PORT]), unanswered("rival", 99, &[PORT])], None),
    ];
    for (case, writes, expected) in cases {
        assert_eq!(verdict(&roomy(&writes), &refused()), expected, "{case}");
    }
}

#[test]
fn one_port_for_two_writes_is_excused_only_on_the_last_ports_in_a_fault() {
    let cases = [
        (true, span(95, 105), PORT, Some(FAILED_ON_LAST_PORTS)),
        (true, span(90, 98), PORT, Some(FAILED_ON_LAST_PORTS)),
        (true, span(80, 90), PORT, None),
        (true, span(95, 105), OTHER, None),
        (false, span(95, 105), PORT, None),
    ];
    for (is_tight, fault, taken, expected) in cases {
        let writes = [wrote("rival", 100, &[taken]), refused()];
        let evidence = Evidence { is_tight, leader_faults: &[fault], ..roomy(&writes) };
        assert_eq!(verdict(&evidence, &refused()), expected, "{is_tight} {fault:?} {taken}");
    }
}

#[test]
fn only_a_neighbour_may_lose_a_race_for_the_last_port_and_only_to_a_neighbour() {
    let cases = [
        (true, "default", "default", 100, Some(NEIGHBOURS_RACED)),
        (true, "default", "default", 90, None),
        (true, "lease", "default", 100, None),
        (true, "default", "lease", 100, None),
        (false, "default", "default", 100, None),
    ];
    for (is_tight, loser, winner, at, expected) in cases {
        let writes = [wrote(winner, at, &[PORT])];
        let failed = ServiceWrite { namespace: loser.into(), name: "other".into(), ..refused() };
        let evidence = Evidence { is_tight, ..roomy(&writes) };
        assert_eq!(verdict(&evidence, &failed), expected, "{is_tight} {loser} {winner} {at}");
    }
}

#[test]
fn with_room_to_spare_a_leaked_port_is_an_excuse_only_until_the_sweep() {
    let cases = [
        (false, Leak::ApiserverKill(span(90, 98)), Some(FAILED_BY_LEAK)),
        (false, Leak::ApiserverKill(span(90, 96)), None),
        (false, Leak::RepairKill, None),
        (true, Leak::ApiserverKill(span(90, 96)), Some(FAILED_BY_LEAK)),
    ];
    for (is_tight, leak, expected) in cases {
        let evidence = Evidence { is_tight, leaks: &[(PORT, leak)], ..roomy(&[]) };
        assert_eq!(verdict(&evidence, &refused()), expected, "{is_tight} {leak:?}");
    }
}

#[test]
fn a_conflict_needs_a_write_of_ours_and_a_fault_or_no_answer() {
    let cases = [
        ("lease", 8, true, span(0, 1), Some(FAILED_BY_CONFLICT)),
        ("lease", 8, false, span(95, 105), Some(FAILED_BY_CONFLICT)),
        ("lease", 8, false, span(0, 1), None),
        ("lease", 7, true, span(95, 105), None),
        ("rival", 8, true, span(95, 105), None),
    ];
    for (namespace, version, is_unanswered, fault, expected) in cases {
        let stored_version = Some(version);
        let ours =
            [ServiceWrite { is_operators: true, stored_version, ..wrote(namespace, 99, &[]) }];
        let update = wrote("lease", 100, &[]);
        let failed = ServiceWrite { code: 409, read_version: Some(7), is_unanswered, ..update };
        let evidence = Evidence { leader_faults: &[fault], ..roomy(&ours) };
        assert_eq!(verdict(&evidence, &failed), expected, "{namespace} {version} {fault:?}");
    }
}

#[test]
fn a_broken_promise_needs_the_write_that_took_or_missed_its_port() {
    let own = || unanswered("lease", 100, &[OTHER]);
    let cases = [
        (false, vec![unanswered("rival", 100, &[PORT])], Some(BROKEN_BY_UNANSWERED)),
        (false, vec![unanswered("rival", 100, &[OTHER])], None),
        (false, vec![own()], Some(BROKEN_BY_UNANSWERED)),
        (false, vec![own(), wrote("rival", 102, &[PORT])], None),
        (true, vec![wrote("rival", 102, &[PORT])], Some(BROKEN_ON_LAST_PORTS)),
        (true, vec![wrote("rival", 115, &[PORT])], None),
    ];
    for (is_tight, writes, expected) in cases {
        let evidence = Evidence { is_tight, leader_faults: &[span(95, 105)], ..roomy(&writes) };
        let excuse = evidence.excuse_broken_promise("lease", PORT, Some(OTHER), span(90, 120));
        assert_eq!(excuse.map(|excuse| excuse.count), expected, "{writes:?}");
    }
}

#[test]
fn a_bid_may_give_back_its_ports_only_in_a_tight_range_and_if_one_loss_has_an_excuse() {
    let cases = [
        (true, wrote("rival", 102, &[OTHER]), Some(GIVEN_BACK)),
        (true, wrote("rival", 115, &[OTHER]), None),
        (true, wrote("rival", 102, &[30003]), None),
        (false, unanswered("rival", 102, &[OTHER]), None),
    ];
    for (is_tight, write, expected) in cases {
        let writes = [write];
        let evidence = Evidence { is_tight, leader_faults: &[span(95, 105)], ..roomy(&writes) };
        let excuse = evidence.excuse_giving_back("lease", &[PORT, OTHER], span(90, 120));
        assert_eq!(excuse.map(|excuse| excuse.count), expected, "{writes:?}");
    }
}

#[test]
fn a_call_is_unanswered_only_if_each_of_our_webhooks_that_was_called_failed() {
    let first = "services.ports.akash.network";
    let second = "again.ports.akash.network";
    let cases = [
        (vec![], false),
        (vec![(first, false)], false),
        (vec![(first, true)], true),
        (vec![(first, true), (second, false)], false),
        (vec![(first, false), (second, true)], false),
        (vec![(first, true), (second, true)], true),
        (vec![(first, true), ("policy.example.com", false)], true),
        (vec![("policy.example.com", true)], false),
    ];
    for (calls, expected) in cases {
        let time = "2026-01-01T00:00:00.000001Z";
        let mut event = json!({"requestReceivedTimestamp": time, "stageTimestamp": time});
        for (index, (webhook, has_failed)) in calls.iter().enumerate() {
            let key = format!("mutation.webhook.admission.k8s.io/round_0_index_{index}");
            let called = json!({"webhook": webhook, "mutated": false});
            event["annotations"][&key] = json!(called.to_string());
            if *has_failed {
                event["annotations"][format!("failed-open.{key}")] = json!(webhook);
            }
        }
        assert_eq!(ServiceWrite::from_event(&event).unwrap().is_unanswered, expected, "{calls:?}");
    }
}
