//! The flags of `akash-port-operator run`. Each is also an environment variable.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use jiff::SignedDuration;
use reqwest::Url;

use super::webhook::certs::{registration::Address, upkeep::Files};
use crate::{
    akash::{id, layout::is_dns_label},
    cluster::scope::Scope,
    contract::proposal::is_host,
    model::{
        deadlines,
        history::{Keeping, PAGE_BYTES},
        policy::{Limits, Offers, Policy},
        range::PortRange,
        time::span,
    },
    process::{LogFormat, duration},
};

#[derive(Clone, clap::Args)]
pub struct Flags {
    /// The NodePorts to pick from, inclusive: one range, or several with commas
    #[arg(
        long,
        env = "AKASH_PORTS_PORT_RANGE",
        default_value_t = PortRange::default(),
        value_name = "FIRST-LAST,…"
    )]
    pub port_range: PortRange,
    /// How long ports are kept for an open bid
    #[arg(long, env = "AKASH_PORTS_BID_TTL", default_value = "15m", value_parser = duration)]
    pub bid_ttl: SignedDuration,
    /// How long ports are kept for a won bid whose manifest has not arrived
    #[arg(long, env = "AKASH_PORTS_MANIFEST_TTL", default_value = "15m", value_parser = duration)]
    pub manifest_ttl: SignedDuration,
    /// The namespace in which the operator asks the apiserver about ports, and keeps their history
    #[arg(long, env = "AKASH_PORTS_HOLD_NAMESPACE", default_value_t = Scope::default().work_namespace, value_parser = name)]
    pub hold_namespace: String,
    /// The namespace in which the provider keeps its Manifests
    #[arg(long, env = "AKASH_PORTS_MANIFEST_NAMESPACE", default_value_t = Scope::default().manifest_namespace, value_parser = name)]
    pub manifest_namespace: String,
    /// Where the tenants' API listens: PORT or IP:PORT
    #[arg(long, env = "AKASH_PORTS_API_ADDR", default_value = "8080", value_parser = listen)]
    pub api_addr: Listen,
    /// Where /healthz, /readyz, /metrics and /state listen: PORT or IP:PORT
    #[arg(long, env = "AKASH_PORTS_ADMIN_ADDR", default_value = "9090", value_parser = listen)]
    pub admin_addr: Listen,
    /// Where the admission webhook listens: PORT or IP:PORT
    #[arg(long, env = "AKASH_PORTS_WEBHOOK_ADDR", default_value = "8443", value_parser = listen)]
    pub webhook_addr: Listen,
    /// For a run outside the cluster: register the webhooks at this https URL
    #[arg(long, env = "AKASH_PORTS_WEBHOOK_URL", value_parser = webhook_url, value_name = "URL")]
    webhook_url: Option<Url>,
    /// For a run in the cluster: the Service that the chart's webhook configuration names
    #[arg(long, env = "AKASH_PORTS_WEBHOOK_SERVICE", value_parser = name, conflicts_with = "webhook_url")]
    webhook_service: Option<String>,
    /// The namespace of the operator's own Lease and Secret [default: the pod's, or the kubeconfig's]
    #[arg(long, env = "AKASH_PORTS_NAMESPACE", value_parser = name)]
    pub namespace: Option<String>,
    /// Leave out the second protocol of a TCP and UDP pair, as the provider does
    #[arg(long, env = "AKASH_PORTS_NO_PROTOCOL_PAIRS")]
    no_protocol_pairs: bool,
    /// Offer new leases no passthrough. Those that have it keep it
    #[arg(long, env = "AKASH_PORTS_NO_PASSTHROUGH")]
    no_passthrough: bool,
    /// Never evict a pod that lacks the right value of a variable that it needs
    #[arg(long, env = "AKASH_PORTS_NO_EVICTIONS")]
    no_evictions: bool,
    /// Leave the open ports of Services that are no lease's to the apiserver, which may choose a promised one
    #[arg(long, env = "AKASH_PORTS_NO_FILL_OTHER_SERVICES")]
    pub no_fill_other_services: bool,
    /// For how many days to remember which lease had a port. 0 keeps no history
    #[arg(long, env = "AKASH_PORTS_HISTORY_DAYS", default_value_t = 30, value_name = "DAYS")]
    history_days: u16,
    /// The most that the history may take in the cluster's etcd. The oldest records go first
    #[arg(long, env = "AKASH_PORTS_HISTORY_MEGABYTES", default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..), value_name = "MB")]
    history_megabytes: u8,
    /// Serve this certificate (PEM) in place of the operator's own. It is reloaded when it changes
    #[arg(long, env = "AKASH_PORTS_TLS_CERT_FILE", requires = "tls_key_file", value_name = "FILE")]
    tls_cert_file: Option<PathBuf>,
    /// The key (PEM) of --tls-cert-file
    #[arg(long, env = "AKASH_PORTS_TLS_KEY_FILE", requires = "tls_cert_file", value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
    /// The CA (PEM) of --tls-cert-file, to keep in the webhooks' CA bundle
    #[arg(long, env = "AKASH_PORTS_TLS_CA_FILE", requires = "tls_cert_file", value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    /// A node's CometBFT RPC URL. With --provider, reservations follow the chain
    #[arg(
        long,
        env = "AKASH_PORTS_NODE",
        hide_env_values = true,
        requires = "provider",
        value_name = "URL"
    )]
    pub node: Option<String>,
    /// This provider's address
    #[arg(long, env = "AKASH_PORTS_PROVIDER", value_parser = id::address, requires = "node", value_name = "ADDRESS")]
    pub provider: Option<String>,
    /// The most ports that one owner's open bids on the chain may have
    #[arg(long, env = "AKASH_PORTS_OWNER_PORT_LIMIT", default_value_t = 256, value_parser = clap::value_parser!(u16).range(1..), value_name = "PORTS")]
    owner_port_limit: u16,
    /// The share of the range that all open bids on the chain may have
    #[arg(long, env = "AKASH_PORTS_OPEN_BID_SHARE", default_value_t = 50, value_parser = clap::value_parser!(u8).range(1..=100), value_name = "PERCENT")]
    open_bid_share: u8,
    /// The provider's public hostname, for the API's answer
    #[arg(long, env = "AKASH_PORTS_PUBLIC_HOST", value_parser = host, value_name = "HOST")]
    pub public_host: Option<String>,
    /// Who may read an order's ports
    #[arg(
        long,
        env = "AKASH_PORTS_API_AUTH",
        value_enum,
        default_value = "none",
        requires_if("owner", "node")
    )]
    pub api_auth: ApiAuth,
    /// The address at which other replicas reach this one [default: that of --webhook-addr]
    #[arg(long, env = "AKASH_PORTS_POD_IP", value_name = "IP")]
    pod_ip: Option<IpAddr>,
    /// How long to go on serving after SIGTERM, while the cluster stops sending requests here
    #[arg(long, env = "AKASH_PORTS_DRAIN_DELAY", default_value = "0s")]
    pub drain_delay: SignedDuration,
    /// How to write logs. RUST_LOG sets their level
    #[arg(long, env = "AKASH_PORTS_LOG_FORMAT", value_enum, default_value = "text")]
    pub log_format: LogFormat,

    // The rest are for tests, which cannot wait for the real values.
    #[arg(long, hide = true, default_value = "10m", value_parser = duration)]
    repair_window: SignedDuration,
    #[arg(long, hide = true, default_value_t = span(deadlines::IN_FLIGHT), value_parser = duration)]
    in_flight_timeout: SignedDuration,
    #[arg(long, hide = true, default_value = "1h", value_parser = duration)]
    retention: SignedDuration,
    #[arg(long, hide = true, default_value = "1h", value_parser = duration)]
    abandon_after: SignedDuration,
    #[arg(long, hide = true, default_value = "5s")]
    eviction_pause: SignedDuration,
    #[arg(long, hide = true, default_value = "1m", value_parser = duration)]
    pub check_pause: SignedDuration,
    #[arg(long, hide = true, default_value_t = 1000)]
    retained: usize,
    #[arg(long, hide = true, default_value = "8760h")]
    pub tls_lifetime: SignedDuration,
    #[arg(long, hide = true, default_value = "1s")]
    pub chain_poll: SignedDuration,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum ApiAuth {
    /// Anyone
    None,
    /// Only the order's owner, by a token that its wallet signed. It needs --node
    Owner,
}

