//! What the MutatingWebhookConfiguration should be.

use std::time::Duration;

use anyhow::{Result, bail};
use k8s_openapi::{
    ByteString,
    api::admissionregistration::v1::{MutatingWebhook, MutatingWebhookConfiguration},
};
use reqwest::Url;
use serde_json::json;

use crate::{
    cluster::{MANAGER, decode::SERVICE_LABEL},
    model::deadlines,
};

/// A stale write may have been outdated by one of ours, and can then be brought up to date.
const CHANGES_SPEC_OR_IS_STALE: &str = "oldObject == null || object.spec != oldObject.spec || \
    object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion";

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

/// With no `bundle`, somebody else keeps that field.
pub fn desired(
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
            config.metadata.name = Some(MANAGER.into());
            config.webhooks = Some(webhooks(url.join(token)?.as_str(), work_namespace)?);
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

/// Every default is spelt out, so that these equal what the apiserver stores.
fn webhooks(url: &str, work_namespace: &str) -> serde_json::Result<Vec<MutatingWebhook>> {
    let only = |key: &str| json!({"matchExpressions": [{"key": key, "operator": "Exists"}]});
    let webhook = |resource: &str, operations: &[&str], timeout: Duration| {
        json!({
            "name": format!("{resource}.ports.akash.network"),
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
    let mut services = webhook("services", &["CREATE", "UPDATE"], deadlines::SERVICE_WEBHOOK);
    services["namespaceSelector"] = json!({"matchExpressions": [
        {"key": "kubernetes.io/metadata.name", "operator": "NotIn", "values": [work_namespace]},
    ]});
    services["matchConditions"] = json!([
        {"name": "has-node-ports", "expression": "object.spec.type in ['NodePort', 'LoadBalancer']"},
        {"name": "changes-spec-or-is-stale", "expression": CHANGES_SPEC_OR_IS_STALE},
    ]);
    let mut pods = webhook("pods", &["CREATE"], deadlines::POD_WEBHOOK);
    pods["namespaceSelector"] = only("akash.network/lease.id.owner");
    pods["objectSelector"] = only(SERVICE_LABEL);
    serde_json::from_value(json!([services, pods]))
}
