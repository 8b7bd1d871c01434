//! Differences between a lease's Services and its Manifest that no repair can fix.

use jiff::Timestamp;

use crate::{
    akash::layout::{NODE_PORT_SUFFIX, Target},
    model::{policy::Policy, state::BidState, time::later},
};

pub struct Differences {
    /// A sentence for each difference.
    pub text: String,
    /// When to report the differences. Until then the provider may still be deploying.
    pub due: Timestamp,
}

pub fn differences(state: &BidState, policy: &Policy) -> Option<Differences> {
    let manifest = state.manifest.as_ref()?;
    let namespace = state.namespace.as_ref()?;
    state.content().filter(|_| state.has_live_namespace())?;
    let routes = Vec::from_iter(state.services.iter().flat_map(|service| service.routes()));
    let is_routed = |target: &&Target| routes.iter().any(|(_, route)| route == *target);
    let sentence = |to: &Target, verb: &str| {
        let Target { service, service_port, container_port, protocol } = to;
        format!(
            "{service}{NODE_PORT_SUFFIX} {verb} for {service_port}/{protocol} to {container_port}."
        )
    };
    let wanted = state.entries().iter().map(|entry| &entry.target);
    let lacking = wanted.filter(|to| !is_routed(to)).map(|to| sentence(to, "has no NodePort"));
    let extra = routes.iter().filter(|(_, to)| state.entry(to).is_none());
    let extra = extra.map(|(port, to)| sentence(to, &format!("has the unlisted port {port}")));
    let text = Vec::from_iter(lacking.chain(extra)).join(" ");
    let due = later(manifest.changed.max(namespace.created), policy.in_flight_timeout);
    (!text.is_empty()).then_some(Differences { text, due })
}
