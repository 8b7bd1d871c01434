//! Gathers the evidence on a failed write or a broken promise, and counts the judge's verdict.

use super::{
    judge::{Evidence, Excuse, went_unanswered},
    *,
};

const FAILED_BY_OUTAGE: &str = "deploys failed by the apiserver's restart";

impl Soak {
    /// Says whether a step wrote its Services in `namespace`, and judges it if not. `promised` has
    /// the ports of its lease.
    pub(super) async fn attempt<T>(
        &self,
        namespace: &str,
        promised: &[u16],
        step: impl Future<Output = Result<T, Failure>>,
    ) -> bool {
        let outages = self.outages.get();
        let began = wall_clock();
        let Err(error) = step.await else { return true };
        let detail = format!("in {namespace}: {error:?}");

        let met_outage = outages % 2 == 1 || outages != self.outages.get();
        let says = |text| error.message.contains(text);
        let is_about_ports =
            ["already allocated", "range is full", "nodePort"].into_iter().any(says);
        if met_outage && !is_about_ports && error.code != 409 {
            self.blame(FAILED_BY_OUTAGE, detail);
            return false;
        }
        let is_the_write = |write: &&ServiceWrite| {
            write.namespace == namespace
                && !write.is_operators
                && write.span.began >= began
                && write.message == error.message
        };
        let excuse = self.find_excuse(|evidence| {
            let failed = evidence.writes.iter().find(is_the_write)?;
            let excuse = evidence.excuse_failure(failed, promised, began)?;
            Some(Excuse { proof: format!("{failed} failed, as {}", excuse.proof), ..excuse })
        });
        match excuse.await {
            Some(excuse) => self.blame(excuse.count, format!("{detail}: {}", excuse.proof)),
            None => {
                self.blame(FAILED, detail);
                let refused = Vec::from_iter(refused_port(&error.message));
                self.print_evidence(Some(namespace), &[promised, &refused].concat());
            }
        }
        false
    }

    /// Judges a report that the lease has lost `port`, and has `instead` in its place.
    /// `given_back` has all the bid's ports if the report leaves it with none, and is otherwise empty.
    pub(super) async fn judge_broken_promise(
        &self,
        bid: &Bid,
        port: u16,
        instead: Option<u16>,
        given_back: &[u16],
        promise: Span,
    ) {
        let namespace = bid.namespace();
        let detail = format!("lease {} in {namespace} lost port {port}", bid.dseq);
        let excuse = self.find_excuse(|evidence| {
            let own = evidence.excuse_broken_promise(&namespace, port, instead, promise);
            own.or_else(|| evidence.excuse_giving_back(&namespace, given_back, promise))
        });
        match excuse.await {
            Some(excuse) => self.blame(excuse.count, format!("{detail}: {}", excuse.proof)),
            None => {
                self.blame(BROKEN, format!("{detail}: {}", self.report(bid).await));
                self.print_log_of(bid);
                self.print_evidence(Some(&namespace), &[port]);
            }
        }
    }

    /// Asks until the evidence is complete: a rival write is logged only when it ends, and a port
    /// proves leaked only when it has outlasted any write.
    async fn find_excuse(&self, judge: impl Fn(&Evidence) -> Option<Excuse>) -> Option<Excuse> {
        let deadline = Instant::now() + self.mode.longest_write() + Duration::from_secs(2);
        let probe = || async {
            let mut audit = self.audit.borrow_mut();
            let excuse = judge(&Evidence {
                writes: audit.writes(),
                leader_faults: &self.leader_faults.borrow(),
                leaks: &self.leaks(),
                is_tight: self.mode.is_tight(),
            });
            (excuse.is_some() || Instant::now() > deadline).then_some(excuse)
        };
        self.within(probe).await.flatten()
    }

    /// The writes since `since` that no replica answered.
    pub(super) fn unanswered(&self, since: Duration) -> Vec<ServiceWrite> {
        let mut audit = self.audit.borrow_mut();
        let writes = audit.writes().iter().filter(|write| write.span.began >= since);
        writes.filter(|write| went_unanswered(write)).cloned().collect()
    }

    /// Prints the last writes in `namespace` or with one of `ports`, and how the replicas' logs end.
    pub(super) fn print_evidence(&self, namespace: Option<&str>, ports: &[u16]) {
        let matters = |write: &&ServiceWrite| {
            let is_in_lease = namespace == Some(&write.namespace) && write.namespace != "default";
            is_in_lease || write.asked.iter().chain(&write.stored).any(|port| ports.contains(port))
        };
        let mut audit = self.audit.borrow_mut();
        let writes = Vec::from_iter(audit.writes().iter().filter(matters));
        for write in &writes[writes.len().saturating_sub(60)..] {
            eprintln!("  {write}");
        }
        for replica in &self.replicas {
            eprintln!("{}", replica.borrow().as_ref().unwrap().process.log_tail());
        }
    }
}
