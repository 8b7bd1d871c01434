//! Plain JSON calls to an apiserver, with no retries.

use std::{path::Path, time::Duration};

use axum::http::Request;
use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::Value;

/// `code` is 0 if there was no answer.
#[derive(Clone, Debug)]
pub struct Failure {
    pub code: u16,
    pub message: String,
}

pub type Reply = Result<Value, Failure>;

#[derive(Clone)]
pub struct Kube(pub kube::Client);

impl Kube {
    pub async fn new(kubeconfig: &Path) -> Self {
        rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
        let file = Kubeconfig::read_from(kubeconfig).unwrap();
        let mut config = kube::Config::from_custom_kubeconfig(file, &KubeConfigOptions::default())
            .await
            .unwrap();
        (config.default_retry, config.proxy_url) = (false, None);
        Self(config.try_into().unwrap())
    }

    pub async fn call(&self, method: &str, path: &str, body: Option<&Value>) -> Reply {
        let content = match (method, body) {
            ("PATCH", Some(Value::Array(_))) => "json-patch+json",
            ("PATCH", _) => "merge-patch+json",
            _ => "json",
        };
        self.call_as(method, path, content, body).await
    }

    /// `content` is the body's type, after `application/`.
    pub async fn call_as(
        &self,
        method: &str,
        path: &str,
        content: &str,
        body: Option<&Value>,
    ) -> Reply {
        let content = format!("application/{content}");
        let request = Request::builder().method(method).uri(path).header("content-type", content);
        let request =
            request.body(body.map(Value::to_string).unwrap_or_default().into_bytes()).unwrap();
        match tokio::time::timeout(Duration::from_secs(60), self.0.request_text(request)).await {
            Ok(Ok(text)) => Ok(serde_json::from_str(&text).unwrap_or(Value::String(text))),
            Ok(Err(kube::Error::Api(status))) => {
                Err(Failure { code: status.code, message: status.message })
            }
            Ok(Err(other)) => Err(Failure { code: 0, message: other.to_string() }),
            Err(_) => Err(Failure { code: 0, message: "timed out".into() }),
        }
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.call("GET", path, None).await
    }

    /// `None` if it is not found.
    pub async fn find(&self, path: &str) -> Result<Option<Value>, Failure> {
        self.get(path)
            .await
            .map(Some)
            .or_else(|error| if error.code == 404 { Ok(None) } else { Err(error) })
    }

    pub async fn list(&self, path: &str) -> Vec<Value> {
        super::items(&self.get(path).await.unwrap()["items"]).to_vec()
    }

    pub async fn post(&self, path: &str, body: &Value) -> Reply {
        self.call("POST", path, Some(body)).await
    }

    pub async fn put(&self, path: &str, body: &Value) -> Reply {
        self.call("PUT", path, Some(body)).await
    }

    /// A JSON patch if `body` is an array, or else a merge patch.
    pub async fn patch(&self, path: &str, body: &Value) -> Reply {
        self.call("PATCH", path, Some(body)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        self.call("DELETE", path, None).await
    }
}

pub const RESERVATIONS: &str = "/apis/akash.network/v1alpha1/portreservations";
pub const MANIFESTS: &str = "/apis/akash.network/v2beta2/namespaces/lease/manifests";
pub const NAMESPACES: &str = "/api/v1/namespaces";
pub const CRDS: &str = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions";
pub const WEBHOOKS: &str = "/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations";
/// The webhook does not see writes to these.
pub const HOLDS: &str = "/api/v1/namespaces/akash-port-holds/services";
pub const STRANGERS: &str = "/api/v1/namespaces/default/services";

/// The NodePorts of a Service, in its order.
pub fn node_ports(service: &Value) -> Vec<u16> {
    super::numbers(&service["spec"]["ports"], "nodePort")
}

/// A NodePort Service that has nothing to do with Akash. The apiserver chooses where a port is 0.
pub fn stranger(name: &str, node_ports: &[u16]) -> Value {
    let port = |(index, node_port): (usize, &u16)| serde_json::json!({"name": format!("p{index}"), "port": index + 1, "nodePort": node_port});
    let ports: Vec<_> = node_ports.iter().enumerate().map(port).collect();
    serde_json::json!({"metadata": {"name": name}, "spec": {"type": "NodePort", "ports": ports}})
}