impl Flags {
    pub fn scope(&self) -> Scope {
        Scope {
            range: self.port_range.clone(),
            work_namespace: self.hold_namespace.clone(),
            manifest_namespace: self.manifest_namespace.clone(),
        }
    }

    pub fn policy(&self) -> Policy {
        let Self {
            bid_ttl,
            manifest_ttl,
            repair_window,
            in_flight_timeout,
            retention,
            retained,
            ..
        } = *self;
        let open_bids = (self.port_range.size() * usize::from(self.open_bid_share)).div_ceil(100);
        let limits = Limits { per_owner: self.owner_port_limit.into(), open_bids };
        Policy {
            bid_ttl,
            manifest_ttl,
            repair_window,
            in_flight_timeout,
            retention,
            retained,
            abandon_after: self.abandon_after,
            offers: Offers {
                pairs: !self.no_protocol_pairs,
                passthrough: self.has_webhook() && !self.no_passthrough,
            },
            // Without a webhook, a pod's successor would be no better off.
            evicts: self.has_webhook() && !self.no_evictions,
            eviction_pause: self.eviction_pause,
            limits,
            follows_chain: self.node.is_some(),
        }
    }

    pub fn history(&self) -> Keeping {
        let time = SignedDuration::from_hours(24 * i64::from(self.history_days));
        Keeping { time, pages: usize::from(self.history_megabytes) * 1_000_000 / PAGE_BYTES }
    }

