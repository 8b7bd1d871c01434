//! The operator's writes to reservations, holds and leases' Services.
//!
//! Each change to an existing object names the version that it was decided on, so a decision
//! made on stale facts is refused by the apiserver.

use kube::{
    Resource,
    api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions},
    core::Request,
};
use serde_json::{Value, json};

use super::{
    Cluster, Error, MANAGER, call,
    object::{Object, key},
    views::View,
};
use crate::{
    akash::id::LeaseName,
    contract::{
        marks::{LEASE_LIVE, RECORD, SOURCE_LABEL},
        resource::{Outcome, Spec, Status, list},
    },
    rules::facts::{Reservation, Service},
};

pub fn post_params() -> PostParams {
    PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() }
}

pub fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

fn at_version(version: u64) -> DeleteParams {
    let resource_version = Some(version.to_string());
    DeleteParams::default().preconditions(Preconditions { resource_version, uid: None })
}

/// A NodePort Service with no selector, which refuses every connection.
pub(super) fn hold_json(name: &str, record: &[u16], ports: &[u16]) -> Value {
    let ports: Vec<_> = ports
        .iter()
        .map(|port| json!({"name": format!("p{port}"), "port": port, "nodePort": port}))
        .collect();
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {
            "name": name,
            "labels": {"app.kubernetes.io/managed-by": MANAGER},
            "annotations": {RECORD: list(record)},
        },
        "spec": {"type": "NodePort", "ports": ports},
    })
}

/// The port of `ports` that the apiserver refused, as taken or as outside its range.
pub fn refused_port(error: &Error, ports: &[u16]) -> Option<u16> {
    let Error::Refused(status) = error else { return None };
    status.details.as_ref()?.causes.iter().find_map(|cause| {
        let index = cause.field.strip_prefix("spec.ports[")?.strip_suffix("].nodePort")?;
        ports.get(index.parse::<usize>().ok()?).copied()
    })
}

impl Cluster {
    /// Sends a request that `build` makes for objects of kind `V`, and takes in the reply.
    pub(super) async fn send<V: View>(
        &self,
        namespace: Option<&str>,
        build: impl FnOnce(Request) -> Result<axum::http::Request<Vec<u8>>, kube::core::request::Error>,
    ) -> Result<Object, Error> {
        let request = build(Request::new(Object::url_path(&V::resource(), namespace)));
        let object = call(self.client.request(request.map_err(kube::Error::BuildRequest)?)).await?;
        self.learn::<V>(&object);
        Ok(object)
    }

    /// It is named after the lease's namespace.
    pub async fn create_reservation(&self, spec: &Spec, from_chain: bool) -> Result<(), Error> {
        let mut metadata = json!({"name": spec.bid.lease_name()});
        if from_chain {
            metadata["labels"] = json!({SOURCE_LABEL: "chain"});
        }
        if from_chain && spec.outcome == Some(Outcome::Won) {
            metadata["annotations"] = json!({LEASE_LIVE: "true"});
        }
        let body = reservation_json(metadata, spec);
        let create = |request: Request| request.create(&post_params(), body.to_string().into());
        self.send::<Reservation>(None, create).await.map(drop)
    }

    /// Writes what the chain says has become of the bid.
    pub async fn write_outcome(&self, old: &Reservation, outcome: Outcome) -> Result<(), Error> {
        let live = (outcome == Outcome::Won).then_some("true");
        let metadata =
            json!({"resourceVersion": old.version.to_string(), "annotations": {LEASE_LIVE: live}});
        let body = Patch::Merge(json!({"metadata": metadata, "spec": {"outcome": outcome}}));
        self.send::<Reservation>(None, |request| request.patch(&old.name, &patch_params(), &body))
            .await
            .map(drop)
    }

    pub async fn write_status(&self, old: &Reservation, status: &Status) -> Result<(), Error> {
        let metadata = json!({"name": old.name, "resourceVersion": old.version.to_string()});
        let mut body = reservation_json(metadata, &old.spec);
        body["status"] = json!(status);
        let replace = |request: Request| {
            request.replace_subresource(
                "status",
                &old.name,
                &post_params(),
                body.to_string().into(),
            )
        };
        self.send::<Reservation>(None, replace).await.map(drop)
    }

    pub async fn remove_reservation(&self, old: &Reservation) -> Result<(), Error> {
        self.delete::<Reservation>("", &old.name, old.version).await.map(drop)
    }

