//! Serves HTTP/1 to clients that may be hostile.
//!
//! A request's headers have a size limit and a timeout. Untrusted connections are limited in
//! number, and at the limit the oldest is closed, so that a client which holds many open locks
//! nobody out.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{Router, http::Request};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket},
    task::{AbortHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

const MAX_HEAD: usize = 16 << 10;
/// The base size of a connection's buffers, in the kernel and in hyper. Linux doubles the sizes
/// that it is given.
const BUFFER: u32 = 16 << 10;
const MAX_UNTRUSTED: usize = 512;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether a connection has shown the webhook's token. On a TLS port, each request has this in its
/// extensions. A trusted connection has no idle timeout, because closing it could race with an
/// admission, which is not retried.
#[derive(Clone, Default)]
pub struct Trust(Arc<AtomicBool>);

impl Trust {
    pub fn grant(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn is_granted(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Listens with fixed socket buffers, because the kernel would let the buffers of a client that
/// reads nothing grow to megabytes.
pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_send_buffer_size(BUFFER)?;
    socket.set_recv_buffer_size(BUFFER * 2)?;
    socket.bind(address)?;
    socket.listen(1024)
}

/// Returns once `stop` is cancelled and the requests in flight are answered.
pub async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
    stop: CancellationToken,
) {
    let mut connections = JoinSet::new();
    let mut untrusted = VecDeque::<(AbortHandle, Trust)>::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        untrusted.retain(|(task, trust)| !task.is_finished() && !trust.is_granted());
        if (accepted.is_err() || untrusted.len() >= MAX_UNTRUSTED)
            && let Some((oldest, _)) = untrusted.pop_front()
        {
            oldest.abort();
        }
        let Ok((stream, _)) = accepted else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        stream.set_nodelay(true).ok();
        let router = router.clone();
        let stop = stop.child_token();
        let trust = Trust::default();
        let task = match tls.clone() {
            None => connections.spawn(converse(stream, router, None, stop)),
            Some(tls) => connections.spawn(on_probation(trust.clone(), {
                let trust = trust.clone();
                async move {
                    if let Some(Ok(stream)) = stop.run_until_cancelled(tls.accept(stream)).await {
                        converse(stream, router, Some(trust), stop).await;
                    }
                }
            })),
        };
        untrusted.push_back((task, trust));
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn on_probation(trust: Trust, connection: impl Future<Output = ()>) {
    let mut connection = std::pin::pin!(connection);
    if tokio::time::timeout(HEAD_TIMEOUT, &mut connection).await.is_err() && trust.is_granted() {
        connection.await;
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    trust: Option<Trust>,
    stop: CancellationToken,
) {
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .max_header_size(MAX_HEAD)
        .max_buf_size(BUFFER as usize * 2)
        .header_read_timeout(trust.is_none().then_some(HEAD_TIMEOUT));
    let service = service_fn(move |mut request: Request<Incoming>| {
        if let Some(trust) = &trust {
            request.extensions_mut().insert(trust.clone());
        }
        router.clone().call(request)
    });
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        connection.await.ok();
    }
}
