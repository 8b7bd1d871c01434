//! What an earlier release stored opens whole.

use data_encoding::BASE64;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::testbed::*;

#[tokio::test]
async fn reservations_and_holds_of_0_1_0_keep_their_meaning() {
    let stored: Value = serde_json::from_str(include_str!("../data/stored-0.1.0.json")).unwrap();
    let site = Site::start("30000-30999").await;
    // This namespace marks the install, and the stored lease began after the install.
    site.kube.post(NAMESPACES, &json!({"metadata": {"name": "akash-port-holds"}})).await.unwrap();
    let [open, leased, waiting] = [1, 2, 3].map(Bid::new);
    let apps = bew_and_web();
    let version = site.provider.begin(&leased, &apps).await;
    for (app, port) in apps.iter().zip(30002..) {
        let mut service = Parts { bid: &leased, app, version: &version }.service(true);
        service["spec"]["ports"][0]["nodePort"] = json!(port);
        site.kube.post(&leased.services_path(), &service).await.unwrap();
    }
    for hold in items(&stored["holds"]) {
        site.kube.post(HOLDS, hold).await.unwrap();
    }
    for old in items(&stored["reservations"]) {
        site.kube.post(RESERVATIONS, old).await.unwrap();
        let path = format!("{RESERVATIONS}/{}/status", old["metadata"]["name"].as_str().unwrap());
        let new = site.kube.patch(&path, &json!({"status": old["status"]})).await.unwrap();
        assert_eq!((&new["spec"], &new["status"]), (&old["spec"], &old["status"]));
    }
    let lease = site.kube.get(&leased.reservation_path()).await.unwrap();

    let operator = site.operator("30000-30009").start(&site).await;
    assert_eq!(operator.ask(&open).await.ports(), [30000, 30001]);
    assert_eq!(operator.ask(&leased).await.ports(), [30002, 30003, 30004]);
    assert_eq!(operator.ask(&waiting).await.refusal(), (503, "InsufficientPorts"));
    // It is queued behind the stored ones, and must be given none of their ports.
    assert_eq!(site.reserve(&Bid::new(4), 5).await, [30005, 30006, 30007, 30008, 30009]);
    site.check().await;
    site.until(HOLDS, |holds| items(&holds["items"]).is_empty()).await;
    assert_eq!(operator.ask(&open).await.ports(), [30000, 30001]);
    assert_eq!(site.kube.get(&leased.reservation_path()).await.unwrap(), lease);
}

const OF_0_2_0: &str = include_str!("../data/stored-0.2.0.json");
const OF_0_3_0: &str = include_str!("../data/stored-0.3.0.json");
/// The `portRange` with which both were stored.
const RANGE: &str = "30100-30149,30160-30199";
const SECRET_PATH: &str = "/api/v1/namespaces/akash-services/secrets/akash-port-operator-tls";
const HISTORY: &str = "/api/v1/namespaces/akash-port-holds/configmaps";

/// Moves each timestamp in a JSON text, also those in the JSON that its strings hold.
fn later_by(text: &str, age: SignedDuration) -> String {
    let shift = |piece: &str| match piece.trim_end_matches(['"', '\\']).parse::<Timestamp>() {
        Ok(time) => {
            // The fraction stays as it is, since a Lease's times must have six digits.
            let seconds = (time + age).strftime("%Y-%m-%dT%H:%M:%S").to_string();
            format!("{seconds}{}", &piece[seconds.len()..])
        }
        Err(_) => piece.to_owned(),
    };
    text.split_inclusive(['"', '\\']).map(shift).collect()
}

fn decode(base64: &Value) -> String {
    String::from_utf8(BASE64.decode(base64.as_str().unwrap().as_bytes()).unwrap()).unwrap()
}

