//! Reads an AdmissionReview into a question, and writes the answer into a reply. It does no I/O.

use std::time::Duration;

use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    gaps::{self, Gap},
    patch,
};
use crate::{
    akash::{id::LeaseName, layout::is_dns_label},
    cluster::{
        MANAGER,
        decode::{
            SERVICE_LABEL, manifest_version,
            object::Object,
            service::{ServiceSpec, intent, lease_service},
        },
    },
    contract::marks::{FILL, PROBE},
    model::{deadlines, objects::ServicePort},
    rules::admit::{
        fill::Denial,
        grant::Grant,
        pod::Variables,
        request::{ServiceWrite, Subject, Write},
    },
};

/// A Service with a longer name is sure to be refused.
const LONGEST_NAME: usize = 63;

/// What the leader is asked. It has nothing secret of a tenant's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Question {
    Service(ServiceWrite),
    Pod(Subject),
    /// Any other write of a Service that takes a NodePort.
    #[serde(rename = "Stranger")]
    Other(Write),
    /// A dry run that only asks whether the webhook works.
    Probe,
}

impl Question {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Service(_) => "service",
            Self::Pod(_) => "pod",
            Self::Other(_) => "stranger",
            Self::Probe => "probe",
        }
    }

    /// The namespace of the lease that it is about.
    pub fn lease(&self) -> Option<&str> {
        match self {
            Self::Service(ServiceWrite { subject, .. }) | Self::Pod(subject) => {
                Some(subject.lease.as_str())
            }
            Self::Other(_) | Self::Probe => None,
        }
    }

    /// The apiserver's patience, if it does not say.
    pub fn timeout(&self) -> Duration {
        match self {
            Self::Pod(_) => deadlines::POD_WEBHOOK,
            _ => deadlines::SERVICE_WEBHOOK,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Service(Grant),
    /// One for each gap, or none.
    Ports(Vec<u16>),
    Denied(Denial),
    Pod(Variables),
    Probe {
        by_leader: bool,
    },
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
    pub fn question(&self, fills_others: bool) -> Option<Question> {
        let Self { object, request } = self;
        // Our own repairs name only promised ports, and have the lease's lock.
        if request.options.as_ref().is_some_and(|options| options.0["fieldManager"] == MANAGER) {
            return None;
        }
        match request.kind.kind.as_str() {
            "Service" => self.about_service(fills_others),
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

    fn specs(&self) -> Option<(ServiceSpec, Option<ServiceSpec>)> {
        Some((self.object.spec()?, self.request.old_object.as_ref().and_then(Object::spec)))
    }

    fn gaps(&self) -> Vec<Gap> {
        self.specs().map(|(new, old)| gaps::gaps(&new, old.as_ref())).unwrap_or_default()
    }

    fn about_service(&self, fills_others: bool) -> Option<Question> {
        let Self { object, request: AdmissionRequest { old_object, dry_run, .. } } = self;
        let (spec, old) = self.specs()?;
        if *dry_run && object.label(PROBE).is_some() {
            return Some(Question::Probe);
        }
        let current = old_object.as_ref().map_or(0, Object::version);
        let replaces = Some(object.version()).filter(|sent| *sent != 0).unwrap_or(current);
        // A stale update is refused before it takes a port. A bad name only after, so it needs some.
        let is_stale = old_object.is_some() && replaces != current;
        let in_a_lease = LeaseName::parse(object.namespace()).is_some();
        let fills = in_a_lease || (fills_others && object.annotation(FILL) != Some("false"));
        let generated = object.name().is_empty();
        let plain = Write {
            namespace: object.namespace().to_owned(),
            name: if generated { object.name_prefix() } else { object.name() }.to_owned(),
            generated,
            replaces,
            gaps: if fills && !is_stale { gaps::gaps(&spec, old.as_ref()).len() } else { 0 },
            named: if is_stale { Vec::new() } else { gaps::named(&spec, old.as_ref()) },
            is_leases: in_a_lease && object.name().len() <= LONGEST_NAME,
            dry_run: *dry_run,
        };
        let Some((lease, service)) = lease_service(object, &spec).filter(|_| plain.is_leases)
        else {
            let takes_any = (plain.gaps > 0 && !dry_run) || !plain.named.is_empty();
            return takes_any.then_some(Question::Other(plain));
        };
        let (subject, intent) = (self.subject(lease, service), intent(object));
        let ports = spec.ports(&intent);
        Some(Question::Service(ServiceWrite { subject, ports, replaces, intent, plain }))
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
            Answer::Ports(ports) => Some(patch::fill(&self.gaps(), ports)),
            Answer::Denied(denial) => return self.denial(denial),
            Answer::Unchanged => None,
        };
        let allowed = || AdmissionResponse::from(&self.request);
        let mut response = operations
            .filter(|operations| !operations.is_empty())
            .and_then(|operations| allowed().with_patch(json_patch::Patch(operations)).ok())
            .unwrap_or_else(allowed);
        if let Answer::Service(grant) = answer {
            response.warnings = self.warnings(grant).filter(|warnings| !warnings.is_empty());
        }
        // kube writes a patch as a list of numbers, which is three times as long for the apiserver to read.
        let (patch, mut reply) = (response.patch.take(), json!(response.into_review()));
        if let Some(patch) = patch {
            reply["response"]["patch"] = json!(data_encoding::BASE64.encode(&patch));
        }
        reply
    }

    /// For each port that this write names in place of the promised one. A repair will undo that.
    fn warnings(&self, grant: &Grant) -> Option<Vec<String>> {
        let (spec, old) = self.specs().filter(|_| grant.version.is_none())?;
        let (_, service) = lease_service(&self.object, &spec)?;
        let before = old.map(|old| old.ports(&grant.intent)).unwrap_or_default();
        let warning = |entry: ServicePort| {
            let (named, meant) = (entry.node_port?, grant.intent.port_of(&entry.target(service))?);
            (named != meant && !before.contains(&entry)).then(|| {
                format!("port {meant} is promised to this Akash lease, so {MANAGER} will put it back in place of {named}")
            })
        };
        Some(spec.ports(&grant.intent).into_iter().filter_map(warning).collect())
    }

    /// With the status that the apiserver gives a write which it refuses for the same cause.
    fn denial(&self, denial: &Denial) -> Value {
        let (code, reason) = match denial {
            Denial::Full { .. } => (500, "InternalError"),
            Denial::Promised { .. } => (422, "Invalid"),
        };
        let mut response = AdmissionResponse::from(&self.request).deny(denial);
        (response.result.code, response.result.reason) = (code, reason.into());
        json!(response.into_review())
    }
}

#[cfg(test)]
mod tests;
