//! Each write to a Service, as the apiservers' audit logs have it: its ports, its outcome, and
//! whether the operator's webhooks answered.

use std::{
    collections::HashMap,
    fmt,
    fs::File,
    io::{Read, Seek, SeekFrom},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use serde_json::{Value, json};

use super::{Plane, node_ports};

const CALLED: &str = "mutation.webhook.admission.k8s.io/";
const FAILED_OPEN: &str = "failed-open.mutation.webhook.admission.k8s.io/";
const PATCHED: &str = "patch.webhook.admission.k8s.io/";
/// The name of each of the operator's webhooks ends in this.
pub const OUR_WEBHOOKS: &str = ".ports.akash.network";

/// The time since 1970, which is the clock that an audit log and a test share.
pub fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

/// The port in `spec.ports[0].nodePort: Invalid value: 30001: provided port is already allocated`.
pub fn refused_port(message: &str) -> Option<u16> {
    let (before, _) = message.split_once(": provided port is already allocated")?;
    before.rsplit(' ').next()?.parse().ok()
}

/// A stretch of time by [`wall_clock`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    pub began: Duration,
    /// `Duration::MAX` while it lasts.
    pub ended: Duration,
}

impl Span {
    pub fn overlaps(self, other: Self) -> bool {
        self.began <= other.ended && other.began <= self.ended
    }

    pub fn widened(self, by: Duration) -> Self {
        Self { began: self.began.saturating_sub(by), ended: self.ended.saturating_add(by) }
    }
}

/// A create, update, patch or delete that was no dry run.
#[derive(Clone, Debug, Default)]
pub struct ServiceWrite {
    pub verb: String,
    pub namespace: String,
    /// Empty when all of a namespace's Services are deleted.
    pub name: String,
    pub span: Span,
    pub code: u16,
    pub message: String,
    pub is_operators: bool,
    /// The operator's webhooks were called, and none of them answered.
    pub is_unanswered: bool,
    /// The ports that the request named, or that a webhook gave it.
    pub asked: Vec<u16>,
    /// The ports that the Service had afterwards, if the write succeeded.
    pub stored: Vec<u16>,
    /// The `resourceVersion` in the request.
    pub read_version: Option<u64>,
    /// The `resourceVersion` in the reply.
    pub stored_version: Option<u64>,
}

impl ServiceWrite {
    pub fn succeeded(&self) -> bool {
        (200..300).contains(&self.code)
    }

    /// `None` for a dry run.
    pub fn from_event(event: &Value) -> Option<Self> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let time = |value: &Value| {
            let timestamp: jiff::Timestamp = value.as_str().unwrap().parse().unwrap();
            timestamp.as_duration().unsigned_abs()
        };
        let version = |object: &Value| object["metadata"]["resourceVersion"].as_str()?.parse().ok();
        let uri = text(&event["requestURI"]);
        if uri.contains("dryRun=") {
            return None;
        }
        let verb = text(&event["verb"]);
        // The reply to a delete has the ports that the Service no longer has.
        let reply =
            if verb.starts_with("delete") { &Value::Null } else { &event["responseObject"] };
        let mut asked = ports_in(&event["requestObject"]);
        for (_, patch) in annotations(event, PATCHED) {
            asked.extend(ports_in(&patch));
        }
        Some(Self {
            verb,
            namespace: text(&event["objectRef"]["namespace"]),
            name: text(&event["objectRef"]["name"]),
            span: Span {
                began: time(&event["requestReceivedTimestamp"]),
                ended: time(&event["stageTimestamp"]),
            },
            code: event["responseStatus"]["code"].as_u64().unwrap_or(0).try_into().unwrap(),
            message: text(&event["responseStatus"]["message"]),
            // Behind a proxy the operator has the admin's credentials.
            is_operators: uri.contains("fieldManager=akash-port-operator")
                || text(&event["user"]["username"]).ends_with(":akash-port-operator"),
            is_unanswered: is_unanswered(event),
            asked,
            stored: node_ports(reply),
            read_version: version(&event["requestObject"]),
            stored_version: version(reply),
        })
    }
}

impl fmt::Display for ServiceWrite {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { verb, namespace, name, span, code, asked, stored, .. } = self;
        let whose = if self.is_operators { "operator's " } else { "" };
        let unanswered = if self.is_unanswered { "unanswered " } else { "" };
        let began = jiff::Timestamp::UNIX_EPOCH + span.began;
        let took = span.ended.saturating_sub(span.began);
        write!(f, "the {whose}{unanswered}{verb} of {namespace}/{name} at {began:.3} ")?;
        write!(f, "({took:.0?}, status {code}, asked for {asked:?}, stored {stored:?})")
    }
}

