//! Two replicas of the chart's Deployment.

use std::cell::Cell;

use serde_json::{Value, json};

use crate::testbed::*;

/// By the Lease's own record: how long the holder waited after its predecessor last renewed.
fn waited(before: &Value, after: &Value) -> jiff::SignedDuration {
    let time = |lease: &Value, field| {
        lease["spec"][field].as_str().unwrap().parse::<jiff::Timestamp>().unwrap()
    };
    time(after, "acquireTime").duration_since(time(before, "renewTime"))
}

async fn deploy_as_promised(site: &Site, bid: &Bid) {
    let promised = site.reserve(bid, 2).await;
    assert_eq!(site.provider.deploy(bid, &bew_and_web()).await.unwrap().ports(), promised);
    for (service, port) in ["bew", "web"].into_iter().zip(promised) {
        let variables = environment(&site.until_pod(bid, service).await);
        assert!(variables.contains(&format!("AKASH_EXTERNAL_PORT_80={port}")), "{variables:?}");
    }
}

#[tokio::test]
async fn a_follower_serves_and_takes_over_when_the_lease_expires_or_is_freed() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    // The first is kept out of the Service, so that every admission is forwarded.
    let first = Launch { admin: free_port(), ..pods.launch(&site).await }.spawn(&site);
    first.until_leading().await;
    let second = pods.start(&site).await;
    deploy_as_promised(&site, &Bid::new(1)).await;
    assert_eq!(second.until_answer(&Bid::new(1), 200).await.ports(), [32766, 32767]);
    assert_eq!(
        second.metric("akash_ports_admission_duration_seconds_count{kind=\"service\"}").await,
        2.0
    );
    assert_eq!(
        (first.metric("akash_ports_leader").await, second.metric("akash_ports_leader").await),
        (1.0, 0.0)
    );
    let span = format!("admission{{kind=\"service\" lease=\"{}\"}}", Bid::new(1).namespace());
    assert!(first.process.log().contains(&span), "{}", first.process.log());

    let waiting = Bid::new(4);
    let promised = site.reserve(&waiting, 2).await;
    first.kill();
    let before = site.kube.get(LEASE).await.unwrap();
    // With no leader, it keeps promises and fills in ports from its own memory.
    let born = site.kube.post(STRANGERS, &stranger("meanwhile", &[0])).await.unwrap();
    assert!((30100..30767).contains(&node_ports(&born)[0]), "{born}");
    assert_eq!(site.provider.deploy(&waiting, &bew_and_web()).await.unwrap().ports(), promised);
    second.until_leading().await;
    let gap = waited(&before, &site.kube.get(LEASE).await.unwrap());
    assert!((10..15).contains(&gap.as_secs()), "{gap:#}");
    deploy_as_promised(&site, &Bid::new(2)).await;

    let third = pods.start(&site).await;
    let before = site.kube.get(LEASE).await.unwrap();
    second.stop().await;
    third.until_leading().await;
    let gap = waited(&before, &site.kube.get(LEASE).await.unwrap());
    assert!(gap.as_secs() < 10, "it waited for the Lease to expire: {gap:#}");
    deploy_as_promised(&site, &Bid::new(3)).await;
    site.check().await;
}

#[tokio::test]
async fn a_leader_that_is_paused_past_its_lease_doubles_no_port() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let sleeper = pods.start(&site).await;
    let other = pods.start(&site).await;
    let bids: Vec<_> = (0..60).map(Bid::new).collect();
    let requests = futures::future::join_all(bids.iter().map(|bid| site.request(bid, 3, None)));
    let pause = async {
        site.until(RESERVATIONS, |all| {
            items(&all["items"]).iter().any(|one| one["status"].is_object())
        })
        .await;
        sleeper.process.signal("STOP");
    };
    tokio::join!(requests, pause);

    other.until_leading().await;
    let mut told = Vec::new();
    for bid in &bids {
        told.push(other.until_answer(bid, 200).await.ports());
    }
    sleeper.process.signal("CONT");
    let late = Bid::new(60);
    deploy_as_promised(&site, &late).await;
    sleeper.until_answer(&late, 200).await;
    assert_eq!(sleeper.metric("akash_ports_leader").await, 0.0);
    assert_eq!(sleeper.admin("/state").await.body["ports"]["free"], 2668 - 60 * 3 - 2);
    for (bid, told) in bids.iter().zip(told) {
        assert_eq!(sleeper.ask(bid).await.ports(), told);
    }
    site.check().await;
}

