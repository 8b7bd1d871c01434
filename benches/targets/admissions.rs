//! What the webhook adds to a create.

use serde_json::{Value, json};

use crate::{
    above_the_range,
    measure::{Figure, Samples, until_quiet},
    testbed::*,
};

const CREATES: usize = 1000;
/// The pod to which the baseline's webhook does what the operator does to ours.
const PATCHED: &str = "patched";
const BASELINE: &str = "/api/v1/namespaces/akash-port-holds";

/// A deployed lease, and a webhook that does nothing. That one sees only akash-port-holds,
/// which the operator's own do not.
pub struct Scene {
    bid: Bid,
    service: Value,
    pod: Value,
    _idle: Hook,
}

impl Scene {
    pub async fn new(site: &Site) -> Self {
        let bid = Bid::new(999_999);
        let apps = [app("web").tcp(80, 8080)];
        let idle = Hook::serve().await;
        site.request(&bid, 1, None).await;
        let version = site.provider.begin(&bid, &apps).await;
        let parts = Parts { bid: &bid, app: &apps[0], version: &version };
        let service = parts.service(true);
        let mut pod = parts.pod();
        pod["metadata"]["name"] = json!("web");

        let mut webhooks = site.kube.get(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap()
            ["webhooks"]
            .take();
        // Those for second calls are left out, as the operator's first answer makes them needless.
        let is_first = |webhook: &Value| !webhook["name"].as_str().unwrap().contains("-again");
        webhooks.as_array_mut().unwrap().retain(is_first);
        for webhook in webhooks.as_array_mut().unwrap() {
            webhook["clientConfig"] = idle.client_config.clone();
            webhook["failurePolicy"] = json!("Fail");
            webhook["namespaceSelector"] =
                json!({"matchLabels": {"kubernetes.io/metadata.name": "akash-port-holds"}});
            webhook["objectSelector"] = json!({"matchLabels": {"akash.network": "true"}});
        }
        site.kube
            .post(WEBHOOKS, &json!({"metadata": {"name": "idle"}, "webhooks": webhooks}))
            .await
            .unwrap();
        for namespace in [&bid.namespace_path(), BASELINE] {
            site.until_served(&format!("{namespace}/serviceaccounts/default")).await;
        }
        let dry_run = format!("{}/pods?dryRun=All", bid.namespace_path());
        idle.patch(PATCHED, &additions(&pod, &site.kube.post(&dry_run, &pod).await.unwrap()));
        Self { bid, service, pod, _idle: idle }
    }

    pub async fn measure(&self, site: &Site) -> Vec<Figure> {
        let services = self.bid.services_path();
        let [ours, plain] =
            creates(site, [(&services, &self.service), (HOLDS, &above_the_range(&self.service))])
                .await;
        let mut figures =
            vec![ours.median_against(&plain, "Create a lease's Service", 0.0).without_target()];
        let (pods, others) =
            (format!("{}/pods", self.bid.namespace_path()), format!("{BASELINE}/pods"));
        let mut patched = self.pod.clone();
        patched["metadata"]["name"] = json!(PATCHED);
        let [ours, plain, patched] =
            creates(site, [(&pods, &self.pod), (&others, &self.pod), (&others, &patched)]).await;
        figures.push(ours.median_against(&plain, "Create a lease's pod", 1.2).without_target());
        let name = "The same, against a webhook with our patch ready-made";
        figures.push(ours.median_against(&patched, name, 1.1));

        let mut service = stranger("plain", &[0]);
        service["metadata"]["labels"] = json!({"akash.network": "true"});
        let [ours, plain] =
            creates(site, [(STRANGERS, &service), (HOLDS, &above_the_range(&service))]).await;
        figures.push(ours.median_against(&plain, "Create another Service", 0.0).without_target());
        figures
    }
}

/// The patch that gives `pod` the variables and labels that it has when `admitted`.
fn additions(pod: &Value, admitted: &Value) -> Value {
    let add = |path: String, value: &Value| json!({"op": "add", "path": path, "value": value});
    let [before, after] = [pod, admitted].map(|pod| items(&pod["spec"]["containers"][0]["env"]));
    assert!(after.len() > before.len(), "the pod got no variables");
    let variables = after.iter().enumerate().filter(|(_, variable)| !before.contains(variable));
    let labels = admitted["metadata"]["labels"].as_object().unwrap().iter();
    let labels = labels
        .filter(|(name, _)| pod["metadata"]["labels"].get(name).is_none())
        .map(|(name, value)| add(format!("/metadata/labels/{}", name.replace('/', "~1")), value));
    variables
        .map(|(at, variable)| add(format!("/spec/containers/0/env/{at}"), variable))
        .chain(labels)
        .collect()
}

/// Creates and deletes each object in its collection. The order is shuffled in every round, so that
/// none always pays for what another's delete sets off.
async fn creates<const N: usize>(site: &Site, sides: [(&str, &Value); N]) -> [Samples; N] {
    let mut sides = sides.map(|(collection, object)| (collection, object, Samples::default()));
    let mut turns = sides.each_mut();
    let mut rng = fastrand::Rng::with_seed(1);
    until_quiet().await;
    for _ in 0..CREATES {
        rng.shuffle(&mut turns);
        for (collection, object, samples) in &mut turns {
            samples.time(site.kube.post(collection, object)).await.unwrap();
            let name = object["metadata"]["name"].as_str().unwrap();
            site.kube.delete(&format!("{collection}/{name}")).await.unwrap();
        }
    }
    sides.map(|(.., samples)| samples)
}
