//! The operator's writes to reservations and leases' Services.
//!
//! Each change to an existing object, except [`Cluster::touch`], carries the `resourceVersion` that
//! the change was based on, so the apiserver refuses a change that was decided from a stale cache.

use jiff::Timestamp;
use kube::{
    Resource,
    api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions},
    core::Request,
};
use serde_json::{Value, json};
use tracing::Instrument;

use super::{
    Cluster, MANAGER,
    decode::{Fact, object::Object},
    error::{Error, call, call_within},
};
use crate::{
    contract::{
        metadata::{BID_NUMBER, INTENT, LEASE_LIVE, SOURCE_LABEL, TAKEN_OVER},
        resource::{Outcome, Spec, Status, Stored},
    },
    model::{
        deadlines,
        memory::Move,
        objects::{Reservation, Service},
    },
    rules::reconcile::amend::{Amendment, Dropped},
};

pub fn post_params() -> PostParams {
    PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() }
}

pub fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

pub(super) fn at_version(version: u64) -> DeleteParams {
    let resource_version = Some(version.to_string());
    DeleteParams::default().preconditions(Preconditions { resource_version, uid: None })
}

type Built = axum::http::Request<Vec<u8>>;

pub(super) trait Build:
    FnOnce(Request) -> Result<Built, kube::core::request::Error>
{
}

impl<F: FnOnce(Request) -> Result<Built, kube::core::request::Error>> Build for F {}

pub(super) fn request<V: Fact>(namespace: Option<&str>, build: impl Build) -> kube::Result<Built> {
    let path = Object::url_path(&V::resource(), namespace);
    build(Request::new(path)).map_err(kube::Error::BuildRequest)
}

impl Cluster {
    /// Sends a request that `build` makes for objects of kind `V`, and caches the reply.
    pub(super) async fn send<V: Fact>(
        &self,
        namespace: Option<&str>,
        build: impl Build,
    ) -> Result<Object, Error> {
        let object = call(self.client.request(request::<V>(namespace, build)?)).await?;
        self.learn::<V>(&object);
        Ok(object)
    }

    /// Sends a write that takes or frees NodePorts. The apiserver updates its NodePort allocator
    /// separately from the Service, and if we disconnect midway the allocator and the Service may
    /// disagree. So the call runs in its own task, and goes on if this future is dropped.
    pub(super) async fn send_whole(
        &self,
        namespace: &str,
        build: impl Build,
    ) -> Result<Object, Error> {
        let client = self.port_write_client.clone();
        let request = request::<Service>(Some(namespace), build)?;
        let in_flight = self.port_writes.clone().read_owned().await;
        let sent = async move {
            let _in_flight = in_flight;
            call_within(deadlines::PORT_WRITE, client.request(request)).await
        };
        tokio::spawn(sent.in_current_span()).await.map_err(|_| Error::Timeout)?
    }

    /// Waits until no write of NodePorts is in flight, including writes from an earlier term of
    /// leadership.
    pub async fn until_port_writes_end(&self) {
        drop(self.port_writes.write().await);
    }

    pub(super) async fn patch_ports(
        &self,
        service: &Service,
        patch: &Patch<Value>,
    ) -> Result<u64, Error> {
        let patch = |request: Request| request.patch(&service.name, &patch_params(), patch);
        let object = self.send_whole(&service.namespace, patch).await?;
        self.learn::<Service>(&object);
        Ok(object.version())
    }

    /// The reservation is named after the lease's namespace. `bseq` is the bid's number, and is
    /// given only for a reservation that comes from the chain.
    pub async fn create_reservation(&self, spec: &Spec, bseq: Option<u32>) -> Result<(), Error> {
        let mut metadata = json!({"name": spec.bid.lease_name()});
        if let Some(bseq) = bseq {
            let annotations = chain_annotations(spec.outcome, bseq).into_iter();
            metadata["labels"] = json!({SOURCE_LABEL: "chain"});
            metadata["annotations"] =
                annotations.filter_map(|(name, value)| Some((name, value?))).collect();
        }
        let body = reservation_json(metadata, spec);
        let create = |request: Request| request.create(&post_params(), body.to_string().into());
        self.send::<Reservation>(None, create).await.map(drop)
    }

    /// Writes what the chain says has become of the bid.
    pub async fn write_outcome(
        &self,
        old: &Reservation,
        outcome: Outcome,
        bseq: u32,
    ) -> Result<(), Error> {
        let annotations = Value::from_iter(chain_annotations(Some(outcome), bseq));
        let metadata =
            json!({"resourceVersion": old.version.to_string(), "annotations": annotations});
        let body = Patch::Merge(json!({"metadata": metadata, "spec": {"outcome": outcome}}));
        self.send::<Reservation>(None, |request: Request| {
            request.patch(&old.name, &patch_params(), &body)
        })
        .await
        .map(drop)
    }