#[tokio::test]
async fn a_rolling_restart_during_deploys_breaks_no_promise_and_leaves_no_pod_bare() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let mut replicas = vec![pods.start(&site).await, pods.start(&site).await];
    let rolled = Cell::new(false);
    let deployed = Cell::new(0);
    let deploys = async |first: u64| {
        for bid in (first..).map(Bid::new).take_while(|_| !rolled.get()) {
            deploy_as_promised(&site, &bid).await;
            deployed.set(deployed.get() + 1);
        }
    };
    let roll = async {
        // The one that leads is stopped each time.
        for _ in 0..3 {
            replicas.push(pods.start(&site).await);
            let states =
                futures::future::join_all(replicas.iter().map(|one| one.admin("/state"))).await;
            let leader = states.iter().position(|state| state.body["leader"] == true).unwrap();
            replicas.remove(leader).stop().await;
        }
        rolled.set(true);
    };
    tokio::join!(roll, deploys(0), deploys(10_000));
    assert!(deployed.get() >= 10, "only {} deploys", deployed.get());
    site.check().await;
}

#[tokio::test]
async fn a_follower_answers_in_time_whether_the_leader_is_stuck_or_silent() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let launch = Launch { admin: free_port(), ..pods.launch(&site).await };
    let leader = launch.through(&proxy).spawn(&site);
    leader.until_leading().await;
    let follower = pods.start(&site).await;
    let [stuck, silent] = [1, 2].map(Bid::new);
    site.reserve(&stuck, 2).await;
    let promised = site.reserve(&silent, 2).await;
    // With this policy a deploy fails, unless the webhook answers in time.
    let policy = json!([{"op": "replace", "path": "/webhooks/0/failurePolicy", "value": "Fail"}]);
    site.kube.patch(&format!("{WEBHOOKS}/akash-port-operator"), &policy).await.unwrap();

    // The leader keeps to the follower's deadline.
    proxy.spoil(|call| if call.is_election() { Fault::None } else { Fault::Hang });
    proxy.stall_watches(Some("/"));
    let service = site.provider.first_service(&stuck, &bew_and_web()).await;
    site.kube.post(&stuck.services_path(), &service).await.unwrap();
    assert_eq!(follower.metric("akash_ports_admission_fallbacks_total").await, 0.0);
    proxy.heal();

    leader.process.signal("STOP");
    assert_eq!(site.provider.deploy(&silent, &bew_and_web()).await.unwrap().ports(), promised);
    let variables = environment(&site.until_pod(&silent, "web").await);
    assert!(variables.contains(&format!("AKASH_EXTERNAL_PORT_80={}", promised[1])));
    leader.process.signal("CONT");
    site.check().await;
}

