//! What the webhook adds to a create.

use serde_json::{Value, json};

use crate::{
    measure::{Figure, Samples, Target, until_quiet},
    testbed::*,
};

const ROUNDS: usize = 250;
/// A pod's create is short, so its ratio needs more samples.
const CREATES: usize = 1000;
/// The pod to which the baseline's webhook does what the operator does to ours.
const PATCHED: &str = "patched";
const BASELINE: &str = "/api/v1/namespaces/akash-port-holds";

/// Two deployed leases, and a webhook that does nothing. That one sees only the hold namespace,
/// which the operator's own do not.
pub struct Scene {
    /// The second has a spare, which must be held again after its hand-over.
    leases: [(Bid, Value); 2],
    pod: Value,
    _idle: Hook,
}

impl Scene {
    pub async fn new(site: &Site) -> Self {
        let (bid, apps, idle) =
            (Bid::new(999_999), [app("web").tcp(80, 8080)], Hook::serve().await);
        site.request(&bid, 1, None).await;
        let version = site.provider.begin(&bid, &apps).await;
        let parts = Parts { bid: &bid, app: &apps[0], version: &version };
        let (service, mut pod) = (parts.service(true), parts.pod());
        let with_spare = Bid::new(999_998);
        site.request(&with_spare, 2, None).await;
        let second = site.provider.first_service(&with_spare, &apps).await;
        pod["metadata"]["name"] = json!("web");

        let mut webhooks = site.kube.get(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap()
            ["webhooks"]
            .take();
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
        Self { leases: [(bid, service), (with_spare, second)], pod, _idle: idle }
    }

    pub async fn measure(&self, site: &Site) -> Vec<Figure> {
        let mut figures = Vec::new();
        let names = ["Create a lease's Service", "The same, with a spare"];
        for ((name, (bid, service)), count) in names.into_iter().zip(&self.leases).zip(1..) {
            figures.extend(hand_over(site, name, bid, service, count).await);
        }
        let (pods, others) =
            (format!("{}/pods", self.leases[0].0.namespace_path()), format!("{BASELINE}/pods"));
        let mut patched = self.pod.clone();
        patched["metadata"]["name"] = json!(PATCHED);
        let [ours, plain, patched] =
            creates(site, [(&pods, &self.pod), (&others, &self.pod), (&others, &patched)]).await;
        figures.push(ours.median_against(&plain, "Create a lease's pod", 1.2).without_target());
        let name = "The same, against a webhook with our patch ready-made";
        figures.push(ours.median_against(&patched, name, 1.1));

        let mut service = stranger("plain", &[35_999]);
        service["metadata"]["labels"] = json!({"akash.network": "true"});
        let [ours, plain] = creates(site, [(STRANGERS, &service), (HOLDS, &service)]).await;
        figures.push(ours.median_against(&plain, "Create a stranger's Service", 1.2));
        figures
    }
}

/// The ports in a bid's one or two holds, once there are `count`. To list all holds would take most
/// of the run, and leave the apiserver busy for the next sample.
async fn until_held(site: &Site, bid: &Bid, count: usize) -> Vec<u16> {
    let held = || async {
        let mut held = Vec::new();
        for path in [bid.hold_path(), format!("{}-1", bid.hold_path())] {
            held.extend(site.kube.find(&path).await.unwrap().iter().flat_map(node_ports));
        }
        held.sort_unstable();
        when(held, |held| held.len() == count)
    };
    until("its ports are held", held).await
}

async fn hand_over(
    site: &Site,
    name: &str,
    bid: &Bid,
    service: &Value,
    count: usize,
) -> [Figure; 2] {
    let promised = until_held(site, bid, count).await;
    let (mut ours, mut baseline) = (Samples::default(), Samples::default());
    let (services, first) = (bid.services_path(), format!("{HOLDS}/first"));
    until_quiet().await;
    for _ in 0..ROUNDS {
        let born = ours.time(site.kube.post(&services, service)).await.unwrap();
        assert_eq!(node_ports(&born), promised[..1]);
        assert_eq!(until_held(site, bid, count - 1).await, promised[1..]);
        site.kube.delete(&bid.service_path("web")).await.unwrap();
        assert_eq!(until_held(site, bid, count).await, promised);

        site.kube.post(HOLDS, &stranger("first", &[35_998])).await.unwrap();
        let mut second = service.clone();
        second["metadata"] = json!({"name": "second"});
        second["spec"]["ports"][0]["nodePort"] = json!(35_998);
        baseline
            .time(async {
                site.kube.delete(&first).await.and(site.kube.post(HOLDS, &second).await)
            })
            .await
            .unwrap();
        site.kube.delete(&format!("{HOLDS}/second")).await.unwrap();
    }
    let tail = Figure::new(
        format!("{name}, 99th percentile"),
        "ms",
        ours.percentile(99),
        Some(baseline.percentile(99)),
        Target::AtMost(3.0),
    );
    [ours.median_against(&baseline, name, 1.5), tail]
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
    let (mut turns, mut rng) = (sides.each_mut(), fastrand::Rng::with_seed(1));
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
