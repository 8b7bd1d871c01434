//! Puts etcd at a distance: all that the apiserver sends it arrives later, in order.
//!
//! It runs on threads of its own, so that a busy test adds nothing to the delay, and no timer
//! rounds it up to a millisecond.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

pub struct Relay {
    pub port: u16,
    /// `None` tells the listener to end. Connections end with their apiserver.
    delay: Arc<Mutex<Option<Duration>>>,
}

impl Relay {
    /// To a port on loopback, with no delay yet.
    pub fn to(upstream: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let delay = Arc::new(Mutex::new(Some(Duration::ZERO)));
        let shared = delay.clone();
        thread::spawn(move || {
            let is_open = |_: &TcpStream| shared.lock().unwrap().is_some();
            for client in listener.incoming().flatten().take_while(is_open) {
                // If etcd does not listen yet, the apiserver tries again.
                connect(client, upstream, shared.clone()).ok();
            }
        });
        Self { port, delay }
    }

    pub fn set_delay(&self, delay: Duration) {
        *self.delay.lock().unwrap() = Some(delay);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.delay.lock().unwrap().take();
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}

fn connect(
    mut client: TcpStream,
    upstream: u16,
    delay: Arc<Mutex<Option<Duration>>>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", upstream))?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let mut from_server = server.try_clone()?;
    let mut to_client = client.try_clone()?;
    thread::spawn(move || {
        io::copy(&mut from_server, &mut to_client).ok();
        to_client.shutdown(Shutdown::Both).ok();
    });
    // Reading goes on while earlier bytes wait, so that their delays do not add up.
    let (line, arrivals) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 16 * 1024];
        while let Ok(length @ 1..) = client.read(&mut buffer) {
            let due = Instant::now() + delay.lock().unwrap().unwrap_or_default();
            line.send((due, buffer[..length].to_vec())).ok();
        }
    });
    thread::spawn(move || {
        for (due, bytes) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if server.write_all(&bytes).is_err() {
                break;
            }
        }
        server.shutdown(Shutdown::Both).ok();
    });
    Ok(())
}
