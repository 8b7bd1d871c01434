//! A cluster that is already running, and that the user names.

use super::*;

const KUBECONFIG: &str = "AKASH_PORTS_E2E_KUBECONFIG";
/// The URL of the tenants' API. Without it, the API is asked through the apiserver.
const API: &str = "AKASH_PORTS_E2E_API";
/// The address at which NodePorts can be dialled. Without it, each node's own is.
const NODE: &str = "AKASH_PORTS_E2E_NODE";

pub struct Running {
    pub site: Site,
    proxy: (u16, Process),
}

impl Running {
    pub async fn join() -> Self {
        let kubeconfig =
            std::env::var(KUBECONFIG).unwrap_or_else(|_| panic!("{KUBECONFIG} is not set"));
        let site = Site::at(kubeconfig.into(), None).await;
        let port = free_port();
        site.install_provider().await;
        let mut kubectl = site.tool("kubectl");
        let proxy = site.sandbox.spawn("proxy", kubectl.args(["proxy", &format!("--port={port}")]));
        Self { site, proxy: (port, proxy) }
    }

    pub async fn stage(&self) -> Stage<'_> {
        let service = format!("{OWN_NAMESPACE}/services/akash-port-operator:api/proxy");
        let api =
            std::env::var(API).unwrap_or(format!("http://127.0.0.1:{}{service}", self.proxy.0));
        let address = |node: &serde_json::Value| {
            let mut addresses = items(&node["status"]["addresses"]).iter();
            Some(addresses.find(|one| one["type"] == "InternalIP")?["address"].as_str()?.to_owned())
        };
        let nodes = match std::env::var(NODE) {
            Ok(node) => vec![node],
            Err(_) => {
                self.site.kube.list("/api/v1/nodes").await.iter().filter_map(address).collect()
            }
        };
        let clients = nodes.into_iter().map(|node| Client { prefix: &[], node }).collect();
        Stage { site: &self.site, api, clients }
    }
}
