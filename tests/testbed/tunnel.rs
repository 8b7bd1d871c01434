//! An HTTP proxy on loopback that takes every CONNECT to the test's own apiserver.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};

use super::Site;

pub struct Tunnel {
    pub url: String,
    drops: watch::Sender<()>,
    _server: JoinSet<()>,
}

impl Tunnel {
    pub async fn to_apiserver(site: &Site) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let drops = watch::Sender::default();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let port = site.plane.as_ref().unwrap().port;
        let mut server = JoinSet::new();
        let dropped = drops.clone();
        server.spawn(async move {
            loop {
                tokio::spawn(carry(listener.accept().await.unwrap().0, port, dropped.subscribe()));
            }
        });
        Self { url, drops, _server: server }
    }

    /// The connections that are open stay so, and carry nothing more.
    pub fn drop_silently(&self) {
        self.drops.send_replace(());
    }
}

async fn carry(
    mut client: TcpStream,
    port: u16,
    mut dropped: watch::Receiver<()>,
) -> std::io::Result<()> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(client.read_u8().await?);
    }
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    tokio::select! {
        ended = copy_bidirectional(&mut client, &mut server) => return ended.map(drop),
        _ = dropped.changed() => {}
    }
    std::future::pending().await
}