    pub async fn write_status(&self, old: &Reservation, status: &Status) -> Result<(), Error> {
        let metadata = json!({"name": old.name, "resourceVersion": old.version.to_string()});
        let mut body = reservation_json(metadata, &old.spec);
        body["status"] = json!(Stored::of(status));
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
        let delete = |request: Request| request.delete(&old.name, &at_version(old.version));
        let reply = call(self.client.request(request::<Reservation>(None, delete)?)).await?;
        self.learn_deleted::<Reservation>(&old.name, old.version, &reply);
        Ok(())
    }

    /// Changes the reservation's `resourceVersion` unconditionally, so that any write in flight
    /// that names an older version fails.
    pub async fn touch(&self, name: &str, now: Timestamp) -> Result<(), Error> {
        let body = Patch::Merge(json!({"metadata": {"annotations": {TAKEN_OVER: now}}}));
        let patch = |request: Request| request.patch(name, &patch_params(), &body);
        self.send::<Reservation>(None, patch).await.map(drop)
    }

    /// Changes NodePorts of a lease's Service, and returns its new version.
    pub async fn renumber(&self, service: &Service, Move(changes): &Move) -> Result<u64, Error> {
        let replace =
            |path: String, value: Value| json!({"op": "replace", "path": path, "value": value});
        let version =
            replace("/metadata/resourceVersion".into(), json!(service.version.to_string()));
        // Patch by index, because a strategic merge patch is keyed by `port` and would lose one
        // entry of a TCP and UDP pair.
        let ports = service.ports.iter().enumerate().filter_map(|(index, port)| {
            let (_, to) = changes.iter().find(|(from, _)| port.node_port == Some(*from))?;
            Some(replace(format!("/spec/ports/{index}/nodePort"), json!(to)))
        });
        let operations = Value::from_iter(std::iter::once(version).chain(ports));
        let operations = serde_json::from_value(operations).map_err(kube::Error::SerdeError)?;
        self.patch_ports(service, &Patch::Json(operations)).await
    }

    /// Writes a Service's intent, second protocols and target ports, which takes and frees no
    /// NodePort. Returns the Service's new version.
    pub async fn amend(&self, service: &Service, amendment: &Amendment) -> Result<u64, Error> {
        let annotations = json!({INTENT: amendment.intent.to_string()});
        let metadata =
            json!({"resourceVersion": service.version.to_string(), "annotations": annotations});
        let mut body = json!({"metadata": metadata});
        if !amendment.pairs.is_empty() || !amendment.targets.is_empty() {
            // Read the live Service first, because a merge patch replaces the whole list of ports
            // and the cache lacks the entries' names.
            let live =
                call(self.api::<Service>(Some(&service.namespace)).get(&service.name)).await?;
            let mut spec = live.spec::<Value>().unwrap_or_default();
            let ports = spec.get_mut("ports").and_then(Value::as_array_mut);
            let ports = ports.ok_or(Error::Outdated)?;
            for (index, target_port) in &amendment.targets {
                let entry =
                    ports.get_mut(*index).and_then(Value::as_object_mut).ok_or(Error::Outdated)?;
                entry.insert("targetPort".into(), json!(target_port));
            }
            ports.extend(amendment.pairs.iter().map(
                |Dropped { service_port, node_port, target_port, pair }| {
                    json!({
                        "name": pair.name(*service_port),
                        "port": service_port,
                        "targetPort": target_port,
                        "protocol": pair.protocol,
                        "nodePort": node_port,
                    })
                },
            ));
            body["spec"] = json!({"ports": ports});
        }
        let body = Patch::Merge(body);
        let patch = |request: Request| request.patch(&service.name, &patch_params(), &body);
        Ok(self.send::<Service>(Some(&service.namespace), patch).await?.version())
    }

    /// Updates the cache after a delete. The reply is a Status or the object, and the object stays
    /// in the cache if a finalizer delays its deletion.
    pub(super) fn learn_deleted<V: Fact>(&self, key: &str, version: u64, reply: &Object) {
        if reply.is_deleting() {
            self.learn::<V>(reply);
        } else {
            self.learn_gone::<V>(key, Some(version));
        }
    }
}

fn chain_annotations(outcome: Option<Outcome>, bseq: u32) -> [(&'static str, Option<String>); 2] {
    [
        (LEASE_LIVE, (outcome == Some(Outcome::Won)).then(|| "true".into())),
        (BID_NUMBER, (bseq > 0).then(|| bseq.to_string())),
    ]
}

fn reservation_json(metadata: Value, spec: &Spec) -> Value {
    let kind = Reservation::resource();
    json!({"apiVersion": kind.api_version, "kind": kind.kind, "metadata": metadata, "spec": spec})
}
