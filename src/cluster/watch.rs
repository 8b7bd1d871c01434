//! Keeps the world up to date. A failed list or watch changes nothing in it.
//!
//! A watch that breaks is not resumed: its kind is listed afresh. etcd may have been put back to a
//! backup meanwhile, and a watch from a version in the future gets neither events nor an error.

use std::{fmt::Debug, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use kube::{Api, Resource, core::PartialObjectMeta};
use kube_runtime::watcher::{self, Event};
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};

use super::{
    Cluster,
    decode::{Fact, object::Object},
    error::Error,
    read::is_excused,
};
use crate::{
    contract::reason::Reason,
    model::{
        objects::{Manifest, Namespace, Quota, Reservation, Service},
        pods::{BarePod, HostPod},
    },
    world::store::State,
};

/// The apiserver ends each watch after this long, which shows that its connection lives.
const WATCH_SECONDS: u32 = 15;
/// A connection that is silent for this long is dead. It is less than kube waits before it resumes.
pub(super) const SILENCE: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 3);
const LIST_TIMEOUT: Duration = Duration::from_secs(15);
const LAST_RETRY: Duration = Duration::from_secs(2);
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LAST_RETRY)
    .without_max_times();
const KINDS: usize = 7;

/// Rounds of listing: the one asked for, and the one that each kind has finished.
#[derive(Default)]
pub(super) struct Syncs {
    asked: watch::Sender<u64>,
    done: watch::Sender<[u64; KINDS]>,
    /// The kinds that are to be listed again before they can be believed.
    behind: Mutex<[bool; KINDS]>,
}

fn all_listed(rounds: &[u64; KINDS]) -> bool {
    rounds.iter().all(|round| *round > 0)
}

impl Cluster {
    /// Runs for ever. Nothing is read before the first [`Self::sync`].
    pub async fn watch(&self) {
        tokio::join!(
            self.watch_kind::<Reservation>(0),
            self.watch_kind::<Service>(1),
            self.watch_kind::<Manifest>(2),
            self.watch_kind::<Namespace>(3),
            self.watch_kind::<BarePod>(4),
            self.watch_kind::<Quota>(5),
            self.watch_kind::<HostPod>(6),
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
                self.syncs.done.send_modify(|kinds| kinds[kind] = round);
            };
            let broke = || self.syncs.behind.lock()[kind] = true;
            tokio::select! {
                () = self.follow::<V>(listed, broke) => {}
                _ = asked.changed() => {}
            }
        }
    }

    fn events<V: Fact>(&self) -> BoxStream<'static, watcher::Result<Event<Object>>> {
        let config = watcher::Config::default().page_size(V::PAGE_SIZE).timeout(WATCH_SECONDS);
        let config = watcher::Config { label_selector: V::selector(), ..config };
        if !V::ONLY_METADATA {
            return watcher::watcher(self.api::<V>(V::namespace(&self.scope)), config).boxed();
        }
        let api = Api::<PartialObjectMeta<Object>>::all_with(self.client.clone(), &V::resource());
        let whole = |event: Event<PartialObjectMeta<Object>>| match event {
            Event::Apply(partial) => Event::Apply(partial.metadata.into()),
            Event::Delete(partial) => Event::Delete(partial.metadata.into()),
            Event::InitApply(partial) => Event::InitApply(partial.metadata.into()),
            Event::Init => Event::Init,
            Event::InitDone => Event::InitDone,
        };
        watcher::watcher(api, config).map_ok(whole).boxed()
    }

    async fn follow<V: Fact>(&self, listed: impl Fn(), broke: impl Fn()) {
        let (kind, mut pauses, mut last_problem) = (V::resource().kind, RETRIES.build(), None);
        let part = format!("watch {kind} {}", V::selector().unwrap_or_default());
        let listed = || {
            self.leadership.report(&part, None);
            listed();
        };
        loop {
            let began = Instant::now();
            let error = self.follow_once::<V>(listed).await;
            if began.elapsed() > SILENCE {
                (pauses, last_problem) = (RETRIES.build(), None);
            }
            let problem = if is_excused::<V>(&error) {
                listed();
                error
                    .code()
                    .filter(|code| *code == 404)
                    .map_or(error.to_string(), |_| "its CRD is not installed yet".into())
            } else {
                broke();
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
            tokio::time::sleep(pauses.next().unwrap_or(LAST_RETRY)).await;
        }
    }

    /// Lists, and watches until that breaks.
    async fn follow_once<V: Fact>(&self, listed: impl Fn()) -> Error {
        // The watcher has a timeout for its watches, and none for its lists.
        let (mut events, mut patience) = (self.events::<V>(), LIST_TIMEOUT);
        while let Ok(Some(event)) = tokio::time::timeout(patience, events.next()).await {
            match event {
                Ok(event) => {
                    self.apply::<V>(&event);
                    match event {
                        Event::Init => patience = LIST_TIMEOUT,
                        Event::InitDone => {
                            patience = Duration::MAX;
                            listed();
                        }
                        _ => {}
                    }
                }
                Err(watcher::Error::WatchError(status)) if status.code == 410 => {}
                // A list would only add to the load of an apiserver that is busy.
                Err(watcher::Error::WatchStartFailed(kube::Error::Api(status)))
                    if status.code == 429 =>
                {
                    tokio::time::sleep(LAST_RETRY / 2).await
                }
                Err(watcher::Error::WatchError(status)) => return Error::Refused(status),
                Err(
                    watcher::Error::InitialListFailed(error)
                    | watcher::Error::WatchStartFailed(error)
                    | watcher::Error::WatchFailed(error),
                ) => return error.into(),
                Err(other) => return Error::Transport(other.to_string()),
            }
        }
        Error::Timeout
    }

    pub(super) fn apply<V: Fact>(&self, event: &Event<Object>) {
        self.edit(|world| {
            let store = V::store(world);
            let read = |object: &Object| {
                V::read(object, &self.scope, store.get(&object.key()).map(|old| &**old))
            };
            let changes = match event {
                Event::Init => return store.begin_list(),
                Event::InitApply(object) => {
                    let state = read(object);
                    return store.listed(&object.key(), object.version(), state);
                }
                Event::InitDone => store.end_list(),
                Event::Apply(object) => {
                    let state = read(object);
                    Vec::from_iter(store.watched(&object.key(), object.version(), state))
                }
                Event::Delete(object) => {
                    Vec::from_iter(store.watched(&object.key(), object.version(), State::Absent))
                }
            };
            let known = world.ended.as_ref().map_or(0, Vec::len);
            changes.into_iter().for_each(|change| V::index(world, change));
            // A list does not say when a Service went.
            for tenure in world.ended.iter_mut().flatten().skip(known) {
                tenure.approximate = matches!(event, Event::InitDone);
            }
        });
    }
}

/// One object, each time that it changes or is read afresh. `None` says only that it may be gone.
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
                    tokio::time::sleep(LAST_RETRY / 2).await;
                    Some(Err(()))
                }
            })
            .scan((), |(), change| std::future::ready(change.ok()))
    };
    futures::stream::repeat(()).flat_map(until_broken)
}
