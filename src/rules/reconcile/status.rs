//! What a reservation's status says, and which changes in it deserve an Event.
//!
//! The same facts always give the same status, so nothing is written while nothing changes.

use jiff::Timestamp;

use super::{
    breaks::Break,
    difference::differences,
    goal::Goal,
    lifecycle::{Stage, manifest_due, stranded},
    pods,
    situation::Situation,
    tenant,
};
use crate::{
    contract::{
        reason::Reason,
        release::Cause,
        resource::{
            ADOPTED, MANIFEST_AWAITED, NAMESPACE_MISSING, OTHER_PORTS, PAIR_REFUSED,
            PASSTHROUGH_REFUSED, PORTS_PENDING, PREEMPTED, PROMISE_BROKEN, Phase, READY,
            SERVICE_DIFFERS, VARIABLES_MISSING, list,
        },
    },
    model::{objects::Reservation, policy::Limits, report::Report, slots},
    rules::passthrough,
    world::ledger::Use,
};

/// A broken promise stays in the condition permanently. The message lists the latest first.
fn record_broken_promises(report: &mut Report, breaks: &[Break]) {
    let Some(first) = breaks.first() else { return };
    let earlier = report.status.condition(PROMISE_BROKEN).map(|old| old.message.clone());
    let message: Vec<_> = breaks.iter().map(Break::to_string).chain(earlier).collect();
    report.set(PROMISE_BROKEN, true, first.reason, message.join(" "));
}

pub fn waiting_for_manifest(
    reservation: &Reservation,
    stage: Stage,
    goal: &Goal,
    at: &Situation,
) -> Report {
    let mut report = Report::on(&reservation.status, at.now);
    let (phase, reason, until) = match stage {
        Stage::Won { .. } => (Phase::Allocated, Reason::Allocated, "the manifest arrives"),
        _ => (Phase::Reserved, Reason::Reserved, "the bid is decided"),
    };
    report.status.lease = (phase == Phase::Allocated).then(|| reservation.spec.bid.clone());
    report.status.expires_at = stage.expires();
    if let Some(short) = goal.short {
        report.set_ports(Phase::Pending, &[]);
        if !reservation.status.says(READY, Reason::Preempted) {
            report.set(READY, false, short, shortage(short, reservation, goal, at));
        }
    } else {
        report.set_ports(phase, &goal.slots);
        let message = format!("Holding {} until {until}.", report.status.summary);
        ready_unless_blind(&mut report, at, reason, message);
    }
    if stage != (Stage::Won { expires: None }) {
        report.clear(&[MANIFEST_AWAITED]);
    } else if manifest_due(reservation, at.policy).is_some_and(|due| due <= at.now) {
        let message = "No manifest has come, so the lease's ports count as those of an open bid.";
        report.set(MANIFEST_AWAITED, true, Reason::ManifestOverdue, message.to_owned());
    } else {
        report.note(MANIFEST_AWAITED, Reason::Allocated, "The chain says that the lease is live.");
    }
    record_broken_promises(&mut report, &goal.breaks);
    report
}

fn ready_unless_blind(report: &mut Report, at: &Situation, reason: Reason, message: String) {
    if at.state.lacks_manifest() {
        let message =
            "The lease runs, and its Manifest is not in the operator's --manifest-namespace.";
        report.set(READY, false, Reason::ManifestMissing, message.to_owned());
    } else {
        report.set(READY, true, reason, message);
    }
}

/// The condition `Preempted` outlasts the change of `Ready`, so that a tenant who was told the old
/// ports can see why they changed.
pub fn preempted(reservation: &Reservation, now: Timestamp) -> Report {
    let mut report = Report::on(&reservation.status, now);
    let message = format!(
        "Gave up {} to a lease that had no other ports to deploy on.",
        reservation.status.summary
    );
    report.set_ports(Phase::Pending, &[]);
    report.set(READY, false, Reason::Preempted, message.clone());
    report.note(PREEMPTED, Reason::Preempted, &message);
    report
}

/// The message leaves out how many ports are free, because every change of that number would
/// rewrite the status.
fn shortage(reason: Reason, reservation: &Reservation, goal: &Goal, at: &Situation) -> String {
    let Limits { per_owner, open_bids } = at.policy.limits;
    let obstacle = |&port: &u16| {
        let why = match port {
            _ if !at.ledger.range().contains(port) => "is outside the operator's range",
            _ if at.ledger.is_on_a_host(port) => "is a pod's hostPort",
            _ if at.ledger.uses(port, Use::Service) > 0 => "is in a Service",
            _ if at.ledger.uses(port, Use::Promise) > 0 => "is promised to another bid",
            _ => "is not free",
        };
        format!("Port {port} {why}.")
    };
    let why = match reason {
        Reason::PortInTheWay => {
            return Vec::from_iter(goal.in_the_way.iter().map(obstacle)).join(" ");
        }
        Reason::OwnerLimit => {
            format!("one owner's open bids may have at most {per_owner} ports (--owner-port-limit)")
        }
        Reason::OpenBidLimit => {
            format!("all open bids together may have at most {open_bids} ports (--open-bid-share)")
        }
        _ => format!("too few of {} are free", at.ledger.range()),
    };
    format!("The bid needs {} of the ports, and {why}.", reservation.spec.count)
}

