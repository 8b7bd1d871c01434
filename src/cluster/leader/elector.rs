//! Takes, renews and frees the Lease.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::{api::coordination::v1::Lease, apimachinery::pkg::apis::meta::v1::MicroTime};
use kube::{Api, ResourceExt};

use super::{
    Leadership,
    bulletin::{Bulletin, holder},
};
use crate::{
    cluster::{
        MANAGER,
        error::{Error, call_within},
        watch::changes_of,
        write::post_params,
    },
    contract::marks::BULLETIN,
};

/// How long others leave an unchanged Lease alone.
pub const DURATION: Duration = Duration::from_secs(10);

/// How long after it began a successful renewal the leader may act.
const VALIDITY: Duration = Duration::from_secs(8);

const RENEWAL: Duration = Duration::from_secs(2);

const RETRY: Duration = Duration::from_millis(250);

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
