//! Reads an AdmissionReview into a question, and writes the answer into a reply. It does no I/O.
//!
//! Every reply allows the request.

use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::patch::{self, LONGEST_NAME};
use crate::{
    akash::{id::LeaseName, layout::is_dns_label},
    cluster::{
        MANAGER,
        object::Object,
        views::{SERVICE_LABEL, ServiceSpec, intent, lease_service, manifest_version},
    },
    contract::marks::PROBE,
    rules::{
        admit::{Grant, ServiceWrite, Subject, Variables},
        hand_over::{
            fence::Write,
            pace::{self, Trips},
        },
    },
};

/// What the leader is asked. It holds nothing secret of a tenant's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Question {
    Service(ServiceWrite),
    Pod(Subject),
    Stranger(Write),
    /// A dry run that only asks whether the webhook works.
    Probe,
}

impl Question {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Service(_) => "service",
            Self::Pod(_) => "pod",
            Self::Stranger(_) => "stranger",
            Self::Probe => "probe",
        }
    }

    /// The namespace of the lease that it is about.
    pub fn lease(&self) -> Option<&str> {
        match self {
            Self::Service(ServiceWrite { subject, .. }) | Self::Pod(subject) => {
                Some(subject.lease.as_str())
            }
            Self::Stranger(_) | Self::Probe => None,
        }
    }

    /// What the write itself will take, after our answer.
    pub fn trips(&self) -> Trips {
        match self {
            Self::Service(write) => pace::create(write.at_the_fence().ports),
            Self::Stranger(write) => pace::create(write.ports),
            Self::Pod(_) | Self::Probe => pace::PLAIN,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Service(Grant),
    Pod(Variables),
    Probe { by_leader: bool },
    Unchanged,
}

/// A create or an update that the apiserver asks about.
pub struct Review {
    object: Object,
    /// Without its `object`.
    request: AdmissionRequest<Object>,
}

impl Review {
    /// `None` for what the apiserver never sends us: no request, or one with no object.
    pub fn of(review: AdmissionReview<Object>) -> Option<Self> {
        let mut request: AdmissionRequest<_> = review.try_into().ok()?;
        Some(Self { object: request.object.take()?, request })
    }

    /// `None` for a request that is none of our business.
    pub fn question(&self) -> Option<Question> {
        let Self { object, request } = self;
        // Our own repairs have been through the fence already, and hold the lease's lock.
        if request.options.as_ref().is_some_and(|options| options.0["fieldManager"] == MANAGER) {
            return None;
        }
        match request.kind.kind.as_str() {
            "Service" => self.about_service(),
            "Pod" => {
                let service = object.label(SERVICE_LABEL).filter(|name| is_dns_label(name))?;
                Some(Question::Pod(self.subject(LeaseName::parse(object.namespace())?, service)))
            }
            _ => None,
        }
    }

    fn subject(&self, lease: LeaseName, service: &str) -> Subject {
        let (manifest_version, dry_run) = (manifest_version(&self.object), self.request.dry_run);
        Subject { lease, service: service.to_owned(), manifest_version, dry_run }
    }

    fn about_service(&self) -> Option<Question> {
        let Self { object, request: AdmissionRequest { old_object, dry_run, .. } } = self;
        let spec = object.spec::<ServiceSpec>()?;
        if *dry_run && object.label(PROBE).is_some() {
            return Some(Question::Probe);
        }
        if object.name().len() > LONGEST_NAME {
            return None;
        }
        let current = old_object.as_ref().map_or(0, Object::version);
        let replaces = Some(object.version()).filter(|sent| *sent != 0).unwrap_or(current);
        if let Some((lease, service)) = lease_service(object, &spec) {
            let (subject, intent) = (self.subject(lease, service), intent(object));
            return Some(Question::Service(ServiceWrite {
                subject,
                ports: spec.ports(&intent),
                replaces,
                intent,
            }));
        }
        let old = old_object.as_ref().and_then(Object::spec::<ServiceSpec>);
        let generated = object.name().is_empty();
        let name = if generated { object.name_prefix() } else { object.name() }.to_owned();
        let (namespace, ports) = (object.namespace().to_owned(), spec.ports_taken(old.as_ref()));
        let write = Write { namespace, name, generated, replaces, ports };
        let may_land = !dry_run && replaces == current;
        (may_land && ports > 0).then_some(Question::Stranger(write))
    }

    pub fn reply(&self, answer: &Answer) -> Value {
        let object = &self.object;
        let operations = match answer {
            Answer::Service(grant) => patch::service(object, grant, self.request.dry_run),
            Answer::Pod(variables) => patch::pod(object, variables),
            Answer::Probe { by_leader } => {
                let by = if *by_leader { "leader" } else { "follower" };
                Some(patch::annotate(object, [(PROBE, by.to_owned())]))
            }
            Answer::Unchanged => patch::without_ports(object),
        };
        let allowed = || AdmissionResponse::from(&self.request);
        let mut response = operations
            .filter(|operations| !operations.is_empty())
            .and_then(|operations| allowed().with_patch(json_patch::Patch(operations)).ok())
            .unwrap_or_else(allowed);
        // kube writes a patch as a list of numbers, which is three times as long for the apiserver to read.
        let (patch, mut reply) = (response.patch.take(), json!(response.into_review()));
        if let Some(patch) = patch {
            reply["response"]["patch"] = json!(data_encoding::BASE64.encode(&patch));
        }
        reply
    }
}

#[cfg(test)]
mod tests;
