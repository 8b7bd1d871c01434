//! Starting, leading, and stopping without dropping a request.

use std::{net::SocketAddr, process::ExitCode, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures::future::OptionFuture;
use jiff::Timestamp;
use kube::Api;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
    task::JoinSet,
};

use super::{
    Operator, admin, api,
    chain_sync::{ChainSync, lookup::Lookup},
    controller::{Controller, term, workers},
    evictions,
    flags::{ApiAuth, Flags},
    history,
    metrics::Metrics,
    server, upgrade,
    webhook::{self, certs::upkeep::Upkeep},
};
use crate::{
    chain::Node,
    cluster::{
        Cluster, connect,
        error::patiently,
        events::Events,
        leader::{bulletin::Bulletin, elector::Elector},
        preflight, probe,
    },
    model::{history::Keeping, progress::Progress},
};

/// How long requests that are under way, and then unsent Events, may delay the exit.
const LAST_REQUESTS: Duration = Duration::from_secs(9);
const LAST_EVENTS: Duration = Duration::from_secs(2);

pub async fn run(flags: Flags) -> Result<ExitCode> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let chain = flags.node.as_deref().map(Node::new).transpose()?.zip(flags.provider.clone());
    let api = bind(flags.resolve(flags.api_addr), "--api-addr")?;
    let admin = bind(flags.resolve(flags.admin_addr), "--admin-addr")?;
    let cluster = Arc::new(Cluster::new(connect::connect().await?, flags.scope()));
    let namespace = flags.namespace.as_deref().unwrap_or(cluster.client.default_namespace());
    let webhook = match flags.webhook(namespace) {
        Some(address) => {
            Some((address, bind(flags.resolve(flags.webhook_addr), "--webhook-addr")?))
        }
        None => None,
    };
    patiently(async || preflight::run(&cluster).await).await?;

    let listens = webhook.as_ref().map(|(_, listener)| listener.local_addr()).transpose()?;
    let advertised = listens.map(|address| flags.advertise(address));
    let progress = flags.provider.clone().map(|provider| Progress {
        provider,
        time: Timestamp::now(),
        ..Progress::default()
    });
    *cluster.leadership.own.lock() = Bulletin {
        scope: flags.scope(),
        webhook: advertised,
        chain: progress,
        fills_ports: true,
        ..Bulletin::default()
    };
    let place = format!("{}_{}", hostname::get()?.display(), admin.local_addr()?);
    let mut elector = Elector::new(
        Api::namespaced(cluster.client.clone(), namespace),
        &cluster.leadership,
        place,
    );
    patiently(async || Ok(elector.first_round().await?))
        .await
        .with_context(|| format!("cannot use a Lease in the namespace {namespace}"))?;

    let operator = Arc::new(Operator::new(cluster.clone(), &flags));
    tracing::info!(api = %api.local_addr()?, admin = %admin.local_addr()?, range = %flags.port_range, "starting");
    let chain_sync = chain.map(|(node, provider)| {
        let (cluster, metrics, poll) =
            (cluster.clone(), operator.metrics.clone(), flags.chain_poll.unsigned_abs());
        Arc::new(ChainSync { cluster, metrics, node, provider, bid_ttl: flags.bid_ttl, poll })
    });
    let tenants = api::Api {
        cluster: cluster.clone(),
        lookup: chain_sync.clone().map(Lookup::new),
        limits: chain_sync.as_ref().map(|_| flags.policy().limits),
        owner_only: flags.api_auth == ApiAuth::Owner,
        host: flags.public_host.clone(),
        passthrough: flags.policy().passthrough,
        waiting: Semaphore::new(api::MAX_WAITING),
    };
    let (mut servers, mut background) = (JoinSet::new(), JoinSet::new());
    let serve =
        |listener, tls, router| server::serve(listener, tls, router, operator.stopped.clone());
    servers.spawn(serve(api, None, api::router(tenants)));
    servers.spawn(serve(admin, None, admin::router(operator.clone())));
    let watched = cluster.clone();
    background.spawn(async move {
        tokio::select! { _ = watched.watch() => {}, () = probe::keep_range(&watched) => {} }
    });
    if let Some((address, listener)) = webhook {
        let (tls, files) = (operator.tls.clone(), flags.tls_files());
        let mut upkeep =
            Upkeep::new(cluster.clone(), tls, namespace, address, flags.tls_lifetime, files);
        upkeep.start().await?;
        background.spawn(upkeep.run());
        servers.spawn(serve(
            listener,
            Some(operator.tls.acceptor()?),
            webhook::router(operator.clone()),
        ));
    } else {
        tracing::warn!(
            "without --webhook-url, nothing protects a promise, Services are repaired afterwards, and pods get no variables"
        );
    }
    background.spawn(lead(
        operator.clone(),
        namespace.to_owned(),
        chain_sync,
        flags.eviction_pause(),
        flags.history(),
    ));

    let told_to_stop = async {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tracing::info!("draining");
        operator.draining.cancel();
        operator.controller.finish_writes().await;
    };
    tokio::select! {
        () = told_to_stop => {}
        () = elector.run(true) => {}
        Some(ended) = servers.join_next() => return Ok(ended.map(|()| ExitCode::FAILURE)?),
        Some(ended) = background.join_next() => return Ok(ended.map(|()| ExitCode::FAILURE)?),
    }

    // The next leader starts now, and this replica forwards to it until nothing is sent here.
    if let Err(error) = elector.resign().await {
        tracing::warn!(%error, "cannot free the Lease; another replica takes it when it expires");
    }
    let drained = async {
        tokio::time::sleep(flags.drain_delay.unsigned_abs()).await;
        operator.stopped.cancel();
        tokio::time::timeout(LAST_REQUESTS, servers.join_all()).await.ok();
        tokio::time::timeout(LAST_EVENTS, operator.controller.events.flush()).await.ok();
    };
    tokio::select! { () = drained => {}, () = elector.run(false) => {}, _ = interrupt.recv() => {} }
    Ok(ExitCode::SUCCESS)
}

