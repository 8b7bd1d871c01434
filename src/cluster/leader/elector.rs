//! Takes, renews and frees the Lease, and keeps this replica's lane claimed on it.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::{api::coordination::v1::Lease, apimachinery::pkg::apis::meta::v1::MicroTime};
use kube::{Api, ResourceExt};

use super::{
    Leadership, lanes,
    status::{LeaderStatus, holder},
};
use crate::{
    cluster::{
        MANAGER,
        error::{Error, call_within},
        watch::changes_of,
        write::post_params,
    },
    contract::metadata::LEADER_STATUS,
};

/// The Lease's duration: other replicas take over once it has been unchanged for this long.
pub const DURATION: Duration = Duration::from_secs(10);

/// How long after it began a successful renewal the leader may act.
const VALIDITY: Duration = Duration::from_secs(8);

const RENEWAL: Duration = Duration::from_secs(2);

const RETRY: Duration = Duration::from_millis(250);

/// A leader whose work has made no progress for this long gives up its Lease. A new leader has
/// twice as long, to list the cluster. The limit doubles with each stuck term in a row, in case the
/// cluster is just that slow.
const STUCK: Duration = Duration::from_secs(15);
const MOST_DOUBLINGS: u32 = 5;

pub struct Elector<'a> {
    api: Api<Lease>,
    leadership: &'a Leadership,
    /// The host and a socket that this process listens on. No two live processes share it.
    place: String,
    identity: String,
    terms: u64,
    /// The Lease as last seen, and when this process first saw its spec. A follower's claim of a
    /// lane leaves the spec alone, and so does not put off the Lease's expiry.
    seen: Option<Lease>,
    since: Instant,
    term_began: Instant,
    /// How many terms in a row were given up for want of progress.
    stuck_terms: u32,
}

impl<'a> Elector<'a> {
    pub fn new(api: Api<Lease>, leadership: &'a Leadership, place: String) -> Self {
        let identity = format!("{place}_{:x}", Timestamp::now().as_nanosecond());
        let now = Instant::now();
        Self {
            api,
            leadership,
            place,
            identity,
            terms: 0,
            seen: None,
            since: now,
            term_began: now,
            stuck_terms: 0,
        }
    }

    /// Takes the Lease if it is free, or if its holder had our host and socket and so must be dead.
    /// Claims a lane in either case.
    pub async fn first_round(&mut self) -> Result<(), Error> {
        self.read().await?;
        let place_of = |holder: &str| holder.rsplit_once('_').map(|(place, _)| place.to_owned());
        if self.holder().is_some_and(|holder| place_of(holder).as_ref() != Some(&self.place)) {
            // A failed claim is no reason not to start, because `run` tries again.
            self.claim_lane().await;
            return Ok(());
        }
        self.write().await
    }

    /// Runs for ever. If `stands` is false, this replica is no candidate, and only keeps track of
    /// who leads.
    pub async fn run(&mut self, stands: bool) {
        let mut changes =
            pin!(changes_of(self.api.clone(), MANAGER).filter_map(std::future::ready));
        let mut not_before = Instant::now();
        let mut next_claim = Instant::now();
        loop {
            let wait = match self.holder() {
                None => Duration::ZERO,
                Some(holder) if holder != self.identity => DURATION,
                // The Lease names us, but the term has lapsed or the reply to our write was lost.
                // We may act only after a renewal, so renew at once.
                Some(_) if self.leadership.term().is_none() => Duration::ZERO,
                Some(_) => RENEWAL,
            };
            let due = not_before.max(self.since + wait);
            tokio::select! {
                // Deletions are ignored, because the holder may still be leading and will create
                // the Lease again.
                Some(lease) = changes.next() => if version(&lease) > self.seen.as_ref().map_or(0, version) {
                    self.observe(Some(lease));
                },
                () = tokio::time::sleep_until(due.into()), if stands => {
                    not_before = self.renew_or_give_up().await;
                }
                () = tokio::time::sleep_until(next_claim.into()), if stands && self.lacks_lane() => {
                    next_claim = self.claim_lane().await;
                }
                () = tokio::time::sleep(RENEWAL), if !stands => {}
            }
        }
    }

