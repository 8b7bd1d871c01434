//! What the two MutatingWebhookConfigurations should be. The chart's `webhook.yaml` has the same
//! webhooks, and says why they are as they are.

use std::time::Duration;

use anyhow::{Result, bail};
use k8s_openapi::{
    ByteString,
    api::admissionregistration::v1::{MutatingWebhook, MutatingWebhookConfiguration},
    apimachinery::pkg::apis::meta::v1::LabelSelector,
};
use kube::core::{Selector, SelectorExt};
use reqwest::Url;
use serde_json::{Value, json};

use crate::{
    cluster::{MANAGER, decode::SERVICE_LABEL},
    contract::metadata::VARIABLES_LABEL,
    model::deadlines,
};

const HAS_NODE_PORTS: &str = "object.spec.type in ['NodePort', 'LoadBalancer']";
const CHANGES_SPEC_OR_IS_STALE: &str = "oldObject == null || object.spec != oldObject.spec || \
    object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion";
const IS_UNANSWERED: &str = "!request.dryRun && (\
    (object.spec.?allocateLoadBalancerNodePorts.orValue(true) && \
    object.spec.?ports.orValue([]).exists(entry, !has(entry.nodePort))) || \
    (object.spec.type == 'LoadBalancer' && \
    object.spec.?externalTrafficPolicy.orValue('') == 'Local' && \
    !has(object.spec.healthCheckNodePort)) || \
    (oldObject != null && has(object.metadata.resourceVersion) && \
    object.metadata.resourceVersion != oldObject.metadata.resourceVersion))";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Configuration {
    /// For the Services and pods that the provider makes from a Manifest.
    Leases,
    /// For all other Services. Configurations run in the order of their names, so this one comes
    /// after other people's webhooks.
    Last,
}

impl Configuration {
    pub const ALL: [Self; 2] = [Self::Leases, Self::Last];

    pub fn name(self) -> &'static str {
        match self {
            Self::Leases => MANAGER,
            Self::Last => "zzz-akash-port-operator",
        }
    }

    /// Why the configuration `live` would not send us the writes that we need. The webhooks for
    /// second calls are optional.
    ///
    /// Managed clusters add selectors of their own, so the selectors are tested against a typical
    /// write, and not compared with the chart's.
    pub fn flaw(self, live: &MutatingWebhookConfiguration) -> Option<String> {
        let needed: &[(&str, &str)] = match self {
            Self::Leases => &[("services", "services"), ("pods", "pods")],
            Self::Last => &[("other-services", "services")],
        };
        let webhooks = live.webhooks.as_deref().unwrap_or_default();
        needed.iter().find_map(|(name, resource)| {
            let name = webhook_name(name);
            let Some(webhook) = webhooks.iter().find(|webhook| webhook.name == name) else {
                return Some(format!("lacks the webhook {name}"));
            };
            let part = self.unfit_part(webhook, resource)?;
            Some(format!("has a webhook {name} that sees no {resource}, because of its {part}"))
        })
    }

    fn unfit_part(self, webhook: &MutatingWebhook, resource: &str) -> Option<&'static str> {
        let lease = ["akash.network", "akash.network/namespace", "akash.network/lease.id.owner"];
        let (of_namespace, of_object): (&[_], &[_]) = match self {
            Self::Leases => (&lease, &["akash.network", "akash.network/namespace", SERVICE_LABEL]),
            Self::Last => (&[], &[]),
        };
        let selects = |selector: &Option<LabelSelector>, keys: &[&str]| {
            let labels = keys.iter().map(|key| (key.to_string(), "true".to_owned())).collect();
            let selector = Selector::try_from(selector.clone().unwrap_or_default());
            selector.is_ok_and(|selector| selector.matches(&labels))
        };
        let names = |list: &Option<Vec<String>>, name: &str| {
            list.iter().flatten().any(|listed| listed == name || listed == "*")
        };
        let mut rules = webhook.rules.iter().flatten();
        let has_rule =
            rules.any(|rule| names(&rule.resources, resource) && names(&rule.operations, "CREATE"));
        let parts = [
            (selects(&webhook.namespace_selector, of_namespace), "namespaceSelector"),
            (selects(&webhook.object_selector, of_object), "objectSelector"),
            (has_rule, "rules"),
        ];
        parts.into_iter().find(|(is_fit, _)| !is_fit).map(|(_, part)| part)
    }
}

fn webhook_name(short_name: &str) -> String {
    format!("{short_name}.ports.akash.network")
}

/// Where the apiserver finds the webhook.
#[derive(Clone, Debug)]
pub enum Address {
    /// The operator runs outside the cluster, and makes the configuration itself.
    Url(Url),
    /// The chart made the configuration. Only its path and CA bundle are ours to write.
    Service { name: String, namespace: String },
}

