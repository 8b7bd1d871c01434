//! Kubernetes Events, written in the background so that they never delay a port.
//!
//! kube's `Recorder` keeps each Event in memory for minutes, to fold repeats. Ours follow changes
//! of status, so they do not repeat.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::MicroTime,
};
use kube::{Api, api::ObjectMeta};
use tokio::sync::{mpsc, watch};

use super::{
    MANAGER,
    decode::{Fact, SERVICE_LABEL},
    error::call,
    write::post_params,
};
use crate::{
    akash::{id::LeaseName, layout::NODE_PORT_SUFFIX},
    model::{objects::Reservation, report::Notice},
};

const BACKLOG: usize = 2048;
/// The longest that an Event is held back while the controller is busy with its own writes.
const TIMEOUT: Duration = Duration::from_secs(15);

/// The controller counts as idle after this long without work. Its pauses within a burst are
/// shorter.
const CALM: Duration = Duration::from_millis(50);

/// The provider makes a lease's namespace after its Manifest, so an Event may have to wait for it.
const NAMESPACE_PAUSES: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(4), Duration::from_secs(30)];

#[derive(Clone)]
enum About {
    Reservation {
        name: String,
        uid: String,
    },
    /// One of a lease's services, or a pod of that service. The provider shows the tenant only
    /// these Events.
    Tenant {
        lease: LeaseName,
        service: String,
        pod: Option<String>,
    },
}

struct Unsent {
    about: About,
    notice: Notice,
    time: Timestamp,
    due: tokio::time::Instant,
    tries: usize,
}

pub struct Events {
    backlog: mpsc::Sender<Unsent>,
    busy: watch::Sender<bool>,
    waiting: watch::Sender<usize>,
}

impl Events {
    pub fn start(client: kube::Client) -> Self {
        let (backlog, mut unsent) = mpsc::channel::<Unsent>(BACKLOG);
        let (busy, mut is_busy) = watch::channel(false);
        let waiting = watch::Sender::new(0);
        let left = waiting.clone();
        let again = backlog.clone();
        tokio::spawn(async move {
            while let Some(next) = unsent.recv().await {
                if unsent.len() < BACKLOG * 3 / 4 {
                    tokio::time::timeout_at(next.due, until_calm(&mut is_busy)).await.ok();
                }
                if let Some(pause) = write(&client, &next).await {
                    let again = again.clone();
                    let left = left.clone();
                    tokio::spawn(async move {
                        tokio::time::sleep(pause).await;
                        enqueue(&again, &left, Unsent { tries: next.tries + 1, ..next });
                    });
                }
                left.send_modify(|count| *count -= 1);
            }
        });
        Self { backlog, busy, waiting }
    }

    /// Returns when the backlog is written.
    pub async fn flush(&self) {
        self.waiting.subscribe().wait_for(|count| *count == 0).await.ok();
    }

    pub fn set_busy(&self, busy: bool) {
        self.busy.send_if_modified(|old| std::mem::replace(old, busy) != busy);
    }

    pub fn publish(&self, about: &Reservation, notice: Notice) {
        let reservation = about.name.as_str();
        let reason = notice.reason.as_str();
        if notice.warning {
            tracing::warn!(reservation, reason, "{}", notice.message);
        } else {
            tracing::info!(reservation, reason, "{}", notice.message);
        }
        self.send(
            &About::Reservation { name: about.name.clone(), uid: about.uid.clone() },
            &notice,
        );
    }

    /// Writes an Event in the lease's namespace. The tenant can read it, so the notice must say
    /// nothing of any other lease.
    pub fn tell_tenant(&self, lease: LeaseName, service: &str, pod: Option<&str>, notice: &Notice) {
        self.send(
            &About::Tenant { lease, service: service.to_owned(), pod: pod.map(String::from) },
            notice,
        );
    }

    fn send(&self, about: &About, notice: &Notice) {
        // The last eighth of the backlog is kept for warnings, so a normal Event is dropped here.
        // `publish` logs its notice either way.
        if !notice.warning && self.backlog.capacity() < BACKLOG / 8 {
            return;
        }
        let due = tokio::time::Instant::now() + TIMEOUT;
        for note in notice.notes() {
            let notice = Notice::new(notice.reason, note.to_owned(), notice.warning);
            let unsent =
                Unsent { about: about.clone(), notice, time: Timestamp::now(), due, tries: 0 };
            enqueue(&self.backlog, &self.waiting, unsent);
        }
    }
}

fn enqueue(backlog: &mpsc::Sender<Unsent>, waiting: &watch::Sender<usize>, unsent: Unsent) {
    if let Ok(place) = backlog.try_reserve() {
        waiting.send_modify(|count| *count += 1);
        place.send(unsent);
    }
}

/// Writes one Event. Returns how long to wait before a retry, or `None` for no retry.
async fn write(client: &kube::Client, unsent: &Unsent) -> Option<Duration> {
    let event = event(unsent);
    let api = Api::<Event>::namespaced(client.clone(), event.metadata.namespace.as_deref()?);
    let error = call(api.create(&post_params(), &event)).await.err()?;
    match (&unsent.about, error.code()) {
        (About::Tenant { .. }, Some(404)) => return NAMESPACE_PAUSES.get(unsent.tries).copied(),
        (About::Tenant { .. }, Some(403)) if error.has_cause("NamespaceTerminating") => {}
        _ => tracing::warn!(%error, "cannot write an Event"),
    }
    None
}

async fn until_calm(is_busy: &mut watch::Receiver<bool>) {
    while is_busy.has_changed().unwrap_or(false) || *is_busy.borrow() {
        is_busy.wait_for(|busy| !busy).await.ok();
        tokio::time::sleep(CALM).await;
    }
}

fn event(Unsent { about, notice, time, .. }: &Unsent) -> Event {
    let mut metadata = ObjectMeta::default();
    let mut regarding = ObjectReference::default();
    // The Event is not named after its object, whose name may be too long to take a suffix.
    let suffix = format!("{:x}", time.as_nanosecond());
    match about.clone() {
        About::Reservation { name, uid } => {
            let kind = Reservation::resource();
            // The Events of a cluster-scoped object belong in the default namespace.
            metadata.namespace = Some("default".into());
            metadata.name = Some(format!("{uid}.{suffix}"));
            regarding.api_version = Some(kind.api_version);
            regarding.kind = Some(kind.kind);
            regarding.name = Some(name);
            regarding.uid = Some(uid);
        }
        About::Tenant { lease, service, pod } => {
            let kind = if pod.is_some() { "Pod" } else { "Service" };
            metadata.namespace = Some(lease.to_string());
            metadata.name = Some(format!("{service}.{suffix}"));
            regarding.api_version = Some("v1".into());
            regarding.kind = Some(kind.into());
            regarding.namespace = Some(lease.to_string());
            regarding.name = pod.or(Some(format!("{service}{NODE_PORT_SUFFIX}")));
            // The provider selects a service's Events by this label.
            metadata.labels = Some([(SERVICE_LABEL.into(), service)].into());
        }
    }
    Event {
        metadata,
        regarding: Some(regarding),
        type_: Some(if notice.warning { "Warning" } else { "Normal" }.into()),
        reason: Some(notice.reason.to_string()),
        note: Some(notice.message.clone()),
        action: Some("Reconcile".into()),
        event_time: Some(MicroTime(*time)),
        reporting_controller: Some(MANAGER.into()),
        reporting_instance: Some(MANAGER.into()),
        ..Event::default()
    }
}