/// A fixture as if it had been stored just now, so that nothing in it has expired on any date.
fn as_of_now(fixture: &str) -> Value {
    let frozen: Value = serde_json::from_str(fixture).unwrap();
    let then: Timestamp = frozen["capturedAt"].as_str().unwrap().parse().unwrap();
    let age = SignedDuration::from_secs(Timestamp::now().as_second() - then.as_second());
    let mut stored: Value = serde_json::from_str(&later_by(fixture, age)).unwrap();
    let keys = &mut stored["secret"]["data"]["keys.json"];
    *keys = json!(BASE64.encode(later_by(&decode(keys), age).as_bytes()));
    stored
}

/// The manifest of the lease that was deployed.
fn game() -> [App; 1] {
    [app("game").tcp(7777, 0).udp(7777, 0).env("AKASH_PORT_PASSTHROUGH", "7777")]
}

fn stored_reservation<'a>(stored: &'a Value, bid: &Bid) -> &'a Value {
    let is_its = |found: &&Value| found["metadata"]["name"] == bid.namespace();
    items(&stored["reservations"]).iter().find(is_its).unwrap()
}

/// A cluster with this release's chart, no replica yet, and all that was stored but the Secret.
async fn load(stored: &Value) -> Site {
    // To helm, a comma would begin the next value.
    let site = Site::with_chart_in("30000-32767", &RANGE.replace(',', r"\,")).await;
    let leased = Bid::new(3);
    let version = site.provider.begin(&leased, &game()).await;
    let mut service = stored["services"][0].clone();
    service["metadata"]["labels"]["akash.network/manifest.resource.version"] = json!(version);
    site.kube.post(&leased.services_path(), &service).await.unwrap();
    let policies = leased.policies_path();
    for (path, kind) in [(&*policies, "policies"), (HOLDS, "holds"), (HISTORY, "history")] {
        for object in items(&stored[kind]) {
            site.kube.post(path, object).await.unwrap();
        }
    }
    for old in items(&stored["reservations"]) {
        site.kube.post(RESERVATIONS, old).await.unwrap();
        let path = format!("{RESERVATIONS}/{}/status", old["metadata"]["name"].as_str().unwrap());
        let new = site.kube.patch(&path, &json!({"status": old["status"]})).await.unwrap();
        assert_eq!((&new["spec"], &new["status"]), (&old["spec"], &old["status"]));
    }
    let annotations = &stored["lease"]["metadata"]["annotations"];
    let lease = json!({"metadata": {"annotations": annotations}, "spec": stored["lease"]["spec"]});
    site.kube.patch(LEASE, &lease).await.unwrap();
    site
}

/// Until a replica leads, the stored Lease is the only record of the range.
async fn assert_the_range_has_its_gap(site: &Site) {
    let pool = site.akash_ports(&["pool", "--output=json"]).await.ok();
    assert_eq!(serde_json::from_str::<Value>(&pool).unwrap()["range"], RANGE);
    let in_the_gap = site.akash_ports(&["pool", "30155"]).await.ok();
    assert!(in_the_gap.contains("outside the operator's range"), "{in_the_gap}");
    let look = site.look().await;
    assert!(look["findings"].is_array(), "{look}");
}

