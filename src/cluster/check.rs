//! Runs the consistency checker on a live cluster.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::{Cluster, Error};
use crate::{
    reason::Reason,
    rules::audit::{Finding, audit},
};

const PAUSE: Duration = Duration::from_millis(250);

impl Cluster {
    /// Lists are not taken at one instant, and the operator may be at work. So a finding counts
    /// only if every look for `patience` shows it.
    pub async fn check(&self, patience: Duration) -> Result<Vec<Finding>, Error> {
        let deadline = Instant::now() + patience;
        let mut findings = self.look().await?;
        while !findings.is_empty() && Instant::now() < deadline {
            tokio::time::sleep(PAUSE).await;
            let again = self.look().await?;
            findings.retain(|finding| again.contains(finding));
        }
        Ok(findings)
    }

    async fn look(&self) -> Result<Vec<Finding>, Error> {
        self.snapshot().await?;
        let world = self.world();
        let mut findings = audit(world.leases(), Timestamp::now());
        let unreadable =
            |object| Finding::new(Reason::UnreadableObject, format!("{object} cannot be read"));
        findings.extend(world.unreadable().into_iter().map(unreadable));
        Ok(findings)
    }
}
