//! Finds the cluster as kubectl does.

use std::net::IpAddr;

use anyhow::Context;
use axum::http::Uri;
use kube::{Client, Config};

use super::watch::SILENCE;

pub struct Clients {
    /// It gives a silent connection up, idle or not, so that none outlives a cut in the network.
    pub usual: Client,
    /// For the writes that must not be cut short.
    pub patient: Client,
}

pub async fn connect() -> anyhow::Result<Clients> {
    let mut config = Config::infer()
        .await
        .context("no cluster found: set KUBECONFIG, or run in a pod with a service account")?;
    // Whoever makes a call knows better whether there is time for a second try.
    config.default_retry = false;
    let mut variables = ["HTTPS_PROXY", "https_proxy"].into_iter().flat_map(std::env::var);
    if let Some(proxy) = variables.find(|text| !text.is_empty())
        && config.proxy_url.is_some()
        && config.proxy_url == proxy.parse().ok()
    {
        config.proxy_url = proxy_for(&config.cluster_url, &proxy);
    }
    let mut usual = config.clone();
    (usual.read_timeout, usual.reset_reader_on_write) = (Some(SILENCE), true);
    Ok(Clients { usual: usual.try_into()?, patient: config.try_into()? })
}

/// What kubectl makes of `HTTPS_PROXY`. kube would use it for loopback too, and needs its scheme.
fn proxy_for(server: &Uri, proxy: &str) -> Option<Uri> {
    let host = server.host()?.trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let scheme = if proxy.contains("://") { "" } else { "http://" };
    let applies = server.scheme_str() == Some("https") && !is_local;
    format!("{scheme}{proxy}").parse().ok().filter(|_| applies)
}

#[cfg(test)]
mod tests {

    #[test]
    fn the_variable_applies_to_https_beyond_loopback() {
        for (server, proxy, expected) in [
            ("https://k8s.example:6443", "socks5://p:1", Some("socks5://p:1/")),
            ("https://k8s.example:6443", "p:1", Some("http://p:1/")),
            ("http://k8s.example:8001", "p:1", None),
            ("https://127.0.0.1:6443", "p:1", None),
            ("https://[::1]:6443", "p:1", None),
            ("https://localhost:6443", "p:1", None),
        ] {
            let found = super::proxy_for(&server.parse().unwrap(), proxy);
            assert_eq!(found.map(|url| url.to_string()).as_deref(), expected, "{server}");
        }
    }
}
