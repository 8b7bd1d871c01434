//! Timing, and the table of results.

use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

/// The one unit of which more is better.
pub const RATE: &str = "/s";

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    Unset,
}

#[derive(Clone)]
pub struct Figure {
    pub name: String,
    pub unit: &'static str,
    pub value: f64,
    /// With one, the target is for the ratio.
    pub baseline: Option<f64>,
    pub target: Target,
}

impl Figure {
    pub fn new(
        name: impl Into<String>,
        unit: &'static str,
        value: f64,
        baseline: Option<f64>,
        target: Target,
    ) -> Self {
        Self { name: name.into(), unit, value, baseline, target }
    }

    pub fn without_target(self) -> Self {
        Self { target: Target::Unset, ..self }
    }

    fn result(&self) -> f64 {
        self.value / self.baseline.unwrap_or(1.0)
    }

    /// How much worse its ratio is than `other`'s.
    pub fn against(&self, other: &Self, target: Target) -> Self {
        let cost = |figure: &Self| {
            if figure.unit == RATE { 1.0 / figure.result() } else { figure.result() }
        };
        Self::new(&self.name, "×", cost(self), Some(cost(other)), target)
    }
}

pub struct Report {
    missed: usize,
}

impl Report {
    pub fn start() -> Self {
        println!(
            "| Figure | When | Measured | Baseline | Ratio | Target |\n| --- | --- | --- | --- | --- | --- |"
        );
        Self { missed: 0 }
    }

    pub fn add(&mut self, when: &str, figure: &Figure) {
        let (met, target) = match figure.target {
            Target::AtMost(limit) => (figure.result() <= limit, format!("≤ {limit}")),
            Target::AtLeast(limit) => (figure.result() >= limit, format!("≥ {limit}")),
            Target::Unset => (true, String::new()),
        };
        self.missed += usize::from(!met);
        let show = |value: f64| {
            format!(
                "{value:.*} {}",
                if value < 100.0 && value.fract() != 0.0 { 2 } else { 0 },
                figure.unit
            )
        };
        let (baseline, ratio) = figure
            .baseline
            .map(|baseline| (show(baseline), format!("{:.2}", figure.result())))
            .unwrap_or_default();
        let verdict = if met { "" } else { " **missed**" };
        println!(
            "| {} | {when} | {} | {baseline} | {ratio} | {target}{verdict} |",
            figure.name,
            show(figure.value)
        );
    }

    pub fn finish(self) -> ExitCode {
        println!("\n{} targets missed", self.missed);
        if self.missed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

/// Times in milliseconds.
#[derive(Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub async fn time<T>(&mut self, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let result = work.await;
        self.0.push(began.elapsed().as_secs_f64() * 1000.0);
        result
    }

    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() - 1) * percent / 100]
    }

    pub fn median_against(&self, baseline: &Self, name: impl Into<String>, limit: f64) -> Figure {
        Figure::new(
            name,
            "ms",
            self.percentile(50),
            Some(baseline.percentile(50)),
            Target::AtMost(limit),
        )
    }
}

/// Waits until the machine is nearly idle, so that no measurement pays for the one before.
pub async fn until_quiet() {
    let busy_ticks = || -> u64 {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        stat.split_whitespace().skip(1).take(3).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(30) {
        let before = busy_ticks();
        tokio::time::sleep(Duration::from_millis(200)).await;
        if busy_ticks() - before <= 6 {
            return;
        }
    }
    eprintln!("warning: the machine is busy with something else");
}
