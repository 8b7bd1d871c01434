//! The Events for a tenant, in its lease's namespace, when the status changes. They are built only
//! from the lease's own ports and services, and so name no other tenant.

use std::collections::BTreeMap;

use super::{breaks::Break, goal::Goal, situation::Situation};
use crate::{
    akash::layout::Entry,
    contract::{
        reason::Reason,
        resource::{PASSTHROUGH_REFUSED, PROMISE_BROKEN, Phase, Port, Status},
    },
    model::report::Notice,
    rules::admit::grant::pair,
};

/// Each notice with the service that it is about. `refusals` has each service's refused passthrough
/// requests.
pub fn notices(
    old: &Status,
    new: &Status,
    goal: &Goal,
    refusals: &[(&str, String)],
    at: &Situation,
) -> Vec<(String, Notice)> {
    if old == new {
        return Vec::new();
    }
    // Before the deploy there was no namespace for Events, so the tenant has been told nothing yet.
    let was_deployed = old.manifest_seen && old.phase == Phase::Allocated;
    let told = Some(old).filter(|_| was_deployed);
    let had = told.map(by_service).unwrap_or_default();
    let mut notices = Vec::new();
    let mut tell = |service: &str, reason, message, warning| {
        notices.push((service.to_owned(), Notice::new(reason, message, warning)));
    };

    for (service, ports) in by_service(new) {
        if had.get(service) != Some(&ports) {
            let ports = Vec::from_iter(ports.iter().filter_map(|port| describe(port, at)));
            let message = format!("The outside ports of {service}: {}.", ports.join(", "));
            tell(service, Reason::Allocated, message, false);
        }
    }

    let mut breaks = BTreeMap::<&str, Vec<&Break>>::new();
    for broken in &goal.breaks {
        let service = service_of(new, broken.instead).or(service_of(old, Some(broken.promised)));
        service.inspect(|service| breaks.entry(service).or_default().push(broken));
    }
    for (service, breaks) in &breaks {
        let sentences = Vec::from_iter(breaks.iter().map(|broken| broken.to_string()));
        let message = format!("A promise to {service} was broken. {}", sentences.join(" "));
        tell(service, breaks[0].reason, message, true);
    }
    // A promise that broke while the bid was open belonged to no service yet, so every service gets
    // the Event.
    if let Some(earlier) = old.condition(PROMISE_BROKEN).filter(|_| !was_deployed) {
        let reason = Reason::parse(&earlier.reason).unwrap_or(Reason::PortLost);
        for service in by_service(new).into_keys() {
            let message = format!("A promise to the bid was broken. {}", earlier.message);
            tell(service, reason, message, true);
        }
    }

    let refused_before = told.and_then(|old| old.condition(PASSTHROUGH_REFUSED));
    if refused_before != new.condition(PASSTHROUGH_REFUSED) {
        for (service, text) in refusals {
            tell(service, Reason::PassthroughRefused, text.clone(), true);
        }
    }
    notices
}

fn by_service(status: &Status) -> BTreeMap<&str, Vec<&Port>> {
    let mut services = BTreeMap::<_, Vec<_>>::new();
    for port in &status.ports {
        port.service.as_deref().inspect(|service| services.entry(*service).or_default().push(port));
    }
    services
}

fn service_of(status: &Status, port: Option<u16>) -> Option<&str> {
    status.ports.iter().find(|listed| Some(listed.port) == port)?.service.as_deref()
}

/// As in `30100 for 53/TCP and 53/UDP`.
fn describe(port: &Port, at: &Situation) -> Option<String> {
    let target = port.target()?;
    let entry = at.state.entry(&target);
    let pair = entry.and_then(|entry| pair(entry, Some(port.port), at.state, at.policy.offers));
    let ends = Entry { target, pair }.container_ports();
    let ends = Vec::from_iter(ends.map(|(number, protocol)| format!("{number}/{protocol}")));
    Some(format!("{} for {}", port.port, ends.join(" and ")))
}
