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
use tokio_util::sync::CancellationToken;

use super::{
    Operator, admin, api,
    chain_sync::{ChainSync, lookup::Lookup},
    controller::{Controller, term, workers},
    flags::{ApiAuth, Flags},
    history,
    metrics::Metrics,
    self_check, server,
    webhook::{self, certs::upkeep::Upkeep, forward::Link},
};
use crate::{
    chain::Node,
    cluster::{
        Cluster, connect,
        error::with_retries,
        events::Events,
        holds,
        leader::{elector::Elector, status::LeaderStatus},
        leaks, preflight, probe,
    },
    model::{history::Keeping, progress::Progress},
};

/// How long requests in flight, and then unsent Events, may delay the exit.
const LAST_REQUESTS: Duration = Duration::from_secs(9);
const LAST_EVENTS: Duration = Duration::from_secs(2);

/// How long the first search for leaked ports may delay readiness.
const LEAK_SEARCH: Duration = Duration::from_secs(1);

pub async fn run(flags: Flags) -> Result<ExitCode> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let chain = flags.node.as_deref().map(Node::new).transpose()?.zip(flags.provider.clone());
    let api = bind(flags.resolve(flags.api_addr), "--api-addr")?;
    let admin = bind(flags.resolve(flags.admin_addr), "--admin-addr")?;
    let cluster = Arc::new(Cluster::new(connect::connect(None, None).await?, flags.scope()));
    let namespace = flags.namespace.as_deref().unwrap_or(cluster.client.default_namespace());
    let webhook = match flags.webhook(namespace) {
        Some(address) => {
            Some((address, bind(flags.resolve(flags.webhook_addr), "--webhook-addr")?))
        }
        None => None,
    };
    with_retries(async || preflight::run(&cluster).await).await?;

    let listens = webhook.as_ref().map(|(_, listener)| listener.local_addr()).transpose()?;
    let advertised = listens.map(|address| flags.advertise(address));
    let progress = flags.provider.clone().map(|provider| Progress {
        provider,
        time: Timestamp::now(),
        ..Progress::default()
    });
    *cluster.leadership.own.lock() = LeaderStatus {
        scope: flags.scope(),
        webhook: advertised,
        chain: progress,
        fills_ports: true,
        ..LeaderStatus::default()
    };
    let place = format!("{}_{}", hostname::get()?.display(), admin.local_addr()?);
    let mut elector = Elector::new(
        Api::namespaced(cluster.client.clone(), namespace),
        &cluster.leadership,
        place,
    );
    with_retries(async || Ok(elector.first_round().await?))
        .await
        .with_context(|| format!("cannot use a Lease in the namespace {namespace}"))?;

    let operator = Arc::new(Operator::new(cluster.clone(), &flags));
    tracing::info!(api = %api.local_addr()?, admin = %admin.local_addr()?, range = %flags.port_range, "starting");
    let chain_sync = chain.map(|(node, provider)| {
        let cluster = cluster.clone();
        let metrics = operator.metrics.clone();
        let poll = flags.chain_poll.unsigned_abs();
        Arc::new(ChainSync { cluster, metrics, node, provider, bid_ttl: flags.bid_ttl, poll })
    });
    let tenants = api::Api {
        cluster: cluster.clone(),
        directory: chain_sync.as_ref().map(|sync| api::Directory::new(sync.node.clone())),
        lookup: chain_sync.clone().map(Lookup::new),
        limits: chain_sync.as_ref().map(|_| flags.policy().limits),
        owner_only: flags.api_auth == ApiAuth::Owner,
        host: flags.public_host.clone(),
        offers: flags.policy().offers,
        waiting: Semaphore::new(api::MAX_WAITING),
    };
    let mut servers = JoinSet::new();
    let mut background = JoinSet::new();
    let serve =
        |listener, tls, router| server::serve(listener, tls, router, operator.stopped.clone());
    servers.spawn(serve(api, None, api::router(tenants)));
    servers.spawn(serve(admin, None, admin::router(operator.clone())));
    let watching = operator.clone();
    let check_pause = flags.check_pause.unsigned_abs();
    background.spawn(async move {
        let cluster = &watching.cluster;
        tokio::select! {
            () = cluster.watch() => {}
            () = probe::keep_range(cluster) => {}
            () = leaks::track(cluster, &watching.searched_for_leaks) => {}
            () = self_check::run(&watching, check_pause) => {}
        }
    });
    if let Some((address, listener)) = webhook {
        let tls = operator.tls.clone();
        let files = flags.tls_files();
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
    background.spawn(lead(operator.clone(), chain_sync, flags.history()));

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

    // Resign first, so that the next leader starts now. This replica forwards admissions to the new
    // leader while it drains.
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
        let metrics = Arc::<Metrics>::default();
        let events = Events::start(cluster.client.clone());
        let controller = Controller::new(cluster.clone(), flags.policy(), events, metrics.clone());
        Self {
            cluster,
            controller: Arc::new(controller),
            metrics,
            fills_others: !flags.no_fill_other_services,
            tls: Arc::default(),
            link: Link::default(),
            large_reviews: Semaphore::new(webhook::MAX_BODY),
            searched_for_leaks: CancellationToken::new(),
            started: CancellationToken::new(),
            draining: CancellationToken::new(),
            stopped: CancellationToken::new(),
        }
    }
}

/// Runs the controller and the chain sync during each of our terms, on a world that was listed after the term began.
async fn lead(operator: Arc<Operator>, chain_sync: Option<Arc<ChainSync>>, keeping: Keeping) {
    let Operator { cluster, controller, started, .. } = &*operator;
    let sync = async || {
        cluster.sync().await;
        tokio::time::timeout(LEAK_SEARCH, operator.searched_for_leaks.cancelled()).await.ok();
    };
    loop {
        if cluster.leadership.term().is_none() && !started.is_cancelled() {
            sync().await;
            started.cancel();
        }
        let term = cluster.leadership.until_held().await;
        let act = async {
            sync().await;
            holds::remove_all(cluster).await;
            term::take_over(controller, term).await;
            tracing::info!("leading");
            started.cancel();
            tokio::join!(
                workers::run(controller),
                history::keep(cluster, keeping),
                OptionFuture::from(chain_sync.as_deref().map(ChainSync::run)),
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
