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

use super::{MANAGER, call, views::View, write::post_params};
use crate::rules::{facts::Reservation, report::Notice};

const BACKLOG: usize = 2048;
/// How long an Event gives way to the controller's own writes.
const PATIENCE: Duration = Duration::from_secs(15);

/// In a burst the controller is idle now and then, but never for this long.
const CALM: Duration = Duration::from_millis(50);

struct Unsent {
    name: String,
    uid: String,
    notice: Notice,
    time: Timestamp,
    due: tokio::time::Instant,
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
        // The Events of a cluster-scoped object belong in the default namespace.
        let api = Api::<Event>::namespaced(client, "default");
        let waiting = watch::Sender::new(0);
        let left = waiting.clone();
        tokio::spawn(async move {
            while let Some(next) = unsent.recv().await {
                if unsent.len() < BACKLOG * 3 / 4 {
                    tokio::time::timeout_at(next.due, until_calm(&mut is_busy)).await.ok();
                }
                if let Err(error) = call(api.create(&post_params(), &event(next))).await {
                    tracing::warn!(%error, "cannot write an Event");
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
        let (reservation, reason) = (about.name.as_str(), notice.reason.as_str());
        if notice.warning {
            tracing::warn!(reservation, reason, "{}", notice.message);
        } else {
            tracing::info!(reservation, reason, "{}", notice.message);
            // The end of the backlog is kept for warnings. The log has it all.
            if self.backlog.capacity() < BACKLOG / 8 {
                return;
            }
        }
        let due = tokio::time::Instant::now() + PATIENCE;
        for note in notice.notes() {
            let Ok(place) = self.backlog.try_reserve() else { return };
            let (name, uid) = (about.name.clone(), about.uid.clone());
            let notice = Notice::new(notice.reason, note.to_owned(), notice.warning);
            self.waiting.send_modify(|count| *count += 1);
            place.send(Unsent { name, uid, notice, time: Timestamp::now(), due });
        }
    }
}

async fn until_calm(is_busy: &mut watch::Receiver<bool>) {
    while is_busy.has_changed().unwrap_or(false) || *is_busy.borrow() {
        is_busy.wait_for(|busy| !busy).await.ok();
        tokio::time::sleep(CALM).await;
    }
}

fn event(Unsent { name, uid, notice, time, .. }: Unsent) -> Event {
    let kind = Reservation::resource();
    Event {
        // Named by UID: a reservation's own name may leave no room for a suffix.
        metadata: ObjectMeta {
            name: Some(format!("{uid}.{:x}", time.as_nanosecond())),
            ..ObjectMeta::default()
        },
        regarding: Some(ObjectReference {
            api_version: Some(kind.api_version),
            kind: Some(kind.kind),
            name: Some(name),
            uid: Some(uid),
            ..ObjectReference::default()
        }),
        type_: Some(if notice.warning { "Warning" } else { "Normal" }.into()),
        reason: Some(notice.reason.to_string()),
        note: Some(notice.message),
        action: Some("Reconcile".into()),
        event_time: Some(MicroTime(time)),
        reporting_controller: Some(MANAGER.into()),
        reporting_instance: Some(MANAGER.into()),
        ..Event::default()
    }
}