#[tokio::test]
async fn a_deposed_leaders_late_status_fails_and_it_keeps_no_port_from_its_capacity() {
    let site = Site::with_chart(&["--set", "portRange=30100-30109"]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let old = pods.launch(&site).await.through(&proxy).start(&site).await;
    let new = pods.start(&site).await;
    let [stuck, next] = [1, 2].map(Bid::new);
    proxy.spoil(|call| if call.method == "GET" { Fault::None } else { Fault::Hang });
    site.request(&stuck, 4, None).await;
    let mut late = site.kube.get(&stuck.reservation_path()).await.unwrap();
    let capacity = async |of: &Operator| {
        http_get(&format!("{}/capacity", of.url())).await.body["available"].take()
    };
    until("it has picked", || async { when(capacity(&old).await, |free| free == 6) }).await;

    new.until_leading().await;
    let touched = site.until_reason(&stuck, "Reserved").await;
    assert!(touched["metadata"]["annotations"]["ports.akash.network/taken-over"].is_string());
    late["status"] = json!({"phase": "Reserved", "ports": [{"port": 30100}]});
    let refusal = site.kube.put(&format!("{}/status", stuck.reservation_path()), &late).await;
    assert_eq!(refusal.unwrap_err().code, 409);
    site.decide(&stuck, "Closed").await;
    site.reserve(&next, 1).await;
    until("it has let go", || async { when(capacity(&old).await, |free| free == 9) }).await;
    site.check().await;
}

/// A leader, and the follower that gets every admission. Each is behind a proxy of its own.
async fn behind_proxies(range: &str) -> (Site, Pods, [(Operator, Proxy); 2]) {
    let site = Site::bare(range).await;
    site.install_provider_and_chart(&["--set", &format!("portRange={range}")]).await;
    let pods = Pods::new(&site).await;
    let first = Proxy::start(&site).await;
    let second = Proxy::start(&site).await;
    let launch = Launch { admin: free_port(), ..pods.launch(&site).await };
    let leader = launch.through(&first).spawn(&site);
    leader.until_leading().await;
    let follower = pods.launch(&site).await.through(&second).start(&site).await;
    (site, pods, [(leader, first), (follower, second)])
}

#[tokio::test]
async fn a_follower_on_its_own_keeps_a_promise_that_its_watch_has_not_shown() {
    let (site, _pods, [(leader, _first), (_follower, proxy)]) = behind_proxies("30000-30099").await;
    proxy.stall_watches(Some("portreservations"));
    site.reserve(&Bid::new(1), 99).await;
    leader.kill();

    let born = site.kube.post(STRANGERS, &stranger("meanwhile", &[0])).await.unwrap();
    assert_eq!(node_ports(&born), [30000]);
}

/// The leader stops with its ports chosen. It will wake to hear that they are free, and its watch of
/// Services will show nothing new until the proxy is healed.
async fn stall_in_a_dry_run<T>(
    (leader, proxy): &(Operator, Proxy),
    cause: impl Future<Output = T>,
) -> T {
    let mut running = Some(leader.process.id());
    proxy.spoil(move |call| match running.take_if(|_| call.is_dry_run()) {
        Some(process) => {
            signal(process, "STOP");
            Fault::DelayReply
        }
        None => Fault::None,
    });
    let answer = async {
        proxy.until_a_call_hangs().await;
        proxy.heal();
        proxy.stall_watches(Some("services"));
    };
    tokio::join!(cause, answer).0
}

#[tokio::test]
async fn a_leader_that_stalled_promises_no_port_that_a_follower_has_given_away_meanwhile() {
    let (site, _pods, [leader, _follower]) = behind_proxies("30000-30001").await;
    let bid = Bid::new(1);
    stall_in_a_dry_run(&leader, site.request(&bid, 2, None)).await;
    site.kube.post(STRANGERS, &stranger("meanwhile", &[0])).await.unwrap();
    leader.0.process.signal("CONT");

    let waiting = site.until_reason(&bid, "InsufficientPorts").await;
    assert_eq!(condition(&waiting, "PromiseBroken"), &Value::Null);
    leader.1.heal();
    site.check().await;
}

/// Begins a deploy that has no reservation, and returns the Manifest's version.
async fn begin_unreserved(site: &Site, bid: &Bid, apps: &[App]) -> String {
    let version = site.provider.begin(bid, apps).await;
    site.until(&bid.reservation_path(), |found| found["status"]["phase"] == "Allocated").await;
    version
}

#[tokio::test]
async fn a_leader_that_stalled_in_a_services_admission_promises_the_port_that_the_follower_gave() {
    let (site, _pods, [leader, _follower]) = behind_proxies("30000-32767").await;
    let bid = Bid::new(1);
    let apps = spread(1, 1);
    let version = begin_unreserved(&site, &bid, &apps).await;
    let service = Parts { bid: &bid, app: &apps[0], version: &version }.service(true);
    let born = stall_in_a_dry_run(&leader, site.kube.post(&bid.services_path(), &service)).await;
    leader.0.process.signal("CONT");

    site.reserve(&Bid::new(2), 1).await;
    leader.1.heal();
    let listed = site.until(&bid.reservation_path(), |found| !ports(found).is_empty()).await;
    assert_eq!(ports(&listed), node_ports(&born.unwrap()));
    site.check().await;
}

#[tokio::test]
async fn a_leader_that_stalled_in_a_pods_admission_promises_no_port_that_is_gone_meanwhile() {
    let (site, _pods, [leader, _follower]) = behind_proxies("30000-30001").await;
    let bid = Bid::new(1);
    let apps = spread(1, 1);
    let later = Bid::new(2);
    let version = begin_unreserved(&site, &bid, &apps).await;
    let mut pod = Parts { bid: &bid, app: &apps[0], version: &version }.pod();
    pod["metadata"]["name"] = "early".into();
    let path = format!("{}/pods", bid.namespace_path());
    stall_in_a_dry_run(&leader, site.kube.post(&path, &pod)).await.unwrap();
    site.kube.post(STRANGERS, &stranger("meanwhile", &[0, 0])).await.unwrap();
    leader.0.process.signal("CONT");

    site.request(&later, 1, None).await;
    site.until_reason(&later, "InsufficientPorts").await;
    leader.1.heal();
    site.kube.delete(&format!("{STRANGERS}/meanwhile")).await.unwrap();
    site.until_reason(&later, "Reserved").await;
    let lease = site.kube.get(&bid.reservation_path()).await.unwrap();
    assert_eq!((ports(&lease), condition(&lease, "PromiseBroken")), (vec![], &Value::Null));
}
