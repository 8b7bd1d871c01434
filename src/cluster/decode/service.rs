//! A Service, as the watch and the webhook both read it.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use jiff::Timestamp;
use k8s_openapi::api::core::v1 as core;
use kube::api::ApiResource;
use serde::Deserialize;

use super::{Fact, SERVICE_LABEL, manifest_version, object::Object};
use crate::{
    akash::{
        id::{BidId, LeaseName},
        layout::{self, Protocol},
    },
    cluster::scope::Scope,
    contract::{intent::Intent, metadata::INTENT},
    model::objects::{Address, Role, Service, ServicePort},
    world::{
        World,
        store::{Change, State, Store},
    },
};

/// The provider's label for what serves a Service.
const TARGET_LABEL: &str = "akash.network/service-target";

/// How many addresses are remembered after they leave a LoadBalancer's status. The limit is high
/// because the leased IP may leave together with the addresses of all the nodes.
const MOST_LOST_ADDRESSES: usize = 256;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceSpec {
    #[serde(default, rename = "type")]
    pub kind: String,
    #[serde(default)]
    pub ports: Vec<WirePort>,
    health_check_node_port: Option<u16>,
    external_traffic_policy: Option<String>,
    allocate_load_balancer_node_ports: Option<bool>,
    selector: Option<HashMap<String, String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ServiceStatus {
    load_balancer: core::LoadBalancerStatus,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WirePort {
    #[serde(default)]
    pub name: String,
    pub port: u16,
    #[serde(default)]
    protocol: String,
    #[serde(default)]
    target_port: serde_json::Value,
    node_port: Option<u16>,
}

impl WirePort {
    pub fn node_port(&self) -> Option<u16> {
        self.node_port.filter(|port| *port != 0)
    }
}

impl ServiceSpec {
    /// Whether each of its entries gets a NodePort.
    pub fn allocates(&self) -> bool {
        self.kind == "NodePort"
            || (self.kind == "LoadBalancer"
                && self.allocate_load_balancer_node_ports != Some(false))
    }

    pub fn checks_health(&self) -> bool {
        self.kind == "LoadBalancer" && self.external_traffic_policy.as_deref() == Some("Local")
    }

    pub fn health_check_port(&self) -> Option<u16> {
        self.health_check_node_port.filter(|port| *port != 0)
    }

    pub fn node_ports(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().filter_map(WirePort::node_port).chain(self.health_check_port())
    }

    pub fn ports(&self, intent: &Intent) -> Vec<ServicePort> {
        let port = |wire: &WirePort| {
            // A named target port and SCTP are never the provider's, so only the NodePort matters.
            let target_port =
                wire.target_port.as_u64().and_then(|n| n.try_into().ok()).unwrap_or(0);
            ServicePort {
                service_port: wire.port,
                container_port: intent.container_port(wire.port, target_port),
                target_port,
                protocol: Protocol::parse(&wire.protocol).unwrap_or(Protocol::Tcp),
                node_port: wire.node_port(),
            }
        };
        self.ports.iter().map(port).collect()
    }
}

pub fn intent(object: &Object) -> Intent {
    object.annotation(INTENT).map(Intent::parse).unwrap_or_default()
}

/// The lease and the manifest's service, if this is one of the provider's NodePort Services.
pub fn lease_service<'a>(object: &'a Object, spec: &ServiceSpec) -> Option<(LeaseName, &'a str)> {
    let service = object.name().strip_suffix(layout::NODE_PORT_SUFFIX)?;
    let ours = spec.kind == "NodePort" && object.label(SERVICE_LABEL) == Some(service);
    Some((LeaseName::parse(object.namespace()).filter(|_| ours)?, service))
}

/// `None` unless the Service is the LoadBalancer of a leased IP. The name of the manifest's service
/// comes from the selector, because nothing else has it.
fn leased_ip(object: &Object, spec: &ServiceSpec, old: Option<&Service>) -> Option<Role> {
    let is_one = spec.kind == "LoadBalancer" && object.label(TARGET_LABEL) == Some("metal-lb");
    let lease = LeaseName::parse(object.namespace()).filter(|_| is_one)?;
    let service =
        spec.selector.as_ref()?.get(SERVICE_LABEL).filter(|name| layout::is_dns_label(name))?;
    let ingress = object.status::<ServiceStatus>().and_then(|status| status.load_balancer.ingress);
    let mut ips: Vec<IpAddr> =
        ingress.into_iter().flatten().filter_map(|one| one.ip?.parse().ok()).collect();
    ips.sort_by_key(IpAddr::is_ipv6);
    let mut addresses = Vec::from_iter(ips.iter().map(|&ip| Address { ip, lost: None }));
    if let Some(Role::LeasedIp { addresses: before, .. }) = old.map(|old| &old.role) {
        let lost = before.iter().filter(|address| !ips.contains(&address.ip));
        let with_time =
            |old: &Address| Address { lost: old.lost.or(Some(Timestamp::now())), ..*old };
        addresses.extend(lost.take(MOST_LOST_ADDRESSES).map(with_time));
    }
    let bid = labelled_bid(object).filter(|bid| bid.lease_name() == lease).map(Box::new);
    Some(Role::LeasedIp { lease, service: service.clone(), bid, addresses })
}

fn labelled_bid(object: &Object) -> Option<BidId> {
    let label = |field: &str| object.label(&format!("akash.network/lease.id.{field}"));
    Some(BidId {
        owner: label("owner")?.to_owned(),
        dseq: label("dseq")?.parse().ok()?,
        gseq: label("gseq")?.parse().ok()?,
        oseq: label("oseq")?.parse().ok()?,
        provider: label("provider")?.to_owned(),
    })
}

/// `None` if the Service is not one of a lease's NodePort Services or leased IPs, and has no
/// NodePort.
fn role(object: &Object, spec: &ServiceSpec, old: Option<&Service>) -> Option<Role> {
    let of_lease = || {
        let (lease, service) = lease_service(object, spec)?;
        Some(Role::Lease { lease, service: service.to_owned() })
    };
    of_lease()
        .or_else(|| leased_ip(object, spec, old))
        .or_else(|| spec.node_ports().next().map(|_| Role::Foreign))
}

impl Fact for Service {
    fn resource() -> ApiResource {
        ApiResource::erase::<core::Service>(&())
    }

    fn read(object: &Object, _: &Scope, old: Option<&Self>) -> State<Self> {
        let Some(spec) = object.spec::<ServiceSpec>() else { return State::Unreadable };
        let intent = intent(object);
        let ports = spec.ports(&intent);
        let Some(role) = role(object, &spec, old) else { return State::Absent };
        let created = object.created();
        // After a restore from backup, `managedFields` can have times from before the object's
        // creation.
        let touched = object.touched.unwrap_or(created).max(created);
        let old = old.filter(|old| old.created == created);
        let changed = old.filter(|old| old.ports == ports).map_or(touched, |old| old.changed);
        let has_same_numbers =
            |old: &Self| BTreeSet::from_iter(spec.node_ports()).into_iter().eq(old.node_ports());
        let numbered =
            old.map_or(created, |old| if has_same_numbers(old) { old.numbered } else { touched });
        State::Present(Arc::new(Self {
            namespace: object.namespace().to_owned(),
            name: object.name().to_owned(),
            version: object.version(),
            created,
            changed,
            numbered,
            deleting: object.is_deleting(),
            manifest_version: manifest_version(object),
            intent,
            role,
            ports,
            health_check_port: spec.health_check_port(),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.services
    }

    fn index(world: &mut World, change: Change<Self>) {
        world.index_service(change);
    }
}
