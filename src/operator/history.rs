//! The leader's task of writing down which lease had which ports.
//!
//! A usage record is made when a Service gives ports up. If a crash loses the record, or no leader
//! was running, the record is rebuilt from the lease's Released reservation, which stays for an
//! hour.

use std::{collections::HashSet, time::Duration};

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use crate::{
    cluster::{Cluster, error::Error, history},
    contract::{reason::Reason, resource::Phase},
    model::{
        history::{Keeping, Page, RELEASE, UsageRecord},
        time::later,
    },
};

/// Records are gathered for this long, so that a slow disk gets few writes.
const PAUSE: Duration = Duration::from_secs(2);
const PRUNING: Duration = Duration::from_hours(1);
/// This many of the newest pages are enough to hold the records of all retained Released
/// reservations.
const RECENT_PAGES: usize = 10;
/// While the history cannot be written, the oldest records beyond this number are dropped.
const MOST_UNWRITTEN: usize = 5000;

struct Scribe<'a> {
    cluster: &'a Cluster,
    keeping: Keeping,
    /// The last page. `None` if it has to be read from the cluster.
    last: Option<Page>,
    /// The versions of the Released reservations that have been looked at.
    recalled: HashSet<u64>,
    /// The latest records, whose reservations may have yet to be released.
    recent: Vec<UsageRecord>,
    unwritten: Vec<UsageRecord>,
    prune_at: Instant,
}

impl Drop for Scribe<'_> {
    fn drop(&mut self) {
        self.cluster.edit(|world| world.ended = None);
    }
}

/// Runs until it is dropped.
pub async fn keep(cluster: &Cluster, keeping: Keeping) {
    cluster.edit(|world| world.ended = (!keeping.time.is_zero()).then(Vec::new));
    let (last, recalled, recent, unwritten) = Default::default();
    let mut scribe =
        Scribe { cluster, keeping, last, recalled, recent, unwritten, prune_at: Instant::now() };
    let mut was_well = true;
    loop {
        let problem =
            scribe.round().await.err().map(|error| format!("the history cannot be kept: {error}"));
        if let Some(problem) = problem.as_ref().filter(|_| was_well) {
            tracing::warn!("{problem}");
        }
        was_well = problem.is_none();
        cluster.leadership.report("history", problem.map(|text| (Reason::OwnObjectBroken, text)));
        sleep(PAUSE).await;
    }
}

impl Scribe<'_> {
    async fn round(&mut self) -> Result<(), Error> {
        self.gather();
        let mut last = match self.last.take() {
            Some(last) => last,
            None => self.read().await?,
        };
        while !self.unwritten.is_empty() {
            let (mut page, count) = last.with(&self.unwritten, Timestamp::now());
            if page.version.is_none() {
                self.prune_at = Instant::now();
            }
            history::write_page(self.cluster, &mut page).await?;
            self.unwritten.drain(..count);
            last = page;
        }
        self.last = Some(last);
        if self.prune_at <= Instant::now() {
            for number in
                self.keeping.surplus(&history::pages(self.cluster).await?, Timestamp::now())
            {
                history::delete_page(self.cluster, number).await?;
                self.last.take_if(|last| last.number == number);
            }
            self.prune_at = Instant::now() + PRUNING;
        }
        Ok(())
    }

    fn gather(&mut self) {
        self.cluster.edit(|world| {
            let Some(ended) = world.ended.as_mut().map(std::mem::take) else { return };
            self.recent
                .retain(|one| one.until.is_some_and(|until| world.now < later(until, RELEASE)));
            self.recent.extend(ended.iter().cloned());
            self.unwritten.extend(ended);
            let closed = || world.in_phase(Phase::Released);
            let new = closed().filter(|found| !self.recalled.contains(&found.version));
            for mut record in new.filter_map(|found| UsageRecord::recalled(found)) {
                self.recent.iter().for_each(|seen| record.defer_to(seen));
                self.unwritten.extend((!record.is_empty()).then_some(record));
            }
            self.recalled = closed().map(|found| found.version).collect();
        });
        self.unwritten.drain(..self.unwritten.len().saturating_sub(MOST_UNWRITTEN));
    }

    /// Returns the last page, and drops the unwritten records that the recent pages already cover.
    async fn read(&mut self) -> Result<Page, Error> {
        let pages = history::pages(self.cluster).await?;
        let mut last = Page::default();
        for (number, _) in pages.iter().skip(pages.len().saturating_sub(RECENT_PAGES)) {
            last = history::page(self.cluster, *number).await?;
            for old in last.records() {
                self.unwritten.retain_mut(|new| {
                    new.defer_to(&old);
                    *new != old && !new.is_empty()
                });
            }
        }
        Ok(last)
    }
}
