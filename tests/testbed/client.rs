//! A tenant's server, and a user of it who dials from outside the cluster.

use std::process::Command;

use super::*;

/// kind pulls it. On the test bed's node, an image with socat and a shell is made under this name.
pub const TENANT_IMAGE: &str = "alpine/socat:1.8.0.3";

/// A shell script that answers each line with `text`, by TCP and UDP.
pub fn answering(port: &str, text: &str) -> String {
    let answer = format!(r#"'SYSTEM:read -r _; echo "{text}"'"#);
    format!(
        "socat UDP4-RECVFROM:{port},fork {answer} & exec socat TCP4-LISTEN:{port},fork,reuseaddr {answer}"
    )
}

/// A service that answers on 7777, by TCP and UDP, with the address that it was told in its `env`,
/// and the one in its `args`.
pub fn announcer(name: &str) -> App {
    let address = "$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_7777)";
    let serve = format!(r#"export FROM_ARGS="$0"; {}"#, answering("7777", "$FROM_ENV $FROM_ARGS"));
    let server = app(name).tcp(7777, 0).udp(7777, 0).env("FROM_ENV", address);
    App { args: vec![serve, address.into()], ..server }
}

/// What an [`announcer`] says if it knows that it is reached on `port`.
pub fn announcement(port: u16) -> String {
    format!("{PUBLIC_HOST}:{port} {PUBLIC_HOST}:{port}")
}

#[derive(Clone, Copy, Debug)]
pub enum By {
    Tcp,
    Udp,
    /// Always from this source port, as a peer that keeps knocking is.
    UdpFrom(u16),
}

/// A cluster that has the chart, as its tenants reach it.
pub struct Stage<'a> {
    pub site: &'a Site,
    /// The URL of the tenants' API.
    pub api: String,
    /// One for each node.
    pub clients: Vec<Client>,
}

pub struct Client {
    /// What runs a command on the client's host.
    pub prefix: &'static [&'static str],
    pub node: String,
}

impl Client {
    /// The line that comes back, or why none did.
    pub async fn dial(&self, by: By, port: u16) -> Result<String, String> {
        let node = &self.node;
        let socat = "socat";
        // UDP has no end, so its answer is waited for until the time is up.
        let (wait, address) = match by {
            By::Tcp => ("-t10", format!("TCP4:{node}:{port},connect-timeout=10")),
            By::Udp => ("-t0.5", format!("UDP4:{node}:{port}")),
            By::UdpFrom(source) => ("-t0.5", format!("UDP4:{node}:{port},sourceport={source}")),
        };
        let line = [self.prefix, &[socat, wait, "-", &address]].concat();
        let mut command = Command::new(line[0]);
        command.args(&line[1..]);
        let Output { stdout, stderr, .. } = run(command, b"hello\n").await;
        stdout.lines().next().map(str::to_owned).ok_or(stderr)
    }

    pub async fn until_answer(&self, by: By, port: u16) -> String {
        until(&format!("port {port} answers by {by:?}"), || self.dial(by, port)).await
    }
}
