//! What the checker finds although reservations and Services agree: a wrong setting, or a tenant
//! who is not well served.

use std::{
    cell::LazyCell,
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use jiff::Timestamp;

use super::{Finding, pool::outside};
use crate::{
    akash::id::LeaseName,
    contract::{
        metadata::ACCEPTED,
        reason::Reason::{self, *},
        resource::{Condition, VARIABLES_MISSING, summary},
    },
    model::{
        objects::{Opening, Reservation},
        pods::{HostPod, Node},
        policy::Offers,
        state::BidState,
    },
    rules::{admit::pod::Addresses, passthrough, reconcile::pods::is_after_install},
    world::{
        ledger::{Ledger, Use},
        store::Store,
    },
};

#[derive(Debug, Default)]
pub struct Troubles {
    pub findings: Vec<Finding>,
    /// Worth knowing, and no fault.
    pub notes: Vec<String>,
}

pub struct Facts<'a> {
    pub states: Vec<(LeaseName, &'a BidState)>,
    pub host_pods: Vec<&'a Arc<HostPod>>,
    pub ledger: &'a Ledger,
    pub nodes: &'a Store<Node>,
    pub now: Timestamp,
    /// The provider whose bids the operator follows.
    pub provider: Option<&'a str>,
    /// Since when the webhook has given pods their variables. `None` if it does not.
    pub installed: Option<Timestamp>,
}

pub fn troubles(facts: &Facts) -> Troubles {
    let mut found = Troubles::default();
    found.in_settings(facts);
    for (_, state) in &facts.states {
        for reservation in &state.reservations {
            reservation
                .status
                .problems()
                .for_each(|problem| found.in_condition(reservation, problem));
        }
    }
    found.in_networks(facts);
    found.in_pods(facts);
    facts.host_pods.iter().for_each(|pod| found.in_host_ports(pod, facts.ledger));
    found.findings.sort();
    found.notes.sort();
    found
}

impl Troubles {
    fn find(&mut self, reason: Reason, message: String) {
        self.findings.push(Finding::new(reason, message));
    }

    fn in_settings(&mut self, Facts { states, ledger, provider, .. }: &Facts) {
        let deployed = states.iter().filter(|(_, state)| state.is_deployed());
        let named = BTreeSet::from_iter(
            deployed.filter_map(|(_, state)| Some(&*state.content()?.0.provider)),
        );
        match (provider, named.first()) {
            (None, _) => self.notes.push("the operator does not follow the chain, so no bid will be reserved unless somebody makes its PortReservation".into()),
            (Some(ours), Some(theirs)) if !named.contains(ours) => {
                self.find(WrongProvider, format!("the operator follows the bids of {ours}, and the running leases are those of {theirs}"))
            }
            _ => {}
        }
        let is_blind = |state: &BidState| state.manifest.is_none() && state.has_live_namespace();
        for (name, _) in states.iter().filter(|(_, state)| is_blind(state)) {
            self.find(
                ManifestMissing,
                format!("lease {name} runs, and the operator sees no Manifest of it"),
            );
        }
        let left =
            Vec::from_iter(outside(ledger, states.iter().map(|(_, state)| *state)).into_keys());
        if !left.is_empty() {
            self.notes.push(format!("leases or open bids have ports outside the range {}, so keep these open in the firewall: {}", ledger.range(), summary(&left)));
        }
    }

    fn in_condition(&mut self, reservation: &Reservation, problem: &Condition) {
        let Reservation { name, status, is_accepted, .. } = reservation;
        let text = format!("{name}: {}", problem.message);
        match Reason::parse(&problem.reason) {
            Some(PortLost | RepairTooLate) if *is_accepted => {}
            Some(reason @ (PortLost | RepairTooLate)) => self.find(
                reason,
                format!("{text} To accept that: kubectl annotate --overwrite portreservation {name} {ACCEPTED}={}", status.acceptance()),
            ),
            Some(reason @ (InsufficientPorts | OwnerLimit | OpenBidLimit | Preempted | PortInTheWay | ServiceDiffers)) => self.find(reason, text),
            // These are found from the objects themselves, so the condition would only repeat them.
            Some(PodWithoutVariables | ManifestMissing | HandOverDeferred | UnreadableObject) => {}
            _ => self.notes.push(format!("{}: {text}", problem.reason)),
        }
    }

    fn in_networks(&mut self, Facts { states, host_pods, .. }: &Facts) {
        for (name, state) in states.iter().filter(|(_, state)| state.has_live_namespace()) {
            let opened = passthrough::opened(state);
            for Opening { service, .. } in
                passthrough::openings(state).iter().filter(|one| !opened.contains(one))
            {
                let message =
                    format!("no NetworkPolicy in {name} opens the passthrough ports of {service}");
                self.find(PolicyMissing, message);
            }
        }
        let has_leased_ips = states.iter().any(|(_, state)| !state.leased_ips.is_empty());
        if has_leased_ips && host_pods.iter().any(|pod| pod.is_service_lb) {
            self.notes.push("k3s's ServiceLB runs beside leased IPs, and keeps overwriting their addresses: start k3s with --disable=servicelb".into());
        }
    }

    /// Adds the findings about one lease's pods, and returns whether there were any. Wrong pods
    /// from before the install are only counted, in `early`.
    fn in_pods_of(&mut self, state: &BidState, facts: &Facts, early: &mut usize) -> bool {
        let before = self.findings.len();
        let has_ports = !state.entries().is_empty() || !state.services.is_empty();
        let addresses = LazyCell::new(|| Addresses::of(state, Offers::ALL, facts.nodes, facts.now));
        let mut expected = HashMap::new();
        for pod in state.pods.values() {
            let is_late = facts.installed.is_some_and(|installed| is_after_install(pod, installed));
            let wrong = pod.told.as_ref().and_then(|told| {
                let of_service = || addresses.expected(&pod.service);
                expected.entry(&pod.service).or_insert_with(of_service).first_wrong(told)
            });
            let lacks = match wrong {
                Some((variable, _)) => format!("the right value of {variable}"),
                None if has_ports && !pod.is_complete => "its variables".to_owned(),
                None => continue,
            };
            if is_late {
                self.find(
                    PodWithoutVariables,
                    format!("the pod {}/{} lacks {lacks}", pod.lease, pod.name),
                );
            } else {
                *early += 1;
            }
        }
        self.findings.len() > before
    }

    fn in_pods(&mut self, facts: &Facts) {
        let mut early = 0;
        for (_, state) in facts.states.iter().filter(|(_, state)| state.has_live_namespace()) {
            let early_before = early;
            let is_explained = self.in_pods_of(state, facts, &mut early) || early > early_before;
            // A pod that an earlier release admitted has no annotation of its variables, so fall
            // back on the reservation's condition.
            if let Some(reservation) = state.reservation().filter(|_| !is_explained)
                && let Some(condition) = reservation.status.condition(VARIABLES_MISSING)
            {
                self.find(
                    PodWithoutVariables,
                    format!("{}: {}", reservation.name, condition.message),
                );
            }
        }
        if early > 0 {
            self.notes.push(format!("{early} of the leases' pods were made without the webhook, and have no variables until they are next made"));
        }
    }

    fn in_host_ports(&mut self, HostPod { name, ports, .. }: &HostPod, ledger: &Ledger) {
        for port in BTreeSet::from_iter(ports.iter().copied()) {
            if ledger.uses(port, Use::Promise) > 0 {
                self.find(
                    HostPortTaken,
                    format!("port {port} is a tenant's, and a hostPort of the pod {name}"),
                );
            } else if ledger.range().contains(port) {
                self.notes.push(format!(
                    "port {port} is a hostPort of the pod {name}, so it is not promised"
                ));
            }
        }
    }
}
