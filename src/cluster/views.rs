//! How each kind of object becomes a fact, and where in a lease that fact belongs.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use k8s_openapi::api::core::v1 as core;
use kube::api::{ApiResource, GroupVersionKind};
use serde::Deserialize;

use super::{Scope, object::Object};
use crate::{
    akash::{
        id::{BidId, LeaseName},
        layout::{self, Expose, Protocol},
        passthrough::Wish,
    },
    contract::{
        intent::Intent,
        marks::{ACCEPTED, BID_NUMBER, INTENT, LEASE_LIVE, RECORD, SOURCE_LABEL, VARIABLES_LABEL},
        reason::Reason,
        resource::{Outcome, PortReservation, READY, Spec, Status},
    },
    model::{
        objects::{Manifest, Namespace, Quota, Reservation, Role, Service, ServicePort},
        pods::BarePod,
    },
    world::{
        World,
        store::{Change, State, Store},
    },
};

/// The provider's label for the manifest's service that an object belongs to.
pub const SERVICE_LABEL: &str = "akash.network/manifest-service";
/// Its label for the version of the Manifest that an object was made from.
pub const VERSION_LABEL: &str = "akash.network/manifest.resource.version";
/// Its label for what serves a Service.
const TARGET_LABEL: &str = "akash.network/service-target";

pub trait View: Sized + Send + Sync + 'static {
    /// How many to list at once. A page is in memory several times over while it is read.
    const PAGE_SIZE: u32 = 100;
    /// If a list is refused with this status, the operator goes on as if there were none.
    const EXCUSED: Option<u16> = None;
    const ONLY_METADATA: bool = false;

    fn resource() -> ApiResource;
    /// `old` is the fact that it will replace.
    fn read(object: &Object, scope: &Scope, old: Option<&Self>) -> State<Self>;
    fn store(world: &mut World) -> &mut Store<Self>;
    fn index(world: &mut World, change: Change<Self>);

    /// The namespace to watch, if not all.
    fn namespace(_: &Scope) -> Option<&str> {
        None
    }

    /// Of labels.
    fn selector() -> Option<String> {
        None
    }
}

impl View for Reservation {
    fn resource() -> ApiResource {
        ApiResource::erase::<PortReservation>(&())
    }