impl Operator {
    fn new(cluster: Arc<Cluster>, flags: &Flags) -> Self {
        let (metrics, events) = (Arc::<Metrics>::default(), Events::start(cluster.client.clone()));
        let controller =
            Arc::new(Controller::new(cluster.clone(), flags.policy(), events, metrics.clone()));
        let (tls, link, started, draining, stopped) = Default::default();
        let fills_others = !flags.no_fill_other_services;
        Self { cluster, controller, metrics, fills_others, tls, link, started, draining, stopped }
    }
}

/// Runs the controller and the chain sync during each of our terms, on a world that was listed after the term began.
async fn lead(
    operator: Arc<Operator>,
    namespace: String,
    chain_sync: Option<Arc<ChainSync>>,
    eviction_pause: Option<Duration>,
    keeping: Keeping,
) {
    let Operator { cluster, controller, started, .. } = &*operator;
    loop {
        if cluster.leadership.term().is_none() && !started.is_cancelled() {
            cluster.sync().await;
            started.cancel();
        }
        let term = cluster.leadership.until_held().await;
        let act = async {
            cluster.sync().await;
            term::take_over(controller, term).await;
            tracing::info!("leading");
            started.cancel();
            tokio::join!(
                controller.pulse.keep(),
                workers::run(controller),
                term::review_policies(controller),
                history::keep(cluster, keeping),
                upgrade::sweep_holds(controller, &namespace),
                OptionFuture::from(chain_sync.as_deref().map(ChainSync::run)),
                OptionFuture::from(eviction_pause.map(|pause| evictions::run(controller, pause))),
            );
        };
        tokio::select! { biased; () = cluster.leadership.until_lost(term) => {}, () = act => {} }
        term::stand_down(controller);
        tracing::info!("no longer leading");
    }
}

fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = server::listen(address);
    listener.with_context(|| format!("cannot listen on {address}: choose another with {flag}"))
}
