//! The consistency checker: compares reservations and Services.

use std::{collections::HashMap, iter::repeat, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use super::Finding;
use crate::{
    akash::id::LeaseName,
    contract::{
        reason::Reason,
        resource::{Outcome, READY},
    },
    model::{objects::Service, state::BidState, time::later},
};

/// How long after its expiry a reservation may stay unreleased before that is a finding.
const GRACE: SignedDuration = SignedDuration::from_secs(5);

pub fn check<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    services: impl Iterator<Item = &'a Arc<Service>>,
    now: Timestamp,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    let users =
        services.flat_map(|service| service.node_ports().into_iter().zip(repeat(&**service)));
    let mut sharers = HashMap::<_, Vec<_>>::new();
    users.for_each(|(port, service)| sharers.entry(port).or_default().push(service));
    let users: HashMap<_, _> = sharers.iter().map(|(port, all)| (*port, all[0])).collect();
    for (port, mut all) in sharers.into_iter().filter(|(_, all)| all.len() > 1) {
        all.sort_by_key(|service| (service.created, &service.namespace, &service.name));
        let names = Vec::from_iter(all.iter().map(|one| format!("{}/{}", one.namespace, one.name)));
        let message = format!("port {port} is in {}", names.join(" and in the newer "));
        findings.push(Finding::new(Reason::PortShared, message));
    }
    let mut promised_to: HashMap<u16, Vec<&str>> = HashMap::new();
    for (name, state) in states {
        for reservation in &state.reservations {
            for port in reservation.status.promised() {
                promised_to.entry(port).or_default().push(&reservation.name);
            }
        }
        check_bid(name, state, &users, now, &mut |reason, text| {
            findings.push(Finding::new(reason, text))
        });
    }
    for (port, mut names) in promised_to.into_iter().filter(|(_, names)| names.len() > 1) {
        names.sort_unstable();
        let message = format!("port {port} is promised to {}", names.join(" and "));
        findings.push(Finding::new(Reason::PortPromisedTwice, message));
    }
    findings.sort();
    findings
}

fn check_bid(
    name: LeaseName,
    state: &BidState,
    users: &HashMap<u16, &Service>,
    now: Timestamp,
    found: &mut dyn FnMut(Reason, String),
) {
    let active = state.reservations.iter().find(|r| r.status.phase.promises());
    let promised: Vec<_> = active.iter().flat_map(|active| active.status.promised()).collect();
    let Some(reservation) = active else {
        let closed = state.reservations.iter().any(|r| r.spec.outcome == Some(Outcome::Closed));
        if state.is_deployed() && !state.entries().is_empty() && !closed {
            let message = format!("lease {name} needs NodePorts and has no Allocated reservation");
            found(Reason::LeaseWithoutReservation, message);
        }
        return;
    };
    let who = &reservation.name;
    let status = &reservation.status;

    let closed = reservation.spec.outcome == Some(Outcome::Closed)
        || (status.manifest_seen && state.manifest.is_none());
    let expired = status.expires_at.is_some_and(|expires| later(expires, GRACE) < now);
    if (closed || expired) && state.services.is_empty() {
        found(Reason::Overdue, format!("{who} is closed or expired, and still has its ports"));
    }
    if status.says(READY, Reason::Closing) || state.lacks_manifest() {
        return;
    }
    for port in promised.iter().filter(|port| !state.has(**port)) {
        if let Some(Service { namespace, name, .. }) = users.get(port) {
            found(Reason::PortNotHeld, format!("port {port} of {who} is in {namespace}/{name}"));
        }
    }
    for (port, target) in state.services.iter().flat_map(|service| service.routes()) {
        let recorded = status.ports.iter().find(|port| port.target().as_ref() == Some(&target));
        let wanted = state.entries().iter().any(|entry| entry.target == target);
        if wanted && recorded.is_none_or(|recorded| recorded.port != port) {
            let recorded = recorded.map_or("none".to_owned(), |recorded| recorded.port.to_string());
            let service = format!("{name}/{}-np:{}", target.service, target.service_port);
            found(
                Reason::WrongPort,
                format!("{service} has port {port}, and {who} records {recorded}"),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        contract::resource::Phase,
        testing::scenes::{Scene, at},
    };

    #[test]
    fn each_kind_of_inconsistency_is_found() {
        let web = &[("web", 8080, 80)];
        let reserved = || Scene::new(1).phase(Phase::Reserved, &[1]);
        let intruder = Scene::new(1).nth(2).service(web, &[1]);
        let cases: [(Vec<Scene>, &[Reason]); 7] = [
            (vec![reserved()], &[]),
            (vec![intruder.clone(), intruder.clone().nth(3)], &[Reason::PortShared]),
            (vec![reserved(), intruder], &[Reason::PortNotHeld]),
            (vec![reserved(), reserved().nth(2)], &[Reason::PortPromisedTwice]),
            (vec![reserved().deployed(web).service(web, &[2])], &[Reason::WrongPort]),
            (vec![Scene::new(1).deployed(web)], &[Reason::LeaseWithoutReservation]),
            (vec![reserved().allocated(Some(at(10)))], &[Reason::Overdue]),
        ];
        for (scenes, expected) in cases {
            let states: Vec<_> = scenes.into_iter().map(Scene::state).collect();
            let services = states.iter().flat_map(|state| &state.services);
            let states = states.iter().map(|state| (state.reservations[0].lease, state));
            let findings = check(states, services, at(100));
            assert_eq!(findings.iter().map(|f| f.reason).collect::<Vec<_>>(), expected);
        }
    }
}
