//! Any Kubernetes object, with only its metadata parsed.
//!
//! Its `spec` stays raw until a [`super::Fact`] picks out the fields that it needs. So one malformed object
//! cannot stall a watch, and a Manifest's secrets are never more than a passing buffer.

use std::{borrow::Cow, fmt};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::{
    api::{ApiResource, ObjectMeta},
    core::DynamicResourceScope,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::world::store::key;

#[derive(Clone, Deserialize)]
#[serde(from = "Wire")]
pub struct Object {
    meta: ObjectMeta,
    /// When anyone last changed the object: the latest time in its `managedFields`.
    pub touched: Option<Timestamp>,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
struct Wire {
    #[serde(default)]
    metadata: WireMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

type Time = k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
type Strings = std::collections::BTreeMap<String, String>;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct WireMeta {
    name: Option<String>,
    generate_name: Option<String>,
    namespace: Option<String>,
    uid: Option<String>,
    resource_version: Option<String>,
    creation_timestamp: Option<Time>,
    deletion_timestamp: Option<Time>,
    labels: Option<Strings>,
    annotations: Option<Strings>,
    owner_references: Option<Vec<OwnerReference>>,
    managed_fields: Vec<Manager>,
}

#[derive(Deserialize)]
struct Manager {
    time: Option<Timestamp>,
}

impl From<Wire> for Object {
    fn from(Wire { metadata, spec, status }: Wire) -> Self {
        let touched = metadata.managed_fields.iter().filter_map(|manager| manager.time).max();
        let meta = ObjectMeta {
            name: metadata.name,
            generate_name: metadata.generate_name,
            namespace: metadata.namespace,
            uid: metadata.uid,
            resource_version: metadata.resource_version,
            creation_timestamp: metadata.creation_timestamp,
            deletion_timestamp: metadata.deletion_timestamp,
            labels: metadata.labels,
            annotations: metadata.annotations,
            owner_references: metadata.owner_references,
            ..ObjectMeta::default()
        };
        Self { meta, touched, spec, status }
    }
}

impl Object {
    /// What a generated name will start with. The apiserver cuts `generateName` to leave room for
    /// its five random characters.
    pub fn name_prefix(&self) -> &str {
        let prefix = self.meta.generate_name.as_deref().unwrap_or_default();
        prefix.get(..58).unwrap_or(prefix)
    }

    pub fn has_annotations(&self) -> bool {
        self.meta.annotations.as_ref().is_some_and(|annotations| !annotations.is_empty())
    }

    pub fn name(&self) -> &str {
        self.meta.name.as_deref().unwrap_or_default()
    }

    pub fn namespace(&self) -> &str {
        self.meta.namespace.as_deref().unwrap_or_default()
    }

    pub fn uid(&self) -> &str {
        self.meta.uid.as_deref().unwrap_or_default()
    }

    pub fn key(&self) -> String {
        key(self.namespace(), self.name())
    }

    /// The `resourceVersion` as a number. Within one kind of object, it only grows.
    pub fn version(&self) -> u64 {
        self.meta.resource_version.as_deref().and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    pub fn created(&self) -> Timestamp {
        self.meta.creation_timestamp.as_ref().map_or(Timestamp::UNIX_EPOCH, |time| time.0)
    }

    pub fn is_deleting(&self) -> bool {
        self.meta.deletion_timestamp.is_some()
    }

    pub fn controller(&self) -> Option<&OwnerReference> {
        self.meta.owner_references.iter().flatten().find(|owner| owner.controller == Some(true))
    }

    pub fn label(&self, name: &str) -> Option<&str> {
        self.meta.labels.as_ref()?.get(name).map(String::as_str)
    }

    pub fn annotation(&self, name: &str) -> Option<&str> {
        self.meta.annotations.as_ref()?.get(name).map(String::as_str)
    }

    pub fn spec<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.spec.as_ref()?.get()).ok()
    }

    pub fn status<T: DeserializeOwned + Default>(&self) -> Option<T> {
        self.status.as_ref().map_or(Some(T::default()), |raw| serde_json::from_str(raw.get()).ok())
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.key())
    }
}

impl kube::Resource for Object {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.meta
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.meta
    }
}
