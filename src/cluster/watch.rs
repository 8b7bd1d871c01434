//! Keeps the world up to date. A failed list or watch changes nothing in it.
//!
//! A watch that breaks is not resumed: its kind is listed afresh. etcd may have been put back to a
//! backup meanwhile, and a watch from a version in the future gets neither events nor an error.

use std::{convert::Infallible, fmt::Debug, pin::pin, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{Stream, StreamExt};
use kube::{
    Api, Resource,
    api::{WatchEvent, WatchParams},
    core::Request,
};
use kube_runtime::watcher::{self, Event};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::{
    Cluster,
    decode::{Fact, object::Object},
    error::{Error, call_within},
    read::is_excused,
    write::request,
};
use crate::{
    contract::reason::Reason,
    model::{
        objects::{Manifest, Namespace, NetworkPolicy, Quota, Reservation, Service},
        pods::{HostPod, LeasePod, Node},
    },
    world::store::State,
};

/// The apiserver ends each watch after this long, so even a quiet watch shows that its connection
/// is alive.
const WATCH_SECONDS: u32 = 15;
/// A connection that is silent for this long is dead.
pub(super) const SILENCE: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 3);
const LAST_RETRY: Duration = Duration::from_secs(2);
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LAST_RETRY)
    .without_max_times();
const KINDS: usize = 9;
/// The index of Services among the watched kinds.
const SERVICES: usize = 1;

/// Each [`Cluster::sync`] starts a numbered round of lists. `asked` is the latest round, and `done`
/// has the last round that each kind has finished.
#[derive(Default)]
pub(super) struct Syncs {
    asked: watch::Sender<u64>,
    done: watch::Sender<[u64; KINDS]>,
    /// The kinds whose cache is stale until they have been listed again.
    behind: Mutex<[bool; KINDS]>,
    /// The kinds whose watch has broken because the apiserver did not answer.
    cut_off: Mutex<[bool; KINDS]>,
}

fn all_listed(rounds: &[u64; KINDS]) -> bool {
    rounds.iter().all(|round| *round > 0)
}

impl Cluster {
    /// Runs for ever. Nothing is read before the first [`Self::sync`].
    pub async fn watch(&self) {
        tokio::join!(
            self.watch_kind::<Reservation>(0),
            self.watch_kind::<Service>(SERVICES),
            self.watch_kind::<Manifest>(2),
            self.watch_kind::<Namespace>(3),
            self.watch_kind::<LeasePod>(4),
            self.watch_kind::<Quota>(5),
            self.watch_kind::<HostPod>(6),
            self.watch_kind::<NetworkPolicy>(7),
            self.watch_kind::<Node>(8),
            self.sync_when_rewound(),
        );
    }

    async fn sync_when_rewound(&self) {
        loop {
            self.leadership.rewound.notified().await;
            tracing::warn!("the cluster has gone back to an earlier version; reading it afresh");
            *self.syncs.behind.lock() = [true; KINDS];
            self.sync().await;
        }
    }

    pub fn is_behind(&self) -> bool {
        self.syncs.behind.lock().contains(&true)
    }

    pub fn is_cut_off(&self) -> bool {
        self.syncs.cut_off.lock().contains(&true)
    }

    /// Lists everything afresh, so that the world is no older than this call.
    pub async fn sync(&self) {
        self.syncs.asked.send_modify(|round| *round += 1);
        let round = *self.syncs.asked.borrow();
        let mut done = self.syncs.done.subscribe();
        done.wait_for(|kinds| kinds.iter().all(|done| *done >= round)).await.ok();
    }

    pub async fn until_synced(&self) {
        self.syncs.done.subscribe().wait_for(all_listed).await.ok();
    }

    pub fn is_synced(&self) -> bool {
        all_listed(&self.syncs.done.borrow())
    }

    async fn watch_kind<V: Fact>(&self, kind: usize) {
        let mut asked = self.syncs.asked.subscribe();
        asked.wait_for(|round| *round > 0).await.ok();
        loop {
            let round = *asked.borrow_and_update();
            let listed = || {
                self.syncs.behind.lock()[kind] = false;
                self.syncs.cut_off.lock()[kind] = false;
                self.syncs.done.send_modify(|kinds| kinds[kind] = round);
                if kind == SERVICES {
                    self.services_listed.send_replace(true);
                }
            };
            let broke = |error: &Error| {
                self.syncs.behind.lock()[kind] = true;
                self.syncs.cut_off.lock()[kind] = error.is_unanswered();
                if kind == SERVICES {
                    self.services_listed.send_replace(false);
                }
            };
            tokio::select! {
                () = self.follow::<V>(listed, broke) => {}
                _ = asked.changed() => {}
            }
        }
    }