/// Starts a replica, and shows that bids 1 to 4 mean to it what they did.
async fn start_and_assert_the_bids_are_kept(site: &Site, pods: &Pods, stored: &Value) -> Operator {
    let [first, second, leased, waiting] = [1, 2, 3, 4].map(Bid::new);
    let paths = [first.reservation_path(), leased.reservation_path(), leased.service_path("game")];
    let read = async || {
        let objects = futures::future::try_join_all(paths.iter().map(|path| site.kube.get(path)));
        let parts = |mut one: Value| {
            // It counts from the creation, whose time the apiserver does not let a test set.
            one["status"]["expiresAt"].take();
            json!([one["metadata"]["annotations"], one["spec"], one["status"]])
        };
        Vec::from_iter(objects.await.unwrap().into_iter().map(parts))
    };
    let before = read().await;

    let operator = pods.start(site).await;
    site.until(HOLDS, |holds| items(&holds["items"]).is_empty()).await;
    for bid in [&first, &second, &leased] {
        let told = ports(stored_reservation(stored, bid));
        assert_eq!(operator.until_answer(bid, 200).await.ports(), told);
    }
    assert_eq!(operator.ask(&waiting).await.refusal(), (503, "InsufficientPorts"));
    // The provider's update has neither the pair nor the passthrough. The intent brings them back.
    site.provider.deploy(&leased, &game()).await.unwrap();
    let variables = environment(&site.until_pod(&leased, "game").await);
    let port = node_ports(&stored["services"][0])[0];
    assert!(variables.contains(&format!("AKASH_EXTERNAL_PORT_7777_UDP={port}")), "{variables:?}");
    let policy = site.kube.get(&format!("{}/passthrough-game", leased.policies_path())).await;
    assert_eq!(policy.unwrap()["spec"], stored["policies"][0]["spec"]);
    assert_eq!(read().await, before);
    operator
}

#[tokio::test]
async fn what_0_2_0_stored_keeps_its_meaning_also_when_a_hold_is_the_only_record() {
    let stored = as_of_now(OF_0_2_0);
    let site = load(&stored).await;
    // A restore drops the status.
    let restored = Bid::new(2);
    site.kube.delete(&restored.reservation_path()).await.unwrap();
    site.request(&restored, 20, None).await;
    assert_the_range_has_its_gap(&site).await;

    let pods = Pods::new(&site).await;
    let _operator = start_and_assert_the_bids_are_kept(&site, &pods, &stored).await;
    site.check().await;
}

#[tokio::test]
async fn what_0_3_0_stored_keeps_its_meaning() {
    let stored = as_of_now(OF_0_3_0);
    let site = load(&stored).await;
    assert_the_range_has_its_gap(&site).await;
    let pods = Pods::new(&site).await;
    let operator = start_and_assert_the_bids_are_kept(&site, &pods, &stored).await;
    let [exact, released, returning] = [5, 6, 7].map(Bid::new);
    assert_eq!(operator.ask(&exact).await.ports(), [30125, 30122]);

    // The owner's next bid gets the ports that only the Released reservation remembers.
    assert_eq!(site.reserve(&returning, 3).await, [30145, 30146, 30147]);
    // Without that reservation, only the history knows of the old lease.
    site.kube.delete(&released.reservation_path()).await.unwrap();
    let found = site.akash_ports(&["pool", "30146", "--output=json"]).await.ok();
    let found: Value = serde_json::from_str(&found).unwrap();
    assert_eq!(found["leases"][0]["bid"], released.id(), "{found}");
    site.check().await;
}

/// The dates inside the certificates cannot be moved, so nothing here needs a client to trust them.
#[tokio::test]
async fn the_token_and_the_keys_that_earlier_releases_stored_are_kept() {
    for fixture in [OF_0_2_0, OF_0_3_0] {
        let data = as_of_now(fixture)["secret"]["data"].take();
        let keys: Value = serde_json::from_str(&decode(&data["keys.json"])).unwrap();
        let site = Site::with_chart(&[]).await;
        site.kube.patch(SECRET_PATH, &json!({"data": data})).await.unwrap();
        let pods = Pods::new(&site).await;
        let operator = pods.launch(&site).await.spawn(&site);
        operator.until_ready().await;

        let is_written =
            |found: &Value| found["webhooks"][0]["clientConfig"]["caBundle"].is_string();
        let webhooks = site.until(&format!("{WEBHOOKS}/akash-port-operator"), is_written).await;
        let client = &webhooks["webhooks"][0]["clientConfig"];
        assert_eq!(client["service"]["path"], format!("/{}", keys["token"].as_str().unwrap()));
        assert_eq!(decode(&client["caBundle"]), keys["current"]["authority"]);
        assert_eq!(site.kube.get(SECRET_PATH).await.unwrap()["data"], data);
    }
}
