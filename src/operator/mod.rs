//! `akash-port-operator`: its command line, and the parts that its tasks share.
//!
//! [`run`] starts the tasks. The [`controller`], [`chain_sync`] and [`history`] run only on the
//! leader, except that any replica's API may make a reservation from the chain. The [`webhook`],
//! the tenants' [`api`] and the [`admin`] port are served by every replica.

mod admin;
mod api;
mod chain_sync;
mod controller;
mod flags;
mod history;
mod metrics;
mod run;
mod self_check;
mod server;
mod webhook;

use std::{process::ExitCode, sync::Arc};

use clap::Parser;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::{
    controller::Controller,
    flags::Flags,
    metrics::Metrics,
    webhook::{certs::tls::Tls, forward::Link},
};
use crate::{cluster::Cluster, contract::resource, process};

/// Reserves an Akash lease's NodePorts when the provider bids, and keeps the promise.
#[derive(Parser)]
#[command(name = "akash-port-operator", version)]
enum Command {
    /// Run the operator. It finds its cluster as kubectl does
    Run(Box<Flags>),
    /// Print the PortReservation CRD
    Crd,
}

pub fn main() -> ExitCode {
    process::exit(match Command::parse() {
        Command::Crd => {
            resource::crd_yaml().map_err(Into::into).and_then(|crd| process::print(&crd))
        }
        Command::Run(flags) => {
            process::start_logging(flags.log_format);
            process::block_on(run::run(*flags))
        }
    })
}

pub struct Operator {
    pub cluster: Arc<Cluster>,
    pub controller: Arc<Controller>,
    pub metrics: Arc<Metrics>,
    /// Whether the webhook fills in the NodePorts of Services that belong to no lease.
    pub fills_others: bool,
    pub tls: Arc<Tls>,
    pub link: Link,
    /// Has a permit for each byte that large admission reviews may take at once.
    pub large_reviews: Semaphore,
    /// These four tokens are the stages of the process's life. Each is cancelled when its stage is
    /// reached.
    searched_for_leaks: CancellationToken,
    started: CancellationToken,
    pub draining: CancellationToken,
    pub stopped: CancellationToken,
}

impl Operator {
    pub fn is_ready(&self) -> bool {
        self.started.is_cancelled() && !self.draining.is_cancelled() && !self.cluster.is_behind()
    }
}