/// The annotations under `prefix` that are about the operator's webhooks, by the rest of their key.
fn annotations<'a>(event: &'a Value, prefix: &'a str) -> impl Iterator<Item = (&'a str, Value)> {
    event["annotations"].as_object().into_iter().flatten().filter_map(move |(key, value)| {
        let call = key.strip_prefix(prefix)?;
        let value: Value = serde_json::from_str(value.as_str()?).ok()?;
        value["webhook"].as_str()?.ends_with(OUR_WEBHOOKS).then_some((call, value))
    })
}

/// The apiserver notes every call, and notes a second time each one that failed.
fn is_unanswered(event: &Value) -> bool {
    let has_failed = |call: &str| event["annotations"][format!("{FAILED_OPEN}{call}")].is_string();
    let failures = Vec::from_iter(annotations(event, CALLED).map(|(call, _)| has_failed(call)));
    !failures.is_empty() && !failures.contains(&false)
}

/// The NodePorts that an object or any kind of patch names.
fn ports_in(value: &Value) -> Vec<u16> {
    match value {
        Value::Array(elements) => elements.iter().flat_map(ports_in).collect(),
        Value::Object(fields) => {
            let sets_a_port = value["path"].as_str().is_some_and(|to| to.ends_with("/nodePort"));
            let number = value[if sets_a_port { "value" } else { "nodePort" }].as_u64();
            let port = number.and_then(|port| u16::try_from(port).ok()).filter(|port| *port != 0);
            port.into_iter().chain(fields.values().flat_map(ports_in)).collect()
        }
        _ => Vec::new(),
    }
}

/// Reads what the apiservers of one plane add to their logs.
pub struct AuditLog {
    folder: PathBuf,
    /// How much of each file has been read.
    offsets: HashMap<PathBuf, u64>,
    writes: Vec<ServiceWrite>,
}

impl AuditLog {
    /// All writes that have ended so far. A write can be logged just after its reply.
    pub fn writes(&mut self) -> &[ServiceWrite] {
        for entry in std::fs::read_dir(&self.folder).unwrap() {
            let path = entry.unwrap().path();
            if path.extension().is_some_and(|extension| extension == "audit") {
                self.read_on(path);
            }
        }
        &self.writes
    }

    fn read_on(&mut self, path: PathBuf) {
        let mut file = File::open(&path).unwrap();
        let offset = self.offsets.entry(path).or_default();
        let mut added = Vec::new();
        file.seek(SeekFrom::Start(*offset)).unwrap();
        file.read_to_end(&mut added).unwrap();
        let added = String::from_utf8_lossy(&added);
        for line in added.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
            *offset += line.len() as u64;
            // Dry runs are many and large, and parsing them would hold up the test's other tasks.
            if line.contains("dryRun=All") {
                continue;
            }
            // A kill can leave half a line.
            let Ok(event) = serde_json::from_str(line) else { continue };
            self.writes.extend(ServiceWrite::from_event(&event));
        }
    }
}

impl Plane {
    pub fn audit_log(&self) -> AuditLog {
        assert!(self.settings.audited, "the plane was started without an audit log");
        AuditLog {
            folder: self.sandbox.folder.clone(),
            offsets: HashMap::new(),
            writes: Vec::new(),
        }
    }

    /// Each apiserver has a file of its own, which it appends to after a restart.
    pub(super) fn audit_flags(&self, port: u16) -> [String; 3] {
        let policy = json!({
            "apiVersion": "audit.k8s.io/v1",
            "kind": "Policy",
            "omitStages": ["RequestReceived"],
            "omitManagedFields": true,
            "rules": [{
                "level": "RequestResponse",
                // A namespace's Services go with one deletecollection.
                "verbs": ["create", "update", "patch", "delete", "deletecollection"],
                "resources": [{"group": "", "resources": ["services"]}],
            }],
        });
        let policy = self.sandbox.write(&format!("audit-{port}.json"), policy.to_string());
        [
            format!("--audit-policy-file={}", policy.display()),
            format!("--audit-log-path=apiserver-{port}.audit"),
            // In megabytes. A log that was rotated would be read twice.
            "--audit-log-maxsize=1000000".to_owned(),
        ]
    }
}