    async fn follow<V: Fact>(&self, listed: impl Fn(), broke: impl Fn(&Error)) {
        let kind = V::resource().kind;
        let mut pauses = RETRIES.build();
        let mut last_problem = None;
        let part = format!("watch {kind} {}", V::selector().unwrap_or_default());
        let listed = || {
            self.leadership.report(&part, None);
            listed();
        };
        loop {
            let began = Instant::now();
            let Err(error) = self.follow_once::<V>(listed).await;
            if began.elapsed() > SILENCE {
                pauses = RETRIES.build();
                last_problem = None;
            }
            let problem = if is_excused::<V>(&error) {
                listed();
                error
                    .code()
                    .filter(|code| *code == 404)
                    .map_or(error.to_string(), |_| "its CRD is not installed yet".into())
            } else {
                broke(&error);
                self.watch_broke.notify_one();
                self.leadership.report(
                    &part,
                    Some((
                        Reason::CannotWatch,
                        format!("the operator cannot watch {kind}s: {error}"),
                    )),
                );
                error.to_string()
            };
            if last_problem.replace(problem.clone()).as_ref() != Some(&problem) {
                tracing::warn!(kind, problem, "cannot watch; trying again");
            }
            sleep(pauses.next().unwrap_or(LAST_RETRY)).await;
        }
    }

    /// Lists a kind, and then watches it until the watch breaks.
    ///
    /// kube's `watcher` is not used, because it does not expose its list's `resourceVersion`. If a
    /// cached object is missing from the list, only that version shows whether the object was
    /// deleted or is newer than the list.
    async fn follow_once<V: Fact>(&self, listed: impl Fn()) -> Result<Infallible, Error> {
        loop {
            let mut version = self.list::<V>().await?;
            listed();
            let mut last_served = Instant::now();
            loop {
                match self.watch_from::<V>(&mut version).await {
                    Ok(()) => last_served = Instant::now(),
                    Err(error) if error.code() == Some(410) => break,
                    // Retry the watch, because a new list would only add to the load of a busy
                    // apiserver. If the refusals last, the cache is stale, and that is reported.
                    Err(error) if error.code() == Some(429) && last_served.elapsed() < SILENCE => {
                        sleep(LAST_RETRY / 2).await;
                    }
                    Err(error) => return Err(error),
                }
            }
        }
    }

    /// Returns when the apiserver ends the watch. Each event updates `version`, so that the next
    /// watch can resume there.
    async fn watch_from<V: Fact>(&self, version: &mut String) -> Result<(), Error> {
        let params = WatchParams {
            label_selector: V::selector(),
            field_selector: V::FIELDS.map(String::from),
            ..WatchParams::default().timeout(WATCH_SECONDS)
        };
        let build = |request: Request| match V::ONLY_METADATA {
            true => request.watch_metadata(&params, version),
            false => request.watch(&params, version),
        };
        let request = request::<V>(V::namespace(&self.scope), build)?;
        let events = call_within(SILENCE, self.client.request_events::<Object>(request)).await?;
        let mut events = pin!(events);
        while let Some(event) = timeout(SILENCE, events.next()).await.map_err(|_| Error::Timeout)? {
            *version = match event? {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                    self.apply_event::<V>(&object, false)
                }
                WatchEvent::Deleted(object) => self.apply_event::<V>(&object, true),
                WatchEvent::Bookmark(bookmark) => bookmark.metadata.resource_version,
                WatchEvent::Error(status) => return Err(Error::Refused(status)),
            };
        }
        Ok(())
    }

    /// Returns the event's version.
    fn apply_event<V: Fact>(&self, object: &Object, is_deleted: bool) -> String {
        let state = if is_deleted { State::Absent } else { self.decode::<V>(object) };
        self.edit(|world| {
            if let Some(change) = V::store(world).watched(&object.key(), object.version(), state) {
                V::index(world, change);
            }
        });
        object.version().to_string()
    }
}

/// Watches one object, and yields it each time that it changes or is listed again. `None` means
/// only that the object may be gone.
pub fn changes_of<K>(api: Api<K>, name: &str) -> impl Stream<Item = Option<K>> + use<K>
where
    K: Resource + Clone + Debug + Send + serde::de::DeserializeOwned + 'static,
{
    let config =
        watcher::Config::default().fields(&format!("metadata.name={name}")).timeout(WATCH_SECONDS);
    let until_broken = move |()| {
        watcher::watcher(api.clone(), config.clone())
            .filter_map(async |event| match event {
                Ok(Event::Init) => None,
                Ok(Event::Apply(object) | Event::InitApply(object)) => Some(Ok(Some(object))),
                Ok(Event::Delete(_) | Event::InitDone) => Some(Ok(None)),
                Err(_) => {
                    sleep(LAST_RETRY / 2).await;
                    Some(Err(()))
                }
            })
            .scan((), |(), change| std::future::ready(change.ok()))
    };
    futures::stream::repeat(()).flat_map(until_broken)
}