    fn read(object: &Object, _: &Scope, old: Option<&Self>) -> State<Self> {
        let (Some(spec), Some(status)) = (object.spec::<Spec>(), object.status::<Status>()) else {
            return State::Unreadable;
        };
        let old = old.filter(|old| old.uid == object.uid());
        let is_closed =
            status.says(READY, Reason::Closing) || status.says(READY, Reason::LeaseClosed);
        State::Present(Arc::new(Self {
            closed: is_closed.then(|| old.and_then(|old| old.closed).unwrap_or(object.version())),
            name: object.name().to_owned(),
            uid: object.uid().to_owned(),
            version: object.version(),
            created: object.created(),
            arrival: old.map_or(object.version(), |old| old.arrival),
            deleting: object.is_deleting(),
            lease: spec.bid.lease_name(),
            from_chain: object.label(SOURCE_LABEL) == Some("chain"),
            lease_is_live: spec.outcome == Some(Outcome::Won)
                && object.annotation(LEASE_LIVE).is_some(),
            bseq: object.annotation(BID_NUMBER).and_then(|text| text.parse().ok()).unwrap_or(0),
            is_accepted: object.annotation(ACCEPTED) == Some(&status.summary),
            spec,
            status,
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.reservations
    }

    fn index(world: &mut World, change: Change<Self>) {
        world.index_reservation(change);
    }
}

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

/// The version of the Manifest that the provider made an object from; 0 if it does not say.
pub fn manifest_version(object: &Object) -> u64 {
    object.label(VERSION_LABEL).and_then(|text| text.parse().ok()).unwrap_or(0)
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

/// `None` unless it is the LoadBalancer of a leased IP. Only its selector names its service.
fn leased_ip(object: &Object, spec: &ServiceSpec) -> Option<Role> {
    let is_one = spec.kind == "LoadBalancer" && object.label(TARGET_LABEL) == Some("metal-lb");
    let lease = LeaseName::parse(object.namespace()).filter(|_| is_one)?;
    let service =
        spec.selector.as_ref()?.get(SERVICE_LABEL).filter(|name| layout::is_dns_label(name))?;
    let ingress = object.status::<ServiceStatus>().and_then(|status| status.load_balancer.ingress);
    let ips = ingress.into_iter().flatten().filter_map(|one| one.ip?.parse().ok());
    Some(Role::LeasedIp { lease, service: service.clone(), ip: ips.min_by_key(IpAddr::is_ipv6) })
}

impl View for Service {
    fn resource() -> ApiResource {
        ApiResource::erase::<core::Service>(&())
    }

    fn read(object: &Object, scope: &Scope, old: Option<&Self>) -> State<Self> {
        let Some(spec) = object.spec::<ServiceSpec>() else { return State::Unreadable };
        let intent = intent(object);
        let ports = spec.ports(&intent);
        let held_for = LeaseName::of_hold(object.name());

        let role =
            if let Some(lease) = held_for.filter(|_| object.namespace() == scope.hold_namespace) {
                let port = |text: &str| text.parse().ok().filter(|port| *port != 0);
                let record = object
                    .annotation(RECORD)
                    .and_then(|list| list.split_terminator(',').map(port).collect());
                Role::Hold { lease, record: record.unwrap_or_else(|| spec.node_ports().collect()) }
            } else if let Some((lease, service)) = lease_service(object, &spec) {
                Role::Lease { lease, service: service.to_owned() }
            } else if let Some(role) = leased_ip(object, &spec) {
                role
            } else if spec.node_ports().next().is_some() {
                Role::Foreign
            } else {
                return State::Absent;
            };
        let created = object.created();
        let same = old.filter(|old| old.created == created && old.ports == ports);
        let touched = object.touched.unwrap_or(created).max(created);
        let numbered = match old.filter(|old| old.created == created) {
            Some(old)
                if old.node_ports()
                    == BTreeSet::from_iter(spec.node_ports()).into_iter().collect::<Vec<_>>() =>
            {
                old.numbered
            }
            Some(_) => touched,
            None => created,
        };
        State::Present(Arc::new(Self {
            namespace: object.namespace().to_owned(),
            name: object.name().to_owned(),
            version: object.version(),
            created,
            // A restore brings back the times of the writes before it.
            changed: same.map_or(touched, |old| old.changed),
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

#[derive(Deserialize)]
struct ManifestSpec {
    lease_id: BidId,
    group: Group,
}

#[derive(Deserialize)]
struct Group {
    services: Option<Vec<ManifestService>>,
}

#[derive(Deserialize)]
struct ManifestService {
    name: String,
    expose: Option<Vec<ManifestExpose>>,
    /// Secrets. Only the numbers of a [`Wish`] outlast the reading.
    env: Option<Vec<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ManifestExpose {
    port: u16,
    external_port: u16,
    proto: String,
    global: bool,
    ip: String,
}

/// Fills in what its spec says. `None` if that cannot be read.
fn read_content(object: &Object, manifest: &mut Manifest) -> Option<()> {
    let lease = manifest.lease;
    let spec = object.spec::<ManifestSpec>().filter(|spec| spec.lease_id.lease_name() == lease)?;
    let expose = |wire: &ManifestExpose| {
        Some(Expose {
            container_port: Some(wire.port).filter(|port| *port != 0)?,
            external_port: if wire.external_port == 0 { wire.port } else { wire.external_port },
            protocol: Protocol::parse(&wire.proto)?,
            global: wire.global,
            on_leased_ip: !wire.ip.is_empty(),
        })
    };
    let (mut services, mut wishes) = (Vec::new(), Vec::new());
    for service in spec.group.services.iter().flatten() {
        let exposes: Option<Vec<_>> = service.expose.iter().flatten().map(expose).collect();
        // The name goes into statuses and variables, and a tenant chose it.
        let (name, exposes) =
            (layout::is_dns_label(&service.name).then_some(&*service.name)?, exposes?);
        wishes.extend(Wish::read(name, service.env.iter().flatten().map(String::as_str), &exposes));
        services.push((name, exposes));
    }
    let entries = layout::layout(services.iter().map(|(name, exposes)| (*name, &exposes[..])));
    let exposes = services.iter().flat_map(|(_, exposes)| exposes);
    manifest.leased_ports = exposes.clone().filter(|expose| expose.on_leased_ip).count();
    manifest.ordered_ports = exposes.filter(|expose| expose.is_random_port()).count();
    if manifest.leased_ports > 0 {
        manifest.services = services.iter().map(|(name, _)| (*name).to_owned()).collect();
    }
    (manifest.content, manifest.wishes) = (Some((spec.lease_id, entries)), wishes);
    Some(())
}

impl View for Manifest {
    /// A tenant can give each over a megabyte of `env`.
    const PAGE_SIZE: u32 = 10;
    /// The provider's chart may come after ours.
    const EXCUSED: Option<u16> = Some(404);

    fn resource() -> ApiResource {
        let kind = GroupVersionKind::gvk("akash.network", "v2beta2", "Manifest");
        ApiResource::from_gvk_with_plural(&kind, "manifests")
    }

    fn namespace(scope: &Scope) -> Option<&str> {
        Some(&scope.manifest_namespace)
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let Some(lease) = LeaseName::parse(object.name()) else { return State::Absent };
        let (version, changed) = (object.version(), object.touched.unwrap_or(object.created()));
        let (content, wishes, leased_ports, ordered_ports, services) = Default::default();
        let mut manifest = Manifest {
            lease,
            version,
            changed,
            content,
            wishes,
            leased_ports,
            ordered_ports,
            services,
        };
        read_content(object, &mut manifest);
        State::Present(Arc::new(manifest))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.manifests
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        if let Some(name) = new.as_ref().or(old.as_ref()).map(|manifest| manifest.lease) {
            world.update_and_wake(name, |state| state.manifest = new);
        }
    }
}

impl View for Namespace {
    fn resource() -> ApiResource {
        ApiResource::erase::<core::Namespace>(&())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let Some(lease) = LeaseName::parse(object.name()) else { return State::Absent };
        State::Present(Arc::new(Self {
            lease,
            created: object.created(),
            terminating: object.is_deleting(),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.namespaces
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        if let Some(name) = new.as_ref().or(old.as_ref()).map(|namespace| namespace.lease) {
            world.update_and_wake(name, |state| state.namespace = new);
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct QuotaSpec {
    hard: HashMap<String, String>,
}

impl View for Quota {
    /// A rollback takes the right to read them away before this replica is stopped.
    const EXCUSED: Option<u16> = Some(403);

    fn resource() -> ApiResource {
        ApiResource::erase::<core::ResourceQuota>(&())
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        // One that is written with a suffix, as in 1k, is more than any lease needs.
        let most = |spec: QuotaSpec| spec.hard.get("services.nodeports")?.parse().ok();
        let found = LeaseName::parse(object.namespace()).zip(object.spec().and_then(most));
        found.map_or(State::Absent, |(lease, most)| {
            State::Present(Arc::new(Self { lease, name: object.name().to_owned(), most }))
        })
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.quotas
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        let Some(quota) = new.clone().or(old.clone()).filter(|_| old != new) else { return };
        world.update_and_wake(quota.lease, |state| {
            state.quotas.retain(|other| other.name != quota.name);
            state.quotas.extend(new);
        });
    }
}

impl View for BarePod {
    const ONLY_METADATA: bool = true;

    fn resource() -> ApiResource {
        ApiResource::erase::<core::Pod>(&())
    }

    fn selector() -> Option<String> {
        Some(format!("{SERVICE_LABEL},!{VARIABLES_LABEL}"))
    }

    fn read(object: &Object, _: &Scope, _: Option<&Self>) -> State<Self> {
        let lease = LeaseName::parse(object.namespace()).filter(|_| !object.is_deleting());
        let Some((lease, service)) = lease.zip(object.label(SERVICE_LABEL)) else {
            return State::Absent;
        };
        let [service, name, uid] = [service, object.name(), object.uid()].map(String::from);
        State::Present(Arc::new(Self {
            lease,
            service,
            name,
            uid,
            created: object.created(),
            manifest_version: manifest_version(object),
        }))
    }

    fn store(world: &mut World) -> &mut Store<Self> {
        &mut world.bare_pods
    }

    fn index(world: &mut World, (old, new): Change<Self>) {
        let Some(pod) = new.clone().or(old.clone()).filter(|_| old != new) else { return };
        world.update_and_wake(pod.lease, |state| {
            state.bare_pods.remove(&pod.name);
            state.bare_pods.extend(new.map(|new| (new.name.clone(), new)));
        });
    }
}