    fn has_webhook(&self) -> bool {
        self.webhook_url.is_some() || self.webhook_service.is_some()
    }

    /// A port without an address listens on every address in a pod, and on loopback anywhere else.
    pub fn resolve(&self, listen: Listen) -> SocketAddr {
        let default = match (std::env::var_os("KUBERNETES_SERVICE_HOST"), self.pod_ip) {
            (None, _) => Ipv4Addr::LOCALHOST.into(),
            (Some(_), Some(IpAddr::V6(_))) => Ipv6Addr::UNSPECIFIED.into(),
            (Some(_), _) => Ipv4Addr::UNSPECIFIED.into(),
        };
        SocketAddr::new(listen.ip.unwrap_or(default), listen.port)
    }

    pub fn advertise(&self, listens: SocketAddr) -> SocketAddr {
        SocketAddr::new(self.pod_ip.unwrap_or(listens.ip()), listens.port())
    }

    /// `None` if there is to be no webhook.
    pub fn webhook(&self, namespace: &str) -> Option<Address> {
        let service = |name| Address::Service { name, namespace: namespace.to_owned() };
        self.webhook_url.clone().map(Address::Url).or(self.webhook_service.clone().map(service))
    }

    pub fn tls_files(&self) -> Option<Files> {
        let (certificate, key) = self.tls_cert_file.clone().zip(self.tls_key_file.clone())?;
        // With `--webhook-url` and no CA file, the certificate itself is the CA bundle, because
        // nobody else fills in the bundle of a configuration that the operator made.
        let itself = self.webhook_url.as_ref().map(|_| certificate.clone());
        Some(Files { certificate, key, authority: self.tls_ca_file.clone().or(itself) })
    }
}

fn host(text: &str) -> Result<String, &'static str> {
    is_host(text)
        .then(|| text.to_owned())
        .ok_or("write a hostname or an IP address, with no scheme or port")
}

fn webhook_url(text: &str) -> Result<Url, &'static str> {
    let is_bare = |url: &Url| url.as_str() == format!("{}/", url.origin().ascii_serialization());
    let url = Url::parse(text).ok().filter(|url| url.scheme() == "https" && is_bare(url));
    url.ok_or("write an https URL with no path, as in https://127.0.0.1:8443")
}

fn name(text: &str) -> Result<String, &'static str> {
    let hint = "write a Kubernetes name: up to 63 lower-case letters, digits and inner hyphens";
    is_dns_label(text).then(|| text.to_owned()).ok_or(hint)
}

#[derive(Clone, Copy, Debug)]
pub struct Listen {
    ip: Option<IpAddr>,
    port: u16,
}

fn listen(text: &str) -> Result<Listen, &'static str> {
    let port_only = text.trim_start_matches(':').parse().map(|port| Listen { ip: None, port });
    let full = |address: SocketAddr| Listen { ip: Some(address.ip()), port: address.port() };
    port_only
        .or_else(|_| text.parse().map(full))
        .map_err(|_| "write a port, or an address and a port, as in 0.0.0.0:8080")
}
