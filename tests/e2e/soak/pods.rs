//! Compares a lease's pods with its Services, and judges each eviction.

use serde_json::Value;

use super::*;

const PODS_JUDGED: &str = "pods that were right at rest";
pub const EVICTED: &str = "pods evicted";

/// What a lease of the usual shape asks for, beyond its ports.
#[derive(Clone, Copy, PartialEq)]
pub enum Extra {
    Nothing,
    /// For `web`.
    Passthrough,
    /// For `bew`.
    LeasedIp,
}

/// By service, the value that each of its pods needs of a variable.
type Needs = Vec<(&'static str, &'static str, String)>;

impl Extra {
    pub fn add_to(self, [bew, web]: [App; 2]) -> Vec<App> {
        let bew = bew.env("PORT", "$(AKASH_EXTERNAL_PORT_80)");
        let web = web.env("PORT", "$(AKASH_EXTERNAL_PORT_53)");
        match self {
            Self::Nothing => vec![bew, web],
            Self::Passthrough => {
                let web = web.env("AKASH_PORT_PASSTHROUGH", "53");
                vec![bew, web.env("AKASH_LISTEN_PORT_53", "53")]
            }
            Self::LeasedIp => vec![bew.on_leased_ip().env("IP", "$(AKASH_EXTERNAL_IP)"), web],
        }
    }

    fn needs(self, services: &[Value]) -> Option<Needs> {
        let named = |name: &str| services.iter().find(|one| one["metadata"]["name"] == name);
        let bew = &named("bew-np")?["spec"]["ports"][0];
        let web = items(&named("web-np")?["spec"]["ports"]).iter().find(|one| one["port"] == 53)?;
        let mut needs = vec![
            ("bew", "PORT", bew["nodePort"].to_string()),
            ("web", "PORT", web["nodePort"].to_string()),
        ];
        match self {
            Self::Nothing => {}
            // Whether or not it is in effect, the Service must lead to where the pod listens.
            Self::Passthrough => {
                needs.push(("web", "AKASH_LISTEN_PORT_53", web["targetPort"].to_string()));
            }
            Self::LeasedIp => {
                let ingress = &named("bew-ip-8080-tcp")?["status"]["loadBalancer"]["ingress"];
                needs.push(("bew", "IP", ingress[0]["ip"].as_str()?.to_owned()));
            }
        }
        Some(needs)
    }
}

fn label<'a>(pod: &'a Value, name: &str) -> &'a Value {
    &pod["metadata"]["labels"][format!("akash.network/{name}")]
}

fn is_right(pod: &Value, needs: &Needs) -> bool {
    let mut own = needs.iter().filter(|(service, ..)| label(pod, "manifest-service") == service);
    own.all(|(_, name, value)| variable(pod, name).as_ref() == Some(value))
}

impl Soak {
    /// What the provider's IP operator and MetalLB do after a deploy. Says whether it worked.
    pub(super) async fn lease_ip(&self, bid: &Bid, app: &App) -> bool {
        let balancer = load_balancers(bid, app).remove(0);
        let services = bid.services_path();
        if !self.attempt(&bid.namespace(), &[], self.provider.0.post(&services, &balancer)).await {
            return false;
        }
        let name = balancer["metadata"]["name"].as_str().unwrap();
        let status = ingress_status(&[&format!("192.0.2.{}", bid.dseq % 250 + 1)]);
        self.insist("PATCH", &format!("{services}/{name}/status"), Some(&status)).await;
        true
    }

    async fn list(&self, path: &str) -> Vec<Value> {
        items(&self.insist("GET", path, None).await.unwrap_or_default()["items"]).to_vec()
    }

    /// For a lease that runs on its promised ports. With no kubelet, no rollout ever ends, so only
    /// the pods of the latest Manifest must be right.
    pub(super) async fn judge_pods(&self, bid: &Bid, extra: Extra) {
        let manifest = self.insist("GET", &bid.manifest_path(), None).await.unwrap_or_default();
        let version = &manifest["metadata"]["resourceVersion"];
        let look = || async {
            let needs = extra.needs(&self.list(&bid.services_path()).await).unwrap_or_default();
            let mut pods = self.list(&bid.pods_path()).await;
            pods.retain(|pod| is_live(pod) && label(pod, "manifest.resource.version") == version);
            (needs, pods)
        };
        let at_rest = || async {
            let (needs, pods) = look().await;
            let is_whole = !needs.is_empty() && pods.len() == 2;
            (is_whole && pods.iter().all(|pod| is_right(pod, &needs))).then_some(needs)
        };
        let Some(needs) = self.within(at_rest).await else {
            let (needs, pods) = look().await;
            let variables = Vec::from_iter(pods.iter().map(environment));
            self.blame(WRONG_PODS, format!("lease {} needs {needs:?}: {variables:?}", bid.dseq));
            return self.print_log_of(bid);
        };
        *self.counts.borrow_mut().entry(PODS_JUDGED).or_default() += 2;
        for pod in self.proxies.iter().flat_map(|proxy| proxy.take_evicted(&bid.namespace())) {
            self.count(EVICTED);
            if is_right(&pod, &needs) {
                self.blame(NEEDLESS, format!("{} of lease {}", pod["metadata"]["name"], bid.dseq));
                self.print_log_of(bid);
            }
        }
    }
}
