//! How each kind of Kubernetes object is decoded into a [`Fact`], the part of it that the operator
//! caches, and how that fact is indexed by lease.

mod host_pod;
mod manifest;
mod namespace;
mod node;
pub mod object;
pub mod pod;
pub mod policy;
mod reservation;
pub mod service;

use kube::api::ApiResource;

use self::object::Object;
use super::scope::Scope;
use crate::world::{
    World,
    store::{Change, State, Store},
};

/// The provider's label for the manifest's service that an object belongs to.
pub const SERVICE_LABEL: &str = "akash.network/manifest-service";
/// The provider's label for the version of the Manifest that an object was made from.
pub const VERSION_LABEL: &str = "akash.network/manifest.resource.version";

pub trait Fact: Sized + Send + Sync + 'static {
    /// How many to list at once. A page is in memory several times over while it is read.
    const PAGE_SIZE: u32 = 100;
    /// If a list fails with this HTTP status, the operator goes on as if the kind had no objects.
    const EXCUSED: Option<u16> = None;
    const ONLY_METADATA: bool = false;
    /// A field selector.
    const FIELDS: Option<&str> = None;

    fn resource() -> ApiResource;
    /// Decodes an object. `old` is the cached fact that the result will replace.
    fn read(object: &Object, scope: &Scope, old: Option<&Self>) -> State<Self>;
    fn store(world: &mut World) -> &mut Store<Self>;
    fn index(world: &mut World, change: Change<Self>);

    /// The namespace to watch, if not all.
    fn namespace(_: &Scope) -> Option<&str> {
        None
    }

    /// A label selector.
    fn selector() -> Option<String> {
        None
    }
}

/// The version of the Manifest that the provider made an object from; 0 if it does not say.
pub fn manifest_version(object: &Object) -> u64 {
    object.label(VERSION_LABEL).and_then(|text| text.parse().ok()).unwrap_or(0)
}
