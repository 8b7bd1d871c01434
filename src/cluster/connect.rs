//! Finds the cluster as kubectl does.

use std::{net::IpAddr, path::Path};

use anyhow::{Context, Result, anyhow};
use axum::http::Uri;
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};

use super::{
    error::{Error, call},
    watch::SILENCE,
};

pub struct Clients {
    /// Closes a connection that has been silent for [`SILENCE`], even an idle one, so that no dead
    /// connection is reused after a network partition.
    pub usual: Client,
    /// Has no such read timeout, for the writes that must not be cut short.
    pub for_port_writes: Client,
    /// The kubeconfig's context, in words.
    origin: String,
    server: Uri,
}

impl Clients {
    /// Makes one call, and says which part of the kubeconfig is at fault if that fails.
    pub async fn try_once(&self) -> Result<()> {
        let Self { origin, server, .. } = self;
        let mut is_about_tls = false;
        let asked = async {
            self.usual
                .apiserver_version()
                .await
                .inspect_err(|error| is_about_tls = has_tls_cause(error))
        };
        match call(asked).await.map(drop) {
            Err(error) if error.code() == Some(401) => Err(anyhow!(
                "{server} does not accept the credentials of the user of {origin}: {error}"
            )),
            Err(Error::Transport(cause)) if is_about_tls => Err(anyhow!(
                "TLS with {server} fails, so look at the certificate-authority of the cluster of {origin}: {cause}"
            )),
            Err(Error::Transport(cause)) => Err(anyhow!(
                "cannot reach {server}, the server of the cluster of {origin}: {cause}"
            )),
            Err(Error::Timeout) => {
                Err(anyhow!("{server}, the server of the cluster of {origin}, does not answer"))
            }
            _ => Ok(()),
        }
    }
}

fn has_tls_cause(error: &kube::Error) -> bool {
    fn inner<'a>(
        error: &&'a (dyn std::error::Error + 'static),
    ) -> Option<&'a (dyn std::error::Error + 'static)> {
        // An I/O error does not give the error that it wraps as its source.
        match error.downcast_ref::<std::io::Error>() {
            Some(wrapper) => wrapper.get_ref().map(|wrapped| wrapped as _),
            None => error.source(),
        }
    }
    std::iter::successors(Some(error as &dyn std::error::Error), inner)
        .any(|cause| cause.is::<rustls::Error>())
}

/// Prefers a kubeconfig to the pod's service account. kube's errors already quote their causes, so
/// only the outermost message is passed on.
async fn read_config(file: Option<&Path>, context: Option<&str>) -> Result<(Config, String)> {
    let kubeconfig = match file.map_or_else(Kubeconfig::read, Kubeconfig::read_from) {
        Ok(kubeconfig) => kubeconfig,
        Err(error) => {
            let in_a_pod = Config::incluster().ok().filter(|_| file.is_none() && context.is_none());
            let config = in_a_pod.with_context(|| {
                format!("no cluster found: {error}. Set KUBECONFIG, or run in a pod with a service account")
            })?;
            return Ok((config, "the pod's service account".into()));
        }
    };
    let name = context.or(kubeconfig.current_context.as_deref());
    let name = name.context("the kubeconfig has no current-context")?.to_owned();
    let origin = format!("the kubeconfig's context {name:?}");
    let options = KubeConfigOptions { context: Some(name), ..KubeConfigOptions::default() };
    match Config::from_custom_kubeconfig(kubeconfig, &options).await {
        Ok(config) => Ok((config, origin)),
        Err(error) => Err(anyhow!("cannot use {origin}: {error}")),
    }
}

/// `file` and `context` are kubectl's `--kubeconfig` and `--context`.
pub async fn connect(file: Option<&Path>, context: Option<&str>) -> Result<Clients> {
    let (mut config, origin) = read_config(file, context).await?;
    // Retries are left to each caller, which knows whether it has time for a second try.
    config.default_retry = false;
    let mut variables = ["HTTPS_PROXY", "https_proxy"].into_iter().flat_map(std::env::var);
    if let Some(proxy) = variables.find(|text| !text.is_empty())
        && config.proxy_url.is_some()
        && config.proxy_url == proxy.parse().ok()
    {
        config.proxy_url = proxy_for(&config.cluster_url, &proxy);
    }
    let mut usual = config.clone();
    usual.read_timeout = Some(SILENCE);
    usual.reset_reader_on_write = true;
    let server = config.cluster_url.clone();
    let client = |config: Config| {
        Client::try_from(config).map_err(|error: kube::Error| {
            anyhow!("cannot use the user or the certificate-authority of {origin}: {error}")
        })
    };
    Ok(Clients { usual: client(usual)?, for_port_writes: client(config)?, origin, server })
}

/// Reads `HTTPS_PROXY` as kubectl does. kube would use the proxy for loopback too, and needs the
/// proxy's URL to have a scheme.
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
