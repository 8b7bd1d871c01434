//! The operator's process: its command line, and the tasks that it runs until it is told to stop.

mod flags;

use std::{
    net::SocketAddr,
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::{Context, Result};
use clap::Parser;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use self::flags::Flags;
use crate::{
    cluster::{self, Cluster, events::Events},
    controller::Controller,
    http, process, resource,
    webhook::{self, tls::Tls, upkeep::Upkeep},
};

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
            process::start_logging();
            process::block_on(run(*flags))
        }
    })
}

pub struct Operator {
    pub cluster: Arc<Cluster>,
    pub controller: Controller,
    pub tls: Arc<Tls>,
    ready: AtomicBool,
}

impl Operator {
    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }
}

async fn run(flags: Flags) -> Result<ExitCode> {
    let api = bind(flags.api_addr, "--api-addr").await?;
    let admin = bind(flags.admin_addr, "--admin-addr").await?;
    let cluster = Arc::new(Cluster::new(cluster::connect().await?, flags.scope()));
    cluster.preflight().await?;

    let (events, _) = Events::start(cluster.client.clone());
    let controller = Controller::new(cluster.clone(), flags.policy(), events);
    let operator = Arc::new(Operator {
        cluster: cluster.clone(),
        controller,
        tls: Arc::default(),
        ready: false.into(),
    });
    tracing::info!(api = %api.local_addr()?, admin = %admin.local_addr()?, range = %flags.port_range, "starting");

    let namespace = flags.namespace.as_deref().unwrap_or(cluster.client.default_namespace());
    let mut webhooks = tokio::task::JoinSet::new();
    if let Some(address) = flags.webhook(namespace) {
        let listener = bind(flags.webhook_addr, "--webhook-addr").await?.into_std()?;
        let (tls, files) = (operator.tls.clone(), flags.tls_files());
        let mut upkeep =
            Upkeep::new(cluster.clone(), tls, namespace, address, flags.tls_lifetime, files);
        upkeep.start().await?;
        webhooks.spawn(webhook::serve(listener, operator.clone()));
        webhooks.spawn(async {
            upkeep.run().await;
            Ok(())
        });
    }

    let control = async {
        cluster.sync().await;
        operator.controller.take_over();
        operator.ready.store(true, Ordering::Relaxed);
        operator.controller.run().await;
    };
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        served = axum::serve(api, http::api::router(cluster.clone())) => served?,
        served = axum::serve(admin, http::admin::router(operator.clone())) => served?,
        Some(served) = webhooks.join_next() => served??,
        () = cluster.watch() => {}
        () = control => {}
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    Ok(ExitCode::SUCCESS)
}

async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address}: choose another with {flag}"))
}