impl Address {
    /// The name that the certificate must have.
    pub fn host(&self) -> String {
        match self {
            Self::Url(url) => {
                url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned()
            }
            Self::Service { name, namespace } => format!("{name}.{namespace}.svc"),
        }
    }
}

/// What the configuration should be. If `bundle` is `None`, `caBundle` is left to somebody else,
/// such as cert-manager.
pub fn desired(
    which: Configuration,
    live: Option<&MutatingWebhookConfiguration>,
    address: &Address,
    work_namespace: &str,
    token: &str,
    bundle: Option<&[u8]>,
) -> Result<MutatingWebhookConfiguration> {
    let mut config = live.cloned().unwrap_or_default();
    let by_service =
        config.webhooks.iter().flatten().any(|hook| hook.client_config.service.is_some());
    match address {
        Address::Url(_) if by_service => {
            bail!("it belongs to an install in the cluster: remove that, or --webhook-url")
        }
        Address::Url(url) => {
            config.metadata.name = Some(which.name().into());
            config.webhooks = Some(webhooks(which, url.join(token)?.as_str(), work_namespace)?);
        }
        Address::Service { .. } if !by_service => {
            bail!("it is missing: install or upgrade the chart again")
        }
        Address::Service { .. } => {}
    }
    for client in config.webhooks.iter_mut().flatten().map(|hook| &mut hook.client_config) {
        if let Some(service) = &mut client.service {
            service.path = Some(format!("/{token}"));
        }
        if let Some(bundle) = bundle {
            client.ca_bundle = Some(ByteString(bundle.to_vec()));
        }
    }
    Ok(config)
}

/// Every default is spelt out, so that these webhooks equal what the apiserver stores and cause no
/// needless write.
fn webhooks(
    which: Configuration,
    url: &str,
    work_namespace: &str,
) -> serde_json::Result<Vec<MutatingWebhook>> {
    let label = |key: &str, operator: &str| json!({"key": key, "operator": operator});
    let webhook = |name: &str, resource: &str, operations: &[&str], timeout: Duration| {
        json!({
            "name": webhook_name(name),
            "clientConfig": {"url": url},
            "rules": [{
                "apiGroups": [""],
                "apiVersions": ["v1"],
                "resources": [resource],
                "operations": operations,
                "scope": "Namespaced",
            }],
            "admissionReviewVersions": ["v1"],
            "failurePolicy": "Ignore",
            "matchPolicy": "Equivalent",
            "reinvocationPolicy": "Never",
            "sideEffects": "NoneOnDryRun",
            "timeoutSeconds": timeout.as_secs(),
            "objectSelector": {},
        })
    };
    let for_services = |name: &str, timeout: Duration, condition: Value| {
        let mut webhook = webhook(name, "services", &["CREATE", "UPDATE"], timeout);
        webhook["namespaceSelector"] = json!({"matchExpressions": [
            {"key": "kubernetes.io/metadata.name", "operator": "NotIn", "values": [work_namespace]},
        ]});
        webhook["matchConditions"] =
            json!([{"name": "has-node-ports", "expression": HAS_NODE_PORTS}, condition]);
        webhook
    };
    let first_call = |name: &str, operator: &str| {
        let condition =
            json!({"name": "changes-spec-or-is-stale", "expression": CHANGES_SPEC_OR_IS_STALE});
        let mut webhook = for_services(name, deadlines::SERVICE_WEBHOOK, condition);
        webhook["objectSelector"] = json!({"matchExpressions": [label(SERVICE_LABEL, operator)]});
        webhook
    };
    let for_pods = |name: &str, timeout: Duration, labels: Value| {
        let mut webhook = webhook(name, "pods", &["CREATE"], timeout);
        webhook["namespaceSelector"] =
            json!({"matchExpressions": [label("akash.network/lease.id.owner", "Exists")]});
        webhook["objectSelector"] = json!({"matchExpressions": labels});
        webhook
    };
    let of_a_lease = label(SERVICE_LABEL, "Exists");
    let without_variables = label(VARIABLES_LABEL, "DoesNotExist");
    let unanswered = json!({"name": "is-unanswered", "expression": IS_UNANSWERED});
    serde_json::from_value(match which {
        Configuration::Leases => json!([
            first_call("services", "Exists"),
            for_pods("pods", deadlines::POD_WEBHOOK, json!([of_a_lease])),
            for_pods("pods-again", deadlines::SECOND_CALL, json!([of_a_lease, without_variables])),
        ]),
        Configuration::Last => json!([
            first_call("other-services", "DoesNotExist"),
            for_services("services-again", deadlines::SECOND_CALL, unanswered),
        ]),
    })
}
