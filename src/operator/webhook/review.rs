//! Turns an AdmissionReview into a question, and the answer into a reply. This module does no I/O.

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
    contract::metadata::{FILL, PROBE},
    model::{deadlines, objects::ServicePort},
    rules::admit::{
        fill::Denial,
        grant::Grant,
        pod::Variables,
        request::{ServiceWrite, Subject, Write},
    },
};

/// The apiserver refuses a Service with a longer name.
const LONGEST_NAME: usize = 63;

/// What the leader is asked. It contains none of a tenant's secrets.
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

    /// The namespace of the lease that the question is about.
    pub fn lease(&self) -> Option<&str> {
        match self {
            Self::Service(ServiceWrite { subject, .. }) | Self::Pod(subject) => {
                Some(subject.lease.as_str())
            }
            Self::Other(_) | Self::Probe => None,
        }
    }

    /// The timeout to assume if the apiserver's request names none.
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
    /// One NodePort for each [`Gap`]. Empty if the choice is left to the apiserver.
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
    /// The rest of the request, whose `object` has been moved to the field above.
    request: AdmissionRequest<Object>,
}

impl Review {
    /// `None` for what the apiserver never sends us: no request, or one with no object.
    pub fn of(review: AdmissionReview<Object>) -> Option<Self> {
        let mut request: AdmissionRequest<_> = review.try_into().ok()?;
        Some(Self { object: request.object.take()?, request })
    }

    /// `None` if the request needs no decision, and is allowed unchanged.
    pub fn question(&self, fills_others: bool) -> Option<Question> {
        let Self { object, request } = self;
        // Skip the operator's own writes, because they leave no NodePort unset, and because the
        // controller already holds the lock that an admission of a lease's Service would wait for.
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
        let manifest_version = manifest_version(&self.object);
        let dry_run = self.request.dry_run;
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
        // The apiserver refuses a stale update before it allocates ports, so such an update needs
        // no ports. The apiserver refuses a bad name only after allocating, so a write with a bad
        // name still has its gaps filled.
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
        let subject = self.subject(lease, service);
        let intent = intent(object);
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
        // Encode the patch as base64, because kube serializes a patch as an array of numbers, which
        // is three times as long for the apiserver to read.
        let patch = response.patch.take();
        let mut reply = json!(response.into_review());
        if let Some(patch) = patch {
            reply["response"]["patch"] = json!(data_encoding::BASE64.encode(&patch));
        }
        reply
    }

    /// A warning for each NodePort that this write names in place of the promised one, because a
    /// repair will undo the change.
    fn warnings(&self, grant: &Grant) -> Option<Vec<String>> {
        let (spec, old) = self.specs().filter(|_| grant.version.is_none())?;
        let (_, service) = lease_service(&self.object, &spec)?;
        let before = old.map(|old| old.ports(&grant.intent)).unwrap_or_default();
        let warning = |entry: ServicePort| {
            let named = entry.node_port?;
            let meant = grant.intent.port_of(&entry.target(service))?;
            (named != meant && !before.contains(&entry)).then(|| {
                format!("port {meant} is promised to this Akash lease, so {MANAGER} will put it back in place of {named}")
            })
        };
        Some(spec.ports(&grant.intent).into_iter().filter_map(warning).collect())
    }

    /// A denial with the status code and reason that the apiserver itself uses for the same cause.
    fn denial(&self, denial: &Denial) -> Value {
        let (code, reason) = match denial {
            Denial::Full { .. } => (500, "InternalError"),
            Denial::Promised { .. } | Denial::Live { .. } => (422, "Invalid"),
        };
        let mut response = AdmissionResponse::from(&self.request).deny(denial);
        response.result.code = code;
        response.result.reason = reason.into();
        json!(response.into_review())
    }
}

#[cfg(test)]
mod tests;
