//! Reads an AdmissionReview into a question, and writes the answer as a patch. It does no I/O.
//!
//! Every reply allows the request. A pod's `env` is looked at for its names, and goes no further.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    akash::{
        id::LeaseName,
        layout::is_dns_label,
        variables::{HOST, LISTEN_PREFIX, PUBLIC_HOSTNAME},
    },
    cluster::{
        MANAGER,
        object::Object,
        pods::PodSpec,
        views::{SERVICE_LABEL, ServiceSpec, intent, lease_service, manifest_version},
    },
    contract::{
        marks::{INTENT, PROBE, RECORD, VARIABLES_LABEL},
        resource::list,
    },
    rules::{
        admit::{Grant, ServiceWrite, Subject, Variables},
        hand_over::{
            fence::Write,
            pace::{self, Trips},
        },
    },
};

/// A Service with a longer name is sure to be refused.
const LONGEST_NAME: usize = 63;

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

#[derive(Deserialize)]
pub struct Review {
    request: Request,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request {
    uid: String,
    kind: Kind,
    object: Object,
    old_object: Option<Object>,
    #[serde(default)]
    dry_run: bool,
    options: Option<RequestOptions>,
}

#[derive(Deserialize)]
struct Kind {
    kind: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RequestOptions {
    field_manager: Option<String>,
}

impl Review {
    /// `None` for a request that is none of our business.
    pub fn question(&self) -> Option<Question> {
        let Request { kind, object, options, .. } = &self.request;
        // Our own repairs have been through the fence already, and hold the lease's lock.
        if options.as_ref().is_some_and(|options| options.field_manager.as_deref() == Some(MANAGER))
        {
            return None;
        }
        match kind.kind.as_str() {
            "Service" => self.about_service(),
            "Pod" => {
                let service = object.label(SERVICE_LABEL).filter(|name| is_dns_label(name))?;
                Some(Question::Pod(self.subject(LeaseName::parse(object.namespace())?, service)))
            }
            _ => None,
        }
    }

    fn subject(&self, lease: LeaseName, service: &str) -> Subject {
        let Request { object, dry_run, .. } = &self.request;
        let manifest_version = manifest_version(object);
        Subject { lease, service: service.to_owned(), manifest_version, dry_run: *dry_run }
    }

    fn about_service(&self) -> Option<Question> {
        let Request { object, old_object, dry_run, .. } = &self.request;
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
        let object = &self.request.object;
        let patch = match answer {
            Answer::Service(grant) => service_patch(object, grant, self.request.dry_run),
            Answer::Pod(variables) => pod_patch(object, variables),
            Answer::Probe { by_leader } => {
                let by = if *by_leader { "leader" } else { "follower" };
                Some(annotate(object, [(PROBE, by.to_owned())]))
            }
            Answer::Unchanged => without_ports(object),
        };
        let mut response = json!({"uid": self.request.uid, "allowed": true});
        if let Some(patch) = patch.filter(|patch| !patch.is_empty()) {
            response["patchType"] = json!("JSONPatch");
            response["patch"] =
                json!(data_encoding::BASE64.encode(Value::from(patch).to_string().as_bytes()));
        }
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
    }
}

fn add(path: String, value: Value) -> Value {
    json!({"op": "add", "path": path, "value": value})
}

fn annotate<'a>(object: &Object, new: impl IntoIterator<Item = (&'a str, String)>) -> Vec<Value> {
    let changed = new.into_iter().filter(|(name, value)| object.annotation(name) != Some(value));
    let one = |(name, value): (&str, String)| {
        add(format!("/metadata/annotations/{}", name.replace('/', "~1")), json!(value))
    };
    let mut patch: Vec<_> = changed.map(one).collect();
    if !patch.is_empty() && !object.has_annotations() {
        patch.insert(0, add("/metadata/annotations".into(), json!({})));
    }
    patch
}

/// The apiserver chooses a Service's ports before it looks at its name. So a lease's Service that it
/// is sure to refuse is made to need none, and cannot touch another lease's on its way.
fn without_ports(service: &Object) -> Option<Vec<Value>> {
    if service.name().len() <= LONGEST_NAME {
        return None;
    }
    lease_service(service, &service.spec()?)?;
    let fields = [("type", "ClusterIP"), ("externalTrafficPolicy", "")];
    Some(fields.map(|(field, value)| add(format!("/spec/{field}"), json!(value))).into())
}