    /// Makes the hold have exactly `ports`. When this returns, the apiserver has freed the others.
    pub async fn write_hold(
        &self,
        lease: LeaseName,
        old: Option<&Service>,
        record: &[u16],
        ports: &[u16],
    ) -> Result<(), Error> {
        let (namespace, name) = (self.scope.hold_namespace.as_str(), lease.hold_name());
        let mut body = hold_json(&name, record, ports);
        let mut version = match old {
            None if ports.is_empty() => return Ok(()),
            None => {
                let create =
                    |request: Request| request.create(&post_params(), body.to_string().into());
                return self.send::<Service>(Some(namespace), create).await.map(drop);
            }
            Some(old) => old.version,
        };
        if ports.is_empty() {
            let Some(kept) = self.delete::<Service>(namespace, &name, version).await? else {
                return Ok(());
            };
            // Somebody's finalizer keeps the hold. A change of type frees its ports all the same.
            (version, body) = (kept.version(), json!({"spec": {"type": "ClusterIP"}}));
        }
        body["metadata"]["resourceVersion"] = json!(version.to_string());
        let patch = |request: Request| request.patch(&name, &patch_params(), &Patch::Merge(body));
        self.send::<Service>(Some(namespace), patch).await.map(drop)
    }

    /// Returns one of `freed`, which an update has just taken out of `hold`, that is not free.
    ///
    /// An update frees its ports before it is stored. If the apiserver's periodic check of its
    /// NodePorts comes in between, it marks them as taken, for minutes. A dry run would miss a check
    /// that is still under way. So this is a real update that takes the ports back, which makes such
    /// a check start over, and that is then found invalid, which frees them for good.
    pub async fn not_free(&self, hold: &Service, freed: &[u16]) -> Result<Option<u16>, Error> {
        let ports = [&hold.node_ports(), freed].concat();
        let mut body = hold_json(&hold.name, &ports, &ports);
        body["metadata"]["resourceVersion"] = json!(hold.version.to_string());
        body["spec"]["sessionAffinity"] = json!("InvalidOnPurpose");
        let patch =
            |request: Request| request.patch(&hold.name, &patch_params(), &Patch::Merge(body));
        match self.send::<Service>(Some(&hold.namespace), patch).await {
            Err(error) if error.may_pass() || error.code().is_none() => Err(error),
            Err(error) => Ok(refused_port(&error, &ports)),
            Ok(_) => Err(Error::HoldChanged),
        }
    }

    /// Changes NodePorts of a lease's Service, each from the first number of a pair to the second.
    pub async fn renumber(&self, service: &Service, changes: &[(u16, u16)]) -> Result<(), Error> {
        let replace =
            |path: String, value: Value| json!({"op": "replace", "path": path, "value": value});
        let version =
            replace("/metadata/resourceVersion".into(), json!(service.version.to_string()));
        // By index: a strategic merge would lose one of a TCP and UDP pair.
        let ports = service.ports.iter().enumerate().filter_map(|(index, port)| {
            let (_, to) = changes.iter().find(|(from, _)| port.node_port == Some(*from))?;
            Some(replace(format!("/spec/ports/{index}/nodePort"), json!(to)))
        });
        let operations = Value::from_iter(std::iter::once(version).chain(ports));
        let patch =
            Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
        let patch = |request: Request| request.patch(&service.name, &patch_params(), &patch);
        self.send::<Service>(Some(&service.namespace), patch).await.map(drop)
    }

    /// Returns the object if a finalizer keeps it.
    async fn delete<V: View>(
        &self,
        namespace: &str,
        name: &str,
        version: u64,
    ) -> Result<Option<Object>, Error> {
        let path =
            Object::url_path(&V::resource(), Some(namespace).filter(|name| !name.is_empty()));
        let request = Request::new(path).delete(name, &at_version(version));
        // The reply is the object or a Status. Either way it has no spec worth reading.
        let reply: Object =
            call(self.client.request(request.map_err(kube::Error::BuildRequest)?)).await?;
        if reply.is_deleting() {
            self.learn::<V>(&reply);
            return Ok(Some(reply));
        }
        self.learn_gone::<V>(&key(namespace, name), Some(version));
        Ok(None)
    }
}

fn reservation_json(metadata: Value, spec: &Spec) -> Value {
    let kind = Reservation::resource();
    json!({"apiVersion": kind.api_version, "kind": kind.kind, "metadata": metadata, "spec": spec})
}
