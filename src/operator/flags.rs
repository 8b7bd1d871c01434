//! The flags of `akash-port-operator run`. Each is also an environment variable.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use jiff::SignedDuration;

use crate::{
    akash::layout::is_dns_label,
    cluster::Scope,
    resource::MAX_TTL_SECONDS,
    rules::{facts::Policy, ledger::PortRange},
};

#[derive(Clone, Debug, clap::Args)]
pub struct Flags {
    /// The NodePorts to pick from, inclusive
    #[arg(
        long,
        env = "AKASH_PORTS_PORT_RANGE",
        default_value = "30100-32767",
        value_name = "FIRST-LAST"
    )]
    pub port_range: PortRange,
    /// How long ports are kept for an open bid
    #[arg(long, env = "AKASH_PORTS_BID_TTL", default_value = "15m", value_parser = duration)]
    pub bid_ttl: SignedDuration,
    /// How long ports are kept for a won bid whose manifest has not arrived
    #[arg(long, env = "AKASH_PORTS_MANIFEST_TTL", default_value = "15m", value_parser = duration)]
    pub manifest_ttl: SignedDuration,
    /// The namespace of the Services that hold reserved ports
    #[arg(long, env = "AKASH_PORTS_HOLD_NAMESPACE", default_value = "akash-port-holds", value_parser = name)]
    pub hold_namespace: String,
    /// The namespace in which the provider keeps its Manifests
    #[arg(long, env = "AKASH_PORTS_MANIFEST_NAMESPACE", default_value = "lease", value_parser = name)]
    pub manifest_namespace: String,
    /// Where the tenants' API listens: PORT or IP:PORT
    #[arg(long, env = "AKASH_PORTS_API_ADDR", default_value = "8080", value_parser = listen)]
    pub api_addr: SocketAddr,
    /// Where /healthz, /readyz and /state listen: PORT or IP:PORT
    #[arg(long, env = "AKASH_PORTS_ADMIN_ADDR", default_value = "9090", value_parser = listen)]
    pub admin_addr: SocketAddr,

    // The rest are for tests, which cannot wait for the real values.
    #[arg(long, hide = true, default_value = "10m", value_parser = duration)]
    repair_window: SignedDuration,
    #[arg(long, hide = true, default_value = "35s", value_parser = duration)]
    transit_window: SignedDuration,
    #[arg(long, hide = true, default_value = "1h", value_parser = duration)]
    retention: SignedDuration,
    #[arg(long, hide = true, default_value_t = 1000)]
    retained: usize,
}

impl Flags {
    pub fn scope(&self) -> Scope {
        Scope {
            range: self.port_range,
            hold_namespace: self.hold_namespace.clone(),
            manifest_namespace: self.manifest_namespace.clone(),
        }
    }

    pub fn policy(&self) -> Policy {
        let Self {
            bid_ttl, manifest_ttl, repair_window, transit_window, retention, retained, ..
        } = *self;
        Policy { bid_ttl, manifest_ttl, repair_window, transit_window, retention, retained }
    }
}

fn duration(text: &str) -> Result<SignedDuration, &'static str> {
    let allowed =
        |duration: &SignedDuration| (1..=MAX_TTL_SECONDS.into()).contains(&duration.as_secs());
    text.parse()
        .ok()
        .filter(allowed)
        .ok_or("write a duration from 1s to 24h with its unit, as in 15m")
}

fn name(text: &str) -> Result<String, &'static str> {
    let hint = "write a Kubernetes name: up to 63 lower-case letters, digits and inner hyphens";
    is_dns_label(text).then(|| text.to_owned()).ok_or(hint)
}

pub fn in_cluster() -> bool {
    std::env::var_os("KUBERNETES_SERVICE_HOST").is_some()
}

/// A bare port is on every address in a pod, and on loopback anywhere else.
fn listen(text: &str) -> Result<SocketAddr, &'static str> {
    let Ok(port) = text.trim_start_matches(':').parse() else {
        return text
            .parse()
            .map_err(|_| "write a port, or an address and a port, as in 0.0.0.0:8080");
    };
    let ip = if in_cluster() { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
    Ok(SocketAddr::new(IpAddr::V4(ip), port))
}
