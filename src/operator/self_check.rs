//! The leader runs the checks of `akash-ports check` on itself, so that each finding can raise an alert.

use std::time::Duration;

use super::Operator;
use crate::{
    cluster::audit::{Look, look_once},
    contract::reason::Reason,
    rules::audit::Finding,
};

/// Runs for ever. A finding counts once two checks in a row have shown it.
pub async fn run(operator: &Operator, pause: Duration) {
    let mut earlier = Vec::new();
    loop {
        tokio::time::sleep(pause).await;
        let mut look = match operator.cluster.leadership.term() {
            Some(_) => look_once(&operator.cluster).await.unwrap_or_else(|error| {
                let message = format!("the operator cannot check itself: {error}");
                let findings = vec![Finding::new(Reason::CannotWatch, message)];
                Look { findings, ..Look::default() }
            }),
            None => Look::default(),
        };
        let latest = look.findings.clone();
        look.keep_lasting(&std::mem::replace(&mut earlier, latest));
        operator.metrics.set_findings(&look.findings);
    }
}
