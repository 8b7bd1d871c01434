//! Who has one NodePort now.

use serde::Serialize;

use crate::{
    akash::id::BidId, contract::resource::Phase, rules::audit::pool::PortState, world::World,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Holder {
    port: u16,
    state: PortState,
    in_range: bool,
    service: Option<String>,
    reservation: Option<String>,
    phase: Option<Phase>,
    bid: Option<BidId>,
    /// A pod that uses the port as a `hostPort`.
    pod: Option<String>,
}

impl Holder {
    pub fn of(port: u16, world: &World) -> Self {
        let service = world.services().find(|service| service.node_ports().contains(&port));
        let mut reservations = world.states().flat_map(|(_, state)| &state.reservations);
        let reservation =
            reservations.find(|found| found.status.promised().any(|promised| promised == port));
        let pod = world.host_pods.values().find(|pod| pod.ports.contains(&port));
        let unused = reservation.map(|_| PortState::Held).or(pod.map(|_| PortState::Foreign));
        let of_service = || Some(world.usage(service?)?.bid);
        Self {
            port,
            state: service
                .map(|service| PortState::of(service))
                .or(unused)
                .unwrap_or(PortState::Free),
            pod: pod.map(|pod| pod.name.clone()),
            in_range: world.ledger().range().contains(port),
            service: service.map(|service| format!("{}/{}", service.namespace, service.name)),
            reservation: reservation.map(|reservation| reservation.name.clone()),
            phase: reservation.map(|reservation| reservation.status.phase),
            bid: reservation.map(|reservation| reservation.spec.bid.clone()).or_else(of_service),
        }
    }

    pub fn describe(&self) -> String {
        let outside = if self.in_range { "" } else { ", outside the operator's range" };
        let fields = [
            ("Service", self.service.clone()),
            ("Pod", self.pod.clone()),
            ("Reservation", self.reservation.clone()),
            ("Phase", self.phase.map(|phase| phase.as_str().to_owned())),
            ("Bid", self.bid.as_ref().map(BidId::to_string)),
        ];
        let lines: String = fields
            .into_iter()
            .filter_map(|(name, value)| Some(format!("  {name:<12} {}\n", value?)))
            .collect();
        format!("Port {} is {}{outside}.\n{lines}", self.port, self.state.as_str())
    }
}