    /// Says when the Lease may next be written.
    async fn renew_or_give_up(&mut self) -> Instant {
        let is_stuck = self.is_stuck();
        let written = if is_stuck {
            tracing::warn!("the leader's work makes no progress, so it gives up its Lease");
            self.stuck_terms += 1;
            self.resign().await
        } else {
            self.write().await
        };
        if let Err(error) = written {
            tracing::debug!(%error, "cannot write the Lease");
        }
        // After giving up the Lease, wait longer, so that another replica can take it first.
        Instant::now() + if is_stuck { RENEWAL } else { RETRY }
    }

    /// The leader needs no write of its own for a lane, because each renewal includes the claim.
    fn lacks_lane(&self) -> bool {
        let is_unclaimed = |lease| lanes::lane_of(lease, &self.identity).is_none();
        !self.is_holder() && self.seen.as_ref().is_some_and(is_unclaimed)
    }

    /// Says when a lane may next be claimed. The pause after a success is long, because with more
    /// replicas than lanes each claim leads to another.
    async fn claim_lane(&mut self) -> Instant {
        let mut lease = self.seen.clone().unwrap_or_default();
        lanes::claim(&mut lease, &self.identity);
        match call_within(RENEWAL, self.api.replace(MANAGER, &post_params(), &lease)).await {
            Ok(lease) => {
                self.observe(Some(lease));
                Instant::now() + DURATION
            }
            Err(error) => {
                tracing::debug!(%error, "cannot claim a lane on the Lease");
                if error.code() == Some(409) {
                    self.read().await.ok();
                }
                Instant::now() + RETRY
            }
        }
    }

    fn is_stuck(&mut self) -> bool {
        let limit = STUCK * 2_u32.pow(self.stuck_terms.min(MOST_DOUBLINGS));
        let progress = self.leadership.last_progress.lock().filter(|last| *last > self.term_began);
        if progress.is_some_and(|last| last > self.term_began + 2 * limit) {
            self.stuck_terms = 0;
        }
        let due = progress.unwrap_or(self.term_began + limit) + limit;
        self.leadership.term().is_some() && due < Instant::now()
    }

    /// Frees the Lease, so that another replica need not wait for it to expire.
    pub async fn resign(&mut self) -> Result<(), Error> {
        self.leadership.term.send_replace(None);
        match self.free_lease().await {
            // A replica that is starting may have claimed its lane between our read and our write.
            Err(error) if error.code() == Some(409) => self.free_lease().await,
            freed => freed,
        }
    }

    async fn free_lease(&mut self) -> Result<(), Error> {
        self.read().await?;
        let Some(mut lease) = self.seen.clone().filter(|_| self.is_holder()) else { return Ok(()) };
        lease.spec.get_or_insert_default().holder_identity = None;
        self.post_status(&mut lease);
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
        let spec_of = |lease: &Option<Lease>| lease.as_ref().map(|lease| lease.spec.clone());
        if spec_of(&lease) != spec_of(&self.seen) {
            self.since = Instant::now();
        }
        self.seen = lease;
        let lane = self.seen.as_ref().and_then(|lease| lanes::lane_of(lease, &self.identity));
        if let Some(lane) = lane {
            *self.leadership.lane.lock() = lane;
        }
        let is_other = self.holder().is_some() && !self.is_holder();
        let other = self.seen.as_ref().filter(|_| is_other);
        self.leadership.other.send_replace(
            other.and_then(|lease| Some((holder(lease)?.to_owned(), LeaderStatus::of(lease)?))),
        );
        if !self.is_holder() {
            self.leadership.term.send_replace(None);
            let theirs = self
                .seen
                .as_ref()
                .and_then(LeaderStatus::of)
                .and_then(|leader_status| leader_status.chain);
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

    fn post_status(&self, lease: &mut Lease) {
        let leader_status = serde_json::json!(*self.leadership.own.lock());
        lease.annotations_mut().insert(LEADER_STATUS.into(), leader_status.to_string());
    }

    /// Takes or renews the Lease. Losing the race to another replica is not an error.
    async fn write(&mut self) -> Result<(), Error> {
        let began = Instant::now();
        let now = MicroTime(Timestamp::now());
        let renewal = self.is_holder();
        let mut lease = self.seen.clone().unwrap_or_default();
        lease.metadata.name = Some(MANAGER.into());
        self.post_status(&mut lease);
        lanes::claim(&mut lease, &self.identity);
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
                // Any lapse starts a new term, because another replica may have led meanwhile and
                // what this process remembers may be out of date.
                if self.leadership.term().is_none() {
                    self.terms += 1;
                    self.term_began = began;
                }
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
