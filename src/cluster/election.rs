//! Leader election, on a Lease.
//!
//! Leadership has an expiry on this process's own clock, checked at the moment of
//! acting. It expires before any other replica may take the Lease, whatever their clocks say.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    pin::pin,
    time::{Duration, Instant},
};

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::{api::coordination::v1::Lease, apimachinery::pkg::apis::meta::v1::MicroTime};
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use super::{Error, MANAGER, Scope, call_within, watch::changes_of, write::post_params};
use crate::{
    contract::{marks::BULLETIN, reason::Reason},
    model::progress::Progress,
};

/// How long others leave an unchanged Lease alone.
pub const DURATION: Duration = Duration::from_secs(10);
/// How long after it began a successful renewal the leader may act.
const VALIDITY: Duration = Duration::from_secs(8);
const RENEWAL: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(250);

/// What the leader says of itself on its Lease, to followers and to `akash-ports`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Bulletin {
    pub scope: Scope,
    /// Where it takes forwarded admissions. `None` if it runs without webhooks.
    pub webhook: Option<SocketAddr>,
    /// `None` if it does not follow the chain.
    pub chain: Option<Progress>,
    /// False for a leader of 0.2.0, which keeps promised ports in holds.
    pub fills_ports: bool,
    /// What it cannot mend by itself, for `akash-ports check`: by part, a reason and a message.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub problems: BTreeMap<String, (String, String)>,
}

impl Bulletin {
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(BULLETIN)?).ok()
    }
}

pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

#[derive(Default)]
pub struct Leadership {
    /// The number of our term, and when it ends unless it is renewed.
    term: watch::Sender<Option<(u64, Instant)>>,
    /// Another replica that holds the Lease.
    other: watch::Sender<Option<(String, Bulletin)>>,
    /// When the Lease had last been renewed, by anyone, as our term began.
    attended: Mutex<Timestamp>,
    /// What we say when we lead.
    pub own: Mutex<Bulletin>,
    /// Rings when the Lease has an earlier version than it had, as after a restore of etcd.
    pub rewound: Notify,
}

impl Leadership {
    pub fn term(&self) -> Option<u64> {
        self.term.borrow().filter(|(_, until)| Instant::now() < *until).map(|(term, _)| term)
    }

    /// Its identity, and what it says of itself.
    pub fn other_leader(&self) -> Option<(String, Bulletin)> {
        self.other.borrow().clone()
    }

    pub async fn until_replaced(&self, identity: &str) {
        let is_replaced = |other: &Option<(String, Bulletin)>| {
            other.as_ref().is_none_or(|(now, _)| now != identity)
        };
        self.other.subscribe().wait_for(is_replaced).await.ok();
    }

    /// `None` says that the part is well again.
    pub fn report(&self, part: &str, problem: Option<(Reason, String)>) {
        let problems = &mut self.own.lock().problems;
        problems.remove(part);
        problems
            .extend(problem.map(|(reason, text)| (part.to_owned(), (reason.to_string(), text))));
    }

    pub fn last_attended(&self) -> Timestamp {
        *self.attended.lock()
    }

    /// The leader's progress along the chain, whoever leads.
    pub fn chain(&self) -> Option<Progress> {
        self.own.lock().chain.clone()
    }

    pub fn edit_chain<T>(&self, edit: impl FnOnce(&mut Progress) -> T) -> Option<T> {
        self.own.lock().chain.as_mut().map(edit)
    }

    pub async fn until_held(&self) -> u64 {
        let mut changes = self.term.subscribe();
        loop {
            if let Some(term) = self.term() {
                return term;
            }
            changes.changed().await.ok();
        }
    }

    pub async fn until_lost(&self, term: u64) {
        let mut changes = self.term.subscribe();
        while self.term() == Some(term) {
            let until = changes.borrow_and_update().map_or_else(Instant::now, |(_, until)| until);
            tokio::time::timeout_at(until.into(), changes.changed()).await.ok();
        }
    }
}

pub struct Elector<'a> {
    api: Api<Lease>,
    leadership: &'a Leadership,
    /// The host and a socket that this process listens on. No two live processes share it.
    place: String,
    identity: String,
    terms: u64,
    /// The Lease as last seen, and since when.
    seen: Option<Lease>,
    since: Instant,
}

impl<'a> Elector<'a> {
    pub fn new(api: Api<Lease>, leadership: &'a Leadership, place: String) -> Self {
        let identity = format!("{place}_{:x}", Timestamp::now().as_nanosecond());
        Self { api, leadership, place, identity, terms: 0, seen: None, since: Instant::now() }
    }

    /// Takes the Lease if it is free, or if its holder was in our place and so must be dead.
    pub async fn first_round(&mut self) -> Result<(), Error> {
        self.read().await?;
        let place_of = |holder: &str| holder.rsplit_once('_').map(|(place, _)| place.to_owned());
        if self.holder().is_some_and(|holder| place_of(holder).as_ref() != Some(&self.place)) {
            return Ok(());
        }
        self.write().await
    }

