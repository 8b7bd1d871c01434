//! Keeps the world up to date. A failed list or watch changes nothing in it.

use std::{fmt::Debug, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use kube::{Api, Resource, core::PartialObjectMeta};
use kube_runtime::watcher::{self, Event};
use tokio::sync::watch;

use super::{Cluster, Error, object::Object, views::View};
use crate::{
    rules::facts::{BarePod, Manifest, Namespace, Quota, Reservation, Service},
    world::store::State,
};

/// A watch that has silently died is noticed after about this many seconds.
const WATCH_SECONDS: u32 = 60;
const LIST_TIMEOUT: Duration = Duration::from_secs(15);
const LAST_RETRY: Duration = Duration::from_secs(2);
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(LAST_RETRY)
    .without_max_times();
const KINDS: usize = 6;

/// Rounds of listing: the one asked for, and the one that each kind has finished.
#[derive(Default)]
pub(super) struct Syncs {
    asked: watch::Sender<u64>,
    done: watch::Sender<[u64; KINDS]>,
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
        );
    }

    /// Lists everything afresh, so that the world is no older than this call.
    pub async fn sync(&self) {
        self.syncs.asked.send_modify(|round| *round += 1);
        let round = *self.syncs.asked.borrow();
        let mut done = self.syncs.done.subscribe();
        done.wait_for(|kinds| kinds.iter().all(|done| *done >= round)).await.ok();
    }

    pub async fn until_synced(&self) {
        self.syncs
            .done
            .subscribe()
            .wait_for(|kinds| kinds.iter().all(|round| *round > 0))
            .await
            .ok();
    }

    pub fn is_synced(&self) -> bool {
        self.syncs.done.borrow().iter().all(|round| *round > 0)
    }

    async fn watch_kind<V: View>(&self, kind: usize) {
        let mut asked = self.syncs.asked.subscribe();
        asked.wait_for(|round| *round > 0).await.ok();
        loop {
            let round = *asked.borrow_and_update();
            let listed = || self.syncs.done.send_modify(|kinds| kinds[kind] = round);
            tokio::select! {
                () = self.follow::<V>(listed) => {}
                _ = asked.changed() => {}
            }
        }
    }

    fn events<V: View>(&self) -> BoxStream<'static, watcher::Result<Event<Object>>> {
        let config = watcher::Config::default().page_size(V::PAGE_SIZE).timeout(WATCH_SECONDS);
        let Some(selector) = V::selector() else {
            return watcher::watcher(self.api::<V>(V::namespace(&self.scope)), config).boxed();
        };
        let api = Api::<PartialObjectMeta<Object>>::all_with(self.client.clone(), &V::resource());
        let whole = |event: Event<PartialObjectMeta<Object>>| match event {
            Event::Apply(partial) => Event::Apply(partial.metadata.into()),
            Event::Delete(partial) => Event::Delete(partial.metadata.into()),
            Event::InitApply(partial) => Event::InitApply(partial.metadata.into()),
            Event::Init => Event::Init,
            Event::InitDone => Event::InitDone,
        };
        watcher::watcher(api, config.labels(&selector)).map_ok(whole).boxed()
    }

    async fn follow<V: View>(&self, listed: impl Fn()) {
        let (kind, mut events) = (V::resource().kind, self.events::<V>());
        let (mut pauses, mut last_problem) = (RETRIES.build(), String::new());
        // The watcher has a timeout for its watches, and none for its lists.
        let mut patience = LIST_TIMEOUT;
        while let Ok(Some(event)) = tokio::time::timeout(patience, events.next()).await {
            match event {
                Ok(Event::Init) => patience = LIST_TIMEOUT,
                Ok(Event::InitDone) => patience = Duration::MAX,
                _ => {}
            }
            let problem = match event {
                Ok(event) => {
                    let done = matches!(event, Event::InitDone);
                    if !matches!(event, Event::Init) {
                        (pauses, last_problem) = (RETRIES.build(), String::new());
                    }
                    self.apply::<V>(&event);
                    if done {
                        listed();
                    }
                    continue;
                }
                Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
                    if Some(status.code) == V::EXCUSED =>
                {
                    listed();
                    match status.code {
                        404 => "its CRD is not installed yet".to_owned(),
                        _ => status.message,
                    }
                }
                Err(watcher::Error::WatchError(status)) if status.code == 410 => continue,
                Err(
                    watcher::Error::InitialListFailed(error)
                    | watcher::Error::WatchStartFailed(error)
                    | watcher::Error::WatchFailed(error),
                ) => {
                    self.watch_broke.notify_one();
                    Error::from(error).to_string()
                }
                Err(other) => other.to_string(),
            };
            if problem != last_problem {
                tracing::warn!(kind, problem, "cannot watch; trying again");
                last_problem = problem;
            }
            tokio::time::sleep(pauses.next().unwrap_or(LAST_RETRY)).await;
        }
    }

    pub(super) fn apply<V: View>(&self, event: &Event<Object>) {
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
            changes.into_iter().for_each(|change| V::index(world, change));
        });
    }
}

/// One object, each time that it changes: `None` while it does not exist.
pub fn changes_of<K>(api: Api<K>, name: &str) -> impl Stream<Item = Option<K>> + use<K>
where
    K: Resource + Clone + Debug + Send + serde::de::DeserializeOwned + 'static,
{
    watcher::watch_object(api, name).filter_map(async |change| {
        if change.is_err() {
            tokio::time::sleep(LAST_RETRY / 2).await;
        }
        change.ok()
    })
}
