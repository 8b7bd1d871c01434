//! What the checker finds although reservations and Services agree: a wrong setting, or a tenant
//! who is not well served.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;

use super::{Finding, pool::outside};
use crate::{
    akash::id::LeaseName,
    contract::{
        marks::ACCEPTED,
        reason::Reason::{self, *},
        resource::{Condition, summary},
    },
    model::{objects::Reservation, pods::HostPod, state::BidState},
    world::ledger::{Ledger, Use},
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
    /// The one whose bids the operator follows.
    pub provider: Option<&'a str>,
    /// Since when pods get variables. `None` if they do not.
    pub installed: Option<Timestamp>,
}

pub fn troubles(facts: &Facts) -> Troubles {
    let mut found = Troubles::default();
    found.in_settings(facts);
    for reservation in facts.states.iter().flat_map(|(_, state)| &state.reservations) {
        reservation.status.problems().for_each(|problem| found.in_condition(reservation, problem));
    }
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
                format!("{text} To accept that: kubectl annotate --overwrite portreservation {name} {ACCEPTED}={}", status.summary),
            ),
            Some(reason @ (InsufficientPorts | OwnerLimit | OpenBidLimit | Preempted | PortInTheWay | ServiceDiffers)) => self.find(reason, text),
            Some(PodWithoutVariables) if problem.message.contains("not evicted") => self.find(PodWithoutVariables, text),
            // The facts themselves show these.
            Some(PodWithoutVariables | ManifestMissing | HandOverDeferred | UnreadableObject) => {}
            _ => self.notes.push(format!("{}: {text}", problem.reason)),
        }
    }

    fn in_pods(&mut self, Facts { states, installed, .. }: &Facts) {
        let with_ports =
            states.iter().filter(|(_, state)| state.is_deployed() && !state.entries().is_empty());
        let (late, early): (Vec<_>, Vec<_>) = with_ports
            .flat_map(|(_, state)| state.bare_pods.values())
            .partition(|pod| installed.is_some_and(|installed| pod.created > installed));
        for pod in late {
            self.find(
                PodWithoutVariables,
                format!("the pod {}/{} lacks its variables", pod.lease, pod.name),
            );
        }
        if !early.is_empty() {
            self.notes.push(format!("{} of the leases' pods were made without the webhook, and have no variables until they are next made", early.len()));
        }
    }

    fn in_host_ports(&mut self, HostPod { name, ports }: &HostPod, ledger: &Ledger) {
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