    /// Runs for ever. Unless it `stands`, it only keeps track of who leads.
    pub async fn run(&mut self, stands: bool) {
        let mut changes =
            pin!(changes_of(self.api.clone(), MANAGER).filter_map(std::future::ready));
        let mut not_before = Instant::now();
        loop {
            let wait = match self.holder() {
                None => Duration::ZERO,
                Some(holder) if holder != self.identity => DURATION,
                // Our own write, whose reply we may have missed, counts for nothing until renewed.
                Some(_) if self.leadership.term().is_none() => Duration::ZERO,
                Some(_) => RENEWAL,
            };
            let due = not_before.max(self.since + wait);
            tokio::select! {
                // A deleted Lease may still have a leader, who will make it again.
                Some(lease) = changes.next() => if version(&lease) > self.seen.as_ref().map_or(0, version) {
                    self.observe(Some(lease));
                },
                () = tokio::time::sleep_until(due.into()), if stands => {
                    if let Err(error) = self.write().await {
                        tracing::debug!(%error, "cannot write the Lease");
                    }
                    not_before = Instant::now() + RETRY;
                }
                () = tokio::time::sleep(RENEWAL), if !stands => {}
            }
        }
    }

    /// Frees the Lease, so that another replica need not wait for it to expire.
    pub async fn resign(&mut self) -> Result<(), Error> {
        self.leadership.term.send_replace(None);
        self.read().await?;
        let Some(mut lease) = self.seen.clone().filter(|_| self.is_holder()) else { return Ok(()) };
        lease.spec.get_or_insert_default().holder_identity = None;
        self.post_bulletin(&mut lease);
        let lease = call_within(RENEWAL, self.api.replace(MANAGER, &post_params(), &lease)).await?;
        self.observe(Some(lease));
        Ok(())
    }

    fn holder(&self) -> Option<&str> {
        holder(self.seen.as_ref()?)
    }

    fn is_holder(&self) -> bool {
        self.holder() == Some(&self.identity)
    }

    fn observe(&mut self, lease: Option<Lease>) {
        if lease != self.seen {
            (self.seen, self.since) = (lease, Instant::now());
        }
        let is_other = self.holder().is_some() && !self.is_holder();
        let other = self.seen.as_ref().filter(|_| is_other);
        self.leadership.other.send_replace(
            other.and_then(|lease| Some((holder(lease)?.to_owned(), Bulletin::of(lease)?))),
        );
        if !self.is_holder() {
            self.leadership.term.send_replace(None);
            let theirs =
                self.seen.as_ref().and_then(Bulletin::of).and_then(|bulletin| bulletin.chain);
            self.leadership.edit_chain(|ours| {
                if let Some(theirs) = theirs.filter(|theirs| theirs.provider == ours.provider) {
                    *ours = theirs;
                }
            });
        }
    }

    async fn read(&mut self) -> Result<(), Error> {
        let lease = call_within(RENEWAL, self.api.get_opt(MANAGER)).await?;
        if lease
            .as_ref()
            .zip(self.seen.as_ref())
            .is_some_and(|(now, was)| version(now) < version(was))
        {
            self.leadership.rewound.notify_one();
        }
        self.observe(lease);
        Ok(())
    }

    fn post_bulletin(&self, lease: &mut Lease) {
        let bulletin = serde_json::json!(*self.leadership.own.lock());
        lease.annotations_mut().insert(BULLETIN.into(), bulletin.to_string());
    }

    /// Takes or renews the Lease. To lose it to another replica is no error.
    async fn write(&mut self) -> Result<(), Error> {
        let (began, now, renewal) = (Instant::now(), MicroTime(Timestamp::now()), self.is_holder());
        let mut lease = self.seen.clone().unwrap_or_default();
        lease.metadata.name = Some(MANAGER.into());
        self.post_bulletin(&mut lease);
        let spec = lease.spec.get_or_insert_default();
        if !renewal {
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions =
                Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.holder_identity = Some(self.identity.clone());
        spec.lease_duration_seconds = DURATION.as_secs().try_into().ok();
        let renewed = spec.renew_time.replace(now).map(|time| time.0);
        if self.leadership.term().is_none() {
            *self.leadership.attended.lock() = renewed.unwrap_or_default();
        }

        let written = match self.seen {
            Some(_) => {
                call_within(RENEWAL, self.api.replace(MANAGER, &post_params(), &lease)).await
            }
            None => call_within(RENEWAL, self.api.create(&post_params(), &lease)).await,
        };
        match written {
            Ok(lease) => {
                self.observe(Some(lease));
                // After any lapse, what this process remembers may be out of date.
                self.terms += u64::from(self.leadership.term().is_none());
                self.leadership.term.send_replace(Some((self.terms, began + VALIDITY)));
                Ok(())
            }
            Err(error) if self.seen.is_some() && error.code() == Some(404) => self.read().await,
            Err(error) if error.code() == Some(409) => self.read().await,
            Err(error) => Err(error),
        }
    }
}

fn version(lease: &Lease) -> u64 {
    lease.resource_version().and_then(|text| text.parse().ok()).unwrap_or(0)
}
