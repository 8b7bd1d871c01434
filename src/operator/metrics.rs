//! Prometheus metrics. Every label's value comes from a fixed list, never from an object.

use std::time::Instant;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::{
    contract::{
        reason::Reason::{self, *},
        release::Cause,
        resource::{PORTS_PENDING, PROMISE_BROKEN, Phase, VARIABLES_MISSING},
    },
    model::report::Report,
    rules::audit::{Finding, pool},
    world::World,
};

type Label = [(&'static str, &'static str); 1];

const GRANTS: &[Reason] = &[Reserved, Allocated];
const REFUSALS: &[Reason] =
    &[PortInTheWay, InsufficientPorts, DuplicateBid, OwnerLimit, OpenBidLimit, Preempted];
const BREAKS: &[Reason] = &[PortLost, RepairTooLate];

/// A counter with a `reason` label, which ignores reasons that are not in its list.
struct ByReason(Vec<Reason>, Family<Label, Counter>);

impl ByReason {
    /// Each series starts at 0, or an alert on its increase would miss the first increment.
    fn new(registry: &mut Registry, name: &str, help: &str, reasons: &[Reason]) -> Self {
        let family = register(registry, name, help, Family::<Label, Counter>::default());
        reasons
            .iter()
            .for_each(|reason| drop(family.get_or_create(&[("reason", reason.as_str())])));
        Self(reasons.to_vec(), family)
    }

    fn count(&self, reason: Reason) {
        if self.0.contains(&reason) {
            self.1.get_or_create(&[("reason", reason.as_str())]).inc();
        }
    }
}

pub struct Metrics {
    registry: Registry,
    ports: Family<Label, Gauge>,
    reservations: Family<Label, Gauge>,
    conditions: Family<Label, Gauge>,
    findings: Family<Label, Gauge>,
    leader: Gauge,
    chain_lag: Gauge,
    pub chain_errors: Counter,
    grants: ByReason,
    others: [ByReason; 3],
    pub repairs: Counter,
    pub evictions: Counter,
    pub reconcile_errors: Counter,
    pub reconciles: Histogram,
    pub admission_fallbacks: Counter,
    admissions: Family<Label, Histogram, fn() -> Histogram>,
}

fn register<M: prometheus_client::registry::Metric + Clone>(
    to: &mut Registry,
    name: &str,
    help: &str,
    metric: M,
) -> M {
    to.register(name, help, metric.clone());
    metric
}

/// From 1 ms to 8 s.
fn latency() -> Histogram {
    Histogram::new(exponential_buckets(0.001, 2.0, 14))
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("akash_ports");
        let r = &mut registry;
        Self {
            ports: register(r, "pool", "Ports of the range, by state", Family::default()),
            reservations: register(r, "reservations", "Reservations, by phase", Family::default()),
            conditions: register(
                r,
                "conditions",
                "Allocated reservations with a warning condition",
                Family::default(),
            ),
            findings: register(r, "findings", "Lasting findings of the checker", Family::default()),
            leader: register(r, "leader", "1 if this replica leads", Gauge::default()),
            chain_lag: register(
                r,
                "chain_lag_seconds",
                "The age of the last block acted on",
                Gauge::default(),
            ),
            chain_errors: register(
                r,
                "chain_errors",
                "Failures to follow or ask the chain",
                Counter::default(),
            ),
            grants: ByReason::new(r, "grants", "Reservations that were given ports", GRANTS),
            others: [
                ByReason::new(r, "refusals", "Reservations that were made to wait", REFUSALS),
                ByReason::new(
                    r,
                    "releases",
                    "Reservations that were released",
                    &Cause::ALL.map(Cause::reason),
                ),
                ByReason::new(r, "broken_promises", "Reports that promised ports changed", BREAKS),
            ],
            repairs: register(
                r,
                "repairs",
                "Services whose ports were put right",
                Counter::default(),
            ),
            evictions: register(
                r,
                "evictions",
                "Pods evicted for want of their variables",
                Counter::default(),
            ),
            reconcile_errors: register(
                r,
                "reconcile_errors",
                "Reconciles that failed",
                Counter::default(),
            ),
            reconciles: register(
                r,
                "reconcile_duration_seconds",
                "Time to reconcile one lease",
                latency(),
            ),
            admission_fallbacks: register(
                r,
                "admission_fallbacks",
                "Admissions that no leader decided",
                Counter::default(),
            ),
            admissions: register(
                r,
                "admission_duration_seconds",
                "Time to answer an admission",
                Family::new_with_constructor(latency),
            ),
            registry,
        }
    }
}

impl Metrics {
    /// Counts the notices of a status that has been written. `before` is the reservation's previous
    /// phase.
    pub fn reported(&self, before: Phase, report: &Report) {
        for notice in &report.notices {
            self.others.iter().for_each(|counter| counter.count(notice.reason));
            if !before.promises() {
                self.grants.count(notice.reason);
            }
        }
    }

    /// A reason has a series only while it has findings.
    pub fn set_findings(&self, findings: &[Finding]) {
        for reason in Reason::ALL {
            let label = [("reason", reason.as_str())];
            let count = findings.iter().filter(|found| found.reason == *reason).count();
            if count == 0 {
                self.findings.remove(&label);
            } else {
                self.findings.get_or_create(&label).set(count.try_into().unwrap_or(i64::MAX));
            }
        }
    }

    pub fn admitted(&self, kind: &'static str, began: Instant) {
        self.admissions.get_or_create(&[("kind", kind)]).observe(began.elapsed().as_secs_f64());
    }

    /// The gauges are worked out now, so they cannot drift from the world.
    pub fn encode(&self, world: &World, leader: bool, chain_lag: i64) -> String {
        let set = |family: &Family<Label, Gauge>, label, value, count: usize| {
            family.get_or_create(&[(label, value)]).set(count.try_into().unwrap_or(i64::MAX));
        };
        for (state, count) in pool::counts(&pool::pool(world)) {
            set(&self.ports, "state", state.as_str(), count);
        }
        for phase in Phase::ALL {
            set(&self.reservations, "phase", phase.as_str(), world.in_phase(phase).count());
        }
        for kind in [PROMISE_BROKEN, VARIABLES_MISSING, PORTS_PENDING] {
            let marked =
                world.in_phase(Phase::Allocated).filter(|r| r.status.condition(kind).is_some());
            set(&self.conditions, "type", kind, marked.count());
        }
        self.chain_lag.set(chain_lag);
        self.leader.set(leader.into());
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).ok();
        text
    }
}
