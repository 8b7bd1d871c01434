//! A Manifest. Its `env` and `credentials` are secrets, so all that is kept of them is the port
//! numbers of a [`Wish`] and the names of the operator's variables that each service needs.

use std::{collections::BTreeSet, sync::Arc};

use kube::api::{ApiResource, GroupVersionKind};
use serde::Deserialize;

use super::{Fact, object::Object};
use crate::{
    akash::{
        id::{BidId, LeaseName},
        layout::{self, Expose, Protocol},
        passthrough::Wish,
        variables,
    },
    cluster::scope::Scope,
    model::objects::Manifest,
    world::{
        World,
        store::{Change, State, Store},
    },
};

/// A Manifest that needs more NodePorts is treated as unreadable, because the time for a reconcile
/// grows with the square of their number. This is four times what a bid can be promised.
const MOST_ENTRIES: usize = 1024;
/// The most variable names that are kept for all of a Manifest's services together.
const MOST_NEEDS: usize = 1024;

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
    command: Option<Vec<String>>,
    args: Option<Vec<String>>,
}

impl ManifestService {
    fn needed_variables(&self) -> BTreeSet<&str> {
        let lines = self.env.iter().flatten();
        let env = Vec::from_iter(lines.map(|line| line.split_once('=').unwrap_or((line, ""))));
        let command_line = self.command.iter().chain(&self.args).flatten().map(String::as_str);
        variables::needed(&env, &Vec::from_iter(command_line))
    }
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

/// Fills in `manifest` from the object's spec. `None` if the spec cannot be read.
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
    let mut services = Vec::new();
    let mut wishes = Vec::new();
    let mut room_for_needs = MOST_NEEDS;
    for service in spec.group.services.iter().flatten() {
        let exposes: Option<Vec<_>> = service.expose.iter().flatten().map(expose).collect();
        // The name is validated because a tenant chose it, and it goes into statuses and variables.
        let name = layout::is_dns_label(&service.name).then_some(&*service.name)?;
        let exposes = exposes?;
        let wish = Wish::read(name, service.env.iter().flatten().map(String::as_str), &exposes);
        let needed = service.needed_variables();
        if wish.is_some() || !needed.is_empty() {
            let kept =
                BTreeSet::from_iter(needed.into_iter().take(room_for_needs).map(String::from));
            room_for_needs -= kept.len();
            manifest.needs.insert(name.to_owned(), kept);
        }
        wishes.extend(wish);
        services.push((name, exposes));
    }
    let entries = layout::layout(services.iter().map(|(name, exposes)| (*name, &exposes[..])));
    if entries.len() > MOST_ENTRIES {
        return None;
    }
    let exposes = services.iter().flat_map(|(_, exposes)| exposes);
    manifest.leased_ports = exposes.clone().filter(|expose| expose.on_leased_ip).count();
    manifest.ordered_ports = exposes.filter(|expose| expose.is_random_port()).count();
    manifest.content = Some((spec.lease_id, entries));
    manifest.wishes = wishes;
    Some(())
}

impl Fact for Manifest {
    /// Small, because a tenant can put over a megabyte of `env` into each Manifest.
    const PAGE_SIZE: u32 = 10;
    /// The provider's chart, which has the Manifest CRD, may be installed after ours.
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
        let mut manifest = Manifest {
            lease,
            version: object.version(),
            changed: object.touched.unwrap_or(object.created()),
            content: None,
            wishes: Vec::new(),
            leased_ports: 0,
            ordered_ports: 0,
            needs: [].into(),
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
