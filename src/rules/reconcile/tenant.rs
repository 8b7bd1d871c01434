//! What a tenant is told in its lease's namespace when the status changes. It is made of the
//! lease's own ports and services, and so names no other tenant.

use std::collections::BTreeMap;

use crate::{
    contract::{
        reason::Reason,
        resource::{PASSTHROUGH_REFUSED, PROMISE_BROKEN, Phase, Port, Status},
    },
    model::report::Notice,
};

fn by_service(status: &Status) -> BTreeMap<&str, Vec<&Port>> {
    let mut services = BTreeMap::<_, Vec<_>>::new();
    for port in &status.ports {
        port.service.as_deref().inspect(|service| services.entry(*service).or_default().push(port));
    }
    services
}

fn describe(port: &Port) -> Option<String> {
    Some(format!("{} for {}/{}", port.port, port.container_port?, port.protocol?))
}

/// Each with its service. `refusals` has what each was refused of passthrough.
pub fn notices(old: &Status, new: &Status, refusals: &[(&str, String)]) -> Vec<(String, Notice)> {
    if old == new {
        return Vec::new();
    }
    // Before the deploy there was no namespace to tell of anything in.
    let nothing = Status::default();
    let old = if old.manifest_seen && old.phase == Phase::Allocated { old } else { &nothing };
    let news = |kind| {
        let message = &new.condition(kind)?.message;
        let before = old.condition(kind).map_or("", |old| &old.message);
        Some((message, before)).filter(|_| message != before)
    };
    let (had, has, mut notices) = (by_service(old), by_service(new), Vec::new());
    let mut tell = |service: &str, reason, message, warning| {
        notices.push((service.to_owned(), Notice::new(reason, message, warning)));
    };

    for (service, ports) in has.iter().filter(|(service, ports)| had.get(*service) != Some(ports)) {
        let ports = Vec::from_iter(ports.iter().filter_map(|port| describe(port))).join(", ");
        tell(
            service,
            Reason::Allocated,
            format!("The outside ports of {service}: {ports}."),
            false,
        );
    }
    if let Some((message, before)) = news(PROMISE_BROKEN) {
        let reason = new.condition(PROMISE_BROKEN).and_then(|found| Reason::parse(&found.reason));
        // The condition keeps the earlier sentences after the latest.
        let latest = message.strip_suffix(before).unwrap_or(message);
        for service in had.keys().filter(|service| !has.contains_key(*service)).chain(has.keys()) {
            let ports = had.get(service).into_iter().chain(has.get(service)).flatten();
            let ports = Vec::from_iter(ports.map(|port| port.port.to_string()));
            let is_its = |sentence: &&str| {
                sentence.split([' ', '.']).any(|word| ports.iter().any(|port| port == word))
            };
            let text = String::from_iter(latest.split_inclusive('.').filter(is_its));
            if !text.is_empty() {
                let message = format!("A promise to {service} was broken. {}", text.trim());
                tell(service, reason.unwrap_or(Reason::PortLost), message, true);
            }
        }
    }
    if let Some((_, before)) = news(PASSTHROUGH_REFUSED) {
        for (service, text) in refusals.iter().filter(|(_, text)| !before.contains(text)) {
            tell(service, Reason::PassthroughRefused, text.clone(), true);
        }
    }
    notices
}