#[derive(Deserialize)]
struct Ports {
    ports: Vec<serde_json::Map<String, Value>>,
}

fn service_patch(service: &Object, grant: &Grant, dry_run: bool) -> Option<Vec<Value>> {
    let old = service.spec::<Ports>().filter(|spec| spec.ports.len() == grant.entries.len())?.ports;
    let mut ports = Vec::new();
    for (entry, granted) in old.iter().zip(&grant.entries) {
        let mut entry = entry.clone();
        entry.extend(granted.node_port.map(|port| ("nodePort".to_owned(), json!(port))));
        let [target_port, second_target_port] = granted.target_ports;
        // A named target port is read as 0.
        entry.extend(
            target_port
                .filter(|port| *port != 0)
                .map(|port| ("targetPort".to_owned(), json!(port))),
        );
        ports.push(entry.clone());
        let Some(pair) = granted.pair else { continue };
        let name = json!(pair.name(entry.get("port")?.as_u64()?.try_into().ok()?));
        if old.iter().all(|other| other.get("name").is_some_and(|other| *other != name)) {
            let fields = [
                ("name", name),
                ("targetPort", json!(second_target_port.unwrap_or(pair.container_port))),
                ("protocol", json!(pair.protocol)),
            ];
            entry.extend(fields.map(|(field, value)| (field.to_owned(), value)));
            ports.push(entry);
        }
    }
    // The apiserver goes through them in order, and could choose for an earlier entry the very
    // port that was just freed for a later one.
    if !grant.from_hold.is_empty() {
        ports.sort_by_key(|entry| entry.get("nodePort").is_none_or(|port| port == 0));
    }
    let ports = (ports != old).then(|| add("/spec/ports".into(), json!(ports)));
    let version =
        |version: u64| add("/metadata/resourceVersion".into(), json!(version.to_string()));
    let shown = dry_run && !grant.promised.is_empty();
    let shown = shown.then(|| (RECORD, list(&grant.promised)));
    let intent = (!grant.intent.is_empty()).then(|| (INTENT, grant.intent.to_string()));
    let annotations = annotate(service, shown.into_iter().chain(intent));
    Some(ports.into_iter().chain(grant.version.map(version)).chain(annotations).collect())
}

fn pod_patch(pod: &Object, variables: &Variables) -> Option<Vec<Value>> {
    let (spec, mut patch) = (pod.spec::<PodSpec>()?, Vec::new());
    for (field, containers) in
        [("containers", spec.containers), ("initContainers", spec.init_containers)]
    {
        for (index, container) in containers.into_iter().enumerate() {
            let (path, env) =
                (format!("/spec/{field}/{index}/env"), container.env.unwrap_or_default());
            let find = |name: &str| env.iter().rfind(|variable| variable.name == name);
            // The Service leads to this port whatever the tenant has set, which is a default for elsewhere.
            for (at, own) in
                env.iter().enumerate().filter(|(_, own)| own.name.starts_with(LISTEN_PREFIX))
            {
                let ours = variables.ports.iter().find(|(name, _)| *name == own.name);
                let replace = |(name, port): &(String, u16)| json!({"op": "replace", "path": format!("{path}/{at}"), "value": {"name": name, "value": port.to_string()}});
                patch.extend(ours.map(replace));
            }
            let host = find(PUBLIC_HOSTNAME).and_then(|host| Some((HOST, host.value.clone()?)));
            let ports =
                variables.ports.iter().map(|(name, port)| (name.as_str(), port.to_string()));
            let unset = host.into_iter().chain(ports).filter(|(name, _)| find(name).is_none());
            let new: Vec<_> =
                unset.map(|(name, value)| json!({"name": name, "value": value})).collect();
            if !env.is_empty() {
                // Ahead of the tenant's own, because `$(NAME)` sees only what comes earlier.
                patch.extend(
                    new.into_iter().enumerate().map(|(at, new)| add(format!("{path}/{at}"), new)),
                );
            } else if !new.is_empty() {
                patch.push(add(path, new.into()));
            }
        }
    }
    let label = format!("/metadata/labels/{}", VARIABLES_LABEL.replace('/', "~1"));
    patch.extend(variables.complete.then(|| add(label, json!("true"))));
    Some(patch)
}

#[cfg(test)]
mod tests;