pub fn deployed(reservation: &Reservation, goal: &Goal, at: &Situation) -> Report {
    let mut report = leased(reservation, at.now);
    report.set_ports(Phase::Allocated, &slots::in_order_of(&goal.slots, at.state.entries()));
    let message = match report.status.summary.as_str() {
        "" => "The lease is deployed, and has no ports yet.".to_owned(),
        ports => format!("The lease is deployed on {ports}."),
    };
    if at.state.content().is_some() {
        report.set(READY, true, Reason::Allocated, message);
    } else {
        let message =
            "The lease's Manifest cannot be read, so no port can be written into its Services.";
        report.set(READY, false, Reason::UnreadableObject, message.to_owned());
    }
    note_adoption(&mut report, reservation, at);
    note_wrong_pods(&mut report, at);
    let message = "A Service runs on other ports than those promised, until it has been moved.";
    report.warn_while(!goal.repairs.is_empty(), PORTS_PENDING, Reason::HandOverDeferred, message);
    let mut unmet = reservation.spec.ports.clone();
    unmet.retain(|port| goal.slots.iter().all(|slot| slot.port != *port));
    let message =
        format!("The lease was deployed without {}, which the reservation names.", list(&unmet));
    report.warn_while(!unmet.is_empty(), OTHER_PORTS, Reason::PortInTheWay, &message);
    let differs = differences(at.state, at.policy).filter(|found| found.due <= at.now);
    let message = differs.map(|found| found.text).unwrap_or_default();
    report.warn_while(!message.is_empty(), SERVICE_DIFFERS, Reason::ServiceDiffers, &message);
    let is_stranded =
        stranded(reservation, at.state, at.policy).is_some_and(|[from, _]| from <= at.now);
    let message =
        "The Manifest has no Namespace. Unless it is deployed again, the ports will be released.";
    report.warn_while(is_stranded, NAMESPACE_MISSING, Reason::NamespaceGone, message);
    let has_pairs =
        at.policy.offers.pairs && at.state.entries().iter().any(|one| one.pair.is_some());
    let message = "The namespace's ResourceQuota has no room for the second protocol of a port.";
    let is_refused = has_pairs && !at.state.has_quota_for_pairs();
    report.warn_while(is_refused, PAIR_REFUSED, Reason::PairRefused, message);
    let refusals = passthrough::refusals(at.state, &goal.slots, at.policy.offers);
    let message = Vec::from_iter(refusals.iter().map(|(_, text)| &**text)).join(" ");
    report.warn_while(
        !refusals.is_empty(),
        PASSTHROUGH_REFUSED,
        Reason::PassthroughRefused,
        &message,
    );
    record_broken_promises(&mut report, &goal.breaks);
    report.for_tenant = tenant::notices(&reservation.status, &report.status, goal, &refusals, at);
    report
}

/// Records when an adopted lease began, because the reservation is the only record of that time if
/// the lease closes while no leader runs.
fn note_adoption(report: &mut Report, reservation: &Reservation, at: &Situation) {
    let began = at.state.services.iter().map(|service| service.created).min();
    let before_us = began.filter(|began| *began < at.term.installed.min(reservation.created));
    if let Some(began) = before_us.filter(|_| report.status.condition(ADOPTED).is_none()) {
        let now = std::mem::replace(&mut report.now, began);
        report.note(ADOPTED, Reason::Allocated, "The lease ran before the operator's install.");
        report.now = now;
    }
}

fn note_wrong_pods(report: &mut Report, at: &Situation) {
    let review = pods::review(at);
    let obstacles = review.obstacles();
    let sentences = obstacles.values().map(|(wrong, obstacle)| wrong.why_it_stays(*obstacle));
    let mut message = Vec::from_iter(sentences).join(" ");
    let has_ports = !at.state.entries().is_empty() || !at.state.services.is_empty();
    if message.is_empty() && has_ports && at.state.live_pods().any(|pod| !pod.is_complete) {
        message = "A pod lacks its AKASH_EXTERNAL_PORT variables, until it is next made.".into();
    }
    report.warn_while(
        !message.is_empty(),
        VARIABLES_MISSING,
        Reason::PodWithoutVariables,
        &message,
    );
}

pub fn closing(reservation: &Reservation, at: &Situation) -> Report {
    let mut report = leased(reservation, at.now);
    report.clear(&[SERVICE_DIFFERS]);
    if at.state.lacks_manifest() {
        note_wrong_pods(&mut report, at);
    }
    let message = "The lease is closed. Its ports are released when its Services are gone.";
    ready_unless_blind(&mut report, at, Reason::Closing, message.to_owned());
    report
}

fn leased(reservation: &Reservation, now: Timestamp) -> Report {
    let mut report = Report::on(&reservation.status, now);
    report.status.phase = Phase::Allocated;
    report.status.lease = Some(reservation.spec.bid.clone());
    report.status.expires_at = None;
    report.status.manifest_seen = true;
    report.clear(&[MANIFEST_AWAITED]);
    report
}

/// The ports stay listed, so that a lease that is deployed after all can get them back.
pub fn released(reservation: &Reservation, cause: Cause, now: Timestamp) -> Report {
    let mut report = Report::on(&reservation.status, now);
    let why = cause.in_words();
    let message = match std::mem::take(&mut report.status.summary).as_str() {
        "" => format!("Released: {why}."),
        ports => format!("Released {ports}: {why}."),
    };
    report.status.phase = Phase::Released;
    report.status.expires_at = None;
    report.status.released_at = Some(report.now);
    report.clear(&[PORTS_PENDING, SERVICE_DIFFERS, MANIFEST_AWAITED, NAMESPACE_MISSING]);
    report.set(READY, false, cause.reason(), message);
    report
}

pub fn duplicate(reservation: &Reservation, of: &str, stage: Stage, now: Timestamp) -> Report {
    let mut report = Report::on(&reservation.status, now);
    report.set_ports(Phase::Pending, &[]);
    report.status.expires_at = stage.expires();
    let message = format!("The bid already has the reservation {of}, so this one gets no ports.");
    report.set(READY, false, Reason::DuplicateBid, message);
    report
}
