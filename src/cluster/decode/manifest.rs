//! A Manifest. Of its `env` and `credentials`, which are secrets, only the numbers of a [`Wish`] are kept.

use std::sync::Arc;

use kube::api::{ApiResource, GroupVersionKind};
use serde::Deserialize;

use super::{Fact, object::Object};
use crate::{
    akash::{
        id::{BidId, LeaseName},
        layout::{self, Expose, Protocol},
        passthrough::Wish,
    },
    cluster::scope::Scope,
    model::objects::Manifest,
    world::{
        World,
        store::{Change, State, Store},
    },
};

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

impl Fact for Manifest {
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
