//! What a tenant would meet: the provider's attribute, the API behind it, and the way to the ports.

use std::{io::ErrorKind, net::IpAddr, time::Duration};

use anyhow::{Context, Result};
use futures::future::join_all;
use reqwest::Url;
use tokio::{
    io::Interest,
    net::{TcpStream, UdpSocket, lookup_host},
    time::timeout,
};

use crate::{
    chain::Node,
    cluster::{Cluster, pods},
    contract::{
        proposal::{About, PROMISES_ATTRIBUTE, URL_ATTRIBUTE},
        reason::Reason::{self, *},
        resource::list,
    },
    download::read_at_most,
    rules::audit::{
        Finding,
        pool::{PortState, pool},
    },
};

/// Long enough for a lost packet to be sent again twice.
const TIMEOUT: Duration = Duration::from_secs(5);
/// How many ports are probed. Hosts rate-limit the ICMP errors by which they refuse UDP.
const SAMPLE: usize = 6;

#[derive(Default)]
pub struct Seen {
    pub findings: Vec<Finding>,
    pub passed: Vec<String>,
    /// Results that were inconclusive.
    pub notes: Vec<String>,
}

pub async fn look(cluster: &Cluster, node: &Node, provider: &str) -> Result<Seen> {
    let record = node
        .provider(provider)
        .await
        .with_context(|| format!("cannot ask {node} about the provider"))?;
    let record =
        record.with_context(|| format!("the chain at {node} has no provider {provider}"))?;
    let mut seen = Seen::default();
    let about = match record.attributes.get(URL_ATTRIBUTE) {
        Some(url) => ask_api(url, provider).await.inspect(|_| {
            seen.passed.push(format!("Tenants find the API at {url}, and trust its certificate."))
        }),
        None => Err((
            AttributeMissing,
            format!("the provider has no attribute {URL_ATTRIBUTE} on the chain"),
        )),
    };
    let about =
        about.map_err(|(reason, message)| seen.findings.push(Finding::new(reason, message))).ok();
    if record.can_be_required() {
        seen.passed.push(format!("An SDL can require this provider by {PROMISES_ATTRIBUTE}."));
    } else {
        let message = format!(
            "the provider has no attribute {PROMISES_ATTRIBUTE} with the value true on the chain, so it cannot bid on orders that require it"
        );
        seen.findings.push(Finding::new(AttributeMissing, message));
    }

    // If the API names no host, tenants are shown the host of the provider's own URL.
    let shown = about.as_ref().and_then(|about| about.host.clone()).or(record.host());
    let told = pods::told_host(cluster).await.context("cannot list leases' pods")?;
    match (&told, &shown) {
        (Some(told), Some(shown)) if about.is_some() && !told.eq_ignore_ascii_case(shown) => {
            let message =
                format!("tenants are shown the host {shown}, and containers are told {told}");
            seen.findings.push(Finding::new(WrongHost, message));
        }
        (Some(told), _) => {
            seen.passed.push(format!("Tenants and containers are told the same host, {told}."))
        }
        (None, _) => seen
            .notes
            .push("no lease runs, so the host that containers are told is not checked".into()),
    }
    let host = told.or(shown).context("neither the API nor the chain names the provider's host")?;
    let unused = pool(&cluster.world()).into_iter().filter(|(_, state)| *state <= PortState::Held);
    let ports = sample(&Vec::from_iter(unused.map(|(port, _)| port)));
    seen.knock(&host, &ports).await;
    Ok(seen)
}

/// The first, the last, and some at even steps between.
fn sample(ports: &[u16]) -> Vec<u16> {
    let step = |n| ports.get(n * ports.len().saturating_sub(1) / (SAMPLE - 1)).copied();
    let mut sample: Vec<_> = (0..SAMPLE).filter_map(step).collect();
    sample.dedup();
    sample
}

async fn ask_api(url: &str, provider: &str) -> Result<About, (Reason, String)> {
    let unreachable = |why: &str| (ApiUnreachable, format!("the attribute's URL {url} {why}"));
    let mut route = Url::parse(url).map_err(|_| unreachable("is no URL"))?;
    if route.scheme() != "https" {
        return Err((UntrustedCertificate, format!("the attribute's URL {url} is not https")));
    }
    route.set_path(&format!("{}/provider", route.path().trim_end_matches('/')));
    let asked =
        async { reqwest::Client::builder().timeout(2 * TIMEOUT).build()?.get(route).send().await };
    let response = asked.await.map_err(|error| {
        let cause = anyhow::Error::from(error).root_cause().to_string();
        match cause.contains("certificate") {
            true => (UntrustedCertificate, format!("a tenant would not trust {url}: {cause}")),
            false => unreachable(&format!("cannot be reached: {cause}")),
        }
    })?;
    let status = response.status().as_u16();
    let body = read_at_most(response, 4096).await.ok().flatten().unwrap_or_default();
    let about: About = serde_json::from_slice(&body).map_err(|_| {
        unreachable(&format!("is not the operator's API: it answers HTTP {status}"))
    })?;
    match &about.provider {
        Some(other) if other != provider => Err(unreachable(&format!("is the API of {other}"))),
        _ => Ok(about),
    }
}

impl Seen {
    async fn knock(&mut self, host: &str, ports: &[u16]) {
        let found = lookup_host((host, 0)).await.into_iter().flatten().map(|address| address.ip());
        // A cluster's NodePorts are more often on IPv4.
        let Some(ip) = found.min_by_key(IpAddr::is_ipv6) else {
            return self
                .findings
                .push(Finding::new(WrongHost, format!("the host {host} has no address")));
        };
        if ports.is_empty() {
            return self.notes.push("every port of the range is in use, so none was tried".into());
        }
        let tcp = join_all(ports.iter().map(|port| answers_tcp(ip, *port)));
        let (tcp, udp) =
            tokio::join!(tcp, join_all(ports.iter().map(|port| refuses_udp(ip, *port))));
        let silent: Vec<_> =
            ports.iter().zip(tcp).filter(|(_, answers)| !answers).map(|(port, _)| *port).collect();
        if !silent.is_empty() {
            let message =
                format!("{host} is silent on {}, of the TCP ports {}", list(&silent), list(ports));
            return self.findings.push(Finding::new(RangeClosed, message));
        }
        self.passed.push(format!("{host} answers on the ports {}.", list(ports)));
        if !udp.contains(&true) {
            self.notes.push(format!(
                "{host} is silent on UDP: a firewall drops either UDP or the ICMP that refuses it"
            ));
        }
    }
}

/// A refused connection counts as an answer, because the packet got through the firewall.
async fn answers_tcp(ip: IpAddr, port: u16) -> bool {
    let dialled = timeout(TIMEOUT, TcpStream::connect((ip, port))).await;
    dialled.is_ok_and(|result| {
        result.err().is_none_or(|error| error.kind() == ErrorKind::ConnectionRefused)
    })
}

async fn refuses_udp(ip: IpAddr, port: u16) -> bool {
    let knock = async {
        let socket = UdpSocket::bind(if ip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
        socket.connect((ip, port)).await?;
        socket.send(b"\n").await?;
        socket.ready(Interest::ERROR | Interest::READABLE).await?;
        socket.take_error()
    };
    matches!(timeout(TIMEOUT, knock).await, Ok(Ok(Some(error))) if error.kind() == ErrorKind::ConnectionRefused)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_has_both_ends_and_no_port_twice() {
        assert_eq!(sample(&Vec::from_iter(0..=100)), [0, 20, 40, 60, 80, 100]);
        assert_eq!((sample(&[7, 9]), sample(&[])), (vec![7, 9], vec![]));
    }
}
