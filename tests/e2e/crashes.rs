//! Services come through restarts and crashes as they would with no operator.

use std::{cell::Cell, time::Duration};

use futures::future::join_all;
use serde_json::{Value, json};

use crate::{slow_etcd::until_being_taken, testbed::*};

const SLOW: Duration = Duration::from_millis(10);

/// The index of the replica that leads.
async fn until_one_leads(replicas: &[Operator]) -> usize {
    let find = || async {
        let states = join_all(replicas.iter().map(|replica| replica.admin("/state"))).await;
        states.iter().position(|state| state.body["leader"] == true).ok_or(format!("{states:?}"))
    };
    until("a replica leads", find).await
}

/// That many bids, each of which has been promised `ports` ports.
async fn reserve_many(site: &Site, count: u64, ports: usize) -> Vec<Bid> {
    let bids = Vec::from_iter((0..count).map(Bid::new));
    join_all(bids.iter().map(|bid| site.reserve(bid, ports))).await;
    bids
}

/// Deploys all at once, and returns the failures.
async fn deploy_all(site: &Site, bids: &[Bid], ports: usize) -> Vec<Failure> {
    let apps = spread(ports, 1);
    let replies = join_all(bids.iter().map(|bid| site.provider.deploy(bid, &apps))).await;
    replies.into_iter().filter_map(Result::err).collect()
}

/// Six neighbours keep creating and deleting Services. Once they are under way, `event` happens
/// beside the deploys of `bids`. Returns the creates and deploys that failed.
async fn failures_beside(
    site: &Site,
    bids: &[Bid],
    event: impl Future<Output = ()>,
) -> Vec<Failure> {
    let is_over = Cell::new(false);
    let creates = Cell::new(0);
    let neighbour = async |number: usize| {
        let name = format!("neighbour-{number}");
        let mut failures = Vec::new();
        while !is_over.get() {
            match site.kube.post(STRANGERS, &stranger(&name, &[0, 0])).await {
                Ok(_) => drop(site.kube.delete(&format!("{STRANGERS}/{name}")).await.unwrap()),
                Err(failure) => failures.push(failure),
            }
            creates.set(creates.get() + 1);
        }
        failures
    };
    let some_creates = async || {
        let enough = creates.get() + 6;
        until("the neighbours write", || async { when(creates.get(), |count| *count >= enough) })
            .await;
    };
    let deploys = async {
        some_creates().await;
        let event = async {
            // By now the Services of the other deploys are in admission, or queue for their ports.
            let has_service = || async {
                let services =
                    site.kube.list("/api/v1/services?fieldSelector=metadata.name=s000-np").await;
                let is_new = |service: &Value| {
                    bids.iter().any(|bid| service["metadata"]["namespace"] == bid.namespace())
                };
                when(services.iter().any(is_new), |any| *any)
            };
            until("the first deploy has its Service", has_service).await;
            event.await;
        };
        let (failures, ()) = tokio::join!(deploy_all(site, bids, 2), event);
        some_creates().await;
        is_over.set(true);
        failures
    };
    let (of_deploys, of_neighbours) = tokio::join!(deploys, join_all((0..6).map(neighbour)));
    [of_deploys, of_neighbours.concat()].concat()
}

#[track_caller]
fn assert_none_failed(failures: &[Failure]) {
    assert!(failures.is_empty(), "{} failed: {failures:?}", failures.len());
}

#[tokio::test]
async fn five_clean_hand_overs_on_busy_cores_fail_no_create() {
    let _turn = heavy_turn().await;
    let site = Site::with_chart_relayed().await;
    let pods = Pods::new(&site).await;
    let mut replicas = vec![pods.start(&site).await, pods.start(&site).await];
    let bids = reserve_many(&site, 30, 2).await;
    site.slow_etcd(SLOW);

    let mut failures = Vec::new();
    for bids in bids.chunks(6) {
        let leader = replicas.remove(until_one_leads(&replicas).await);
        replicas.push(pods.start(&site).await);
        let hand_over = async {
            leader.process.signal("TERM");
            until_one_leads(&replicas).await;
        };
        let busy = BusyCores::start();
        failures.extend(failures_beside(&site, bids, hand_over).await);
        drop(busy);
        until("it exits", || async { leader.process.exit_status().ok_or(String::new()) }).await;
    }
    assert_none_failed(&failures);
    site.check().await;
}

/// Prometheus charts name that port.
#[tokio::test]
async fn port_30090_can_be_named_after_fourteen_open_ports_were_filled() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    for number in 0..14 {
        site.kube.post(STRANGERS, &stranger(&format!("open-{number}"), &[0])).await.unwrap();
    }
    site.kube.post(STRANGERS, &stranger("prometheus", &[30090])).await.expect("30090 is free");
    site.check().await;
}

/// It cannot end with the checker: promised ports stay leaked for minutes.
#[tokio::test]
async fn deploys_that_a_killed_apiserver_cut_short_succeed_when_they_are_sent_again() {
    let _turn = heavy_turn().await;
    let site = Site::with_chart_relayed().await;
    let pods = Pods::new(&site).await;
    let replicas = [pods.start(&site).await, pods.start(&site).await];
    let bids = reserve_many(&site, 50, 3).await;
    site.slow_etcd(SLOW);

    let kill = async {
        // The more writes are under way, the more ports leak. Half of all ports is the latest.
        let is_amid = |table: &PortTable| table.ownerless().len() >= 25 || table.taken.len() >= 75;
        until("the deploys take ports", || async { when(site.port_table().await, is_amid) }).await;
        site.slow_etcd(Duration::ZERO);
        site.plane.as_ref().unwrap().restart_apiserver().await;
    };
    tokio::join!(deploy_all(&site, &bids, 3), kill);
    // A tenant takes this long to send its manifest again.
    until_seconds_after(&json!(jiff::Timestamp::now()), 15).await;
    join_all(replicas.iter().map(Operator::until_ready)).await;
    site.until_webhook_answers().await;

    site.slow_etcd(SLOW);
    let _busy = BusyCores::start();
    assert_none_failed(&deploy_all(&site, &bids, 3).await);
}

/// It cannot end with the checker: the ports stay leaked.
#[tokio::test]
async fn ports_that_leaked_before_a_watch_broke_fail_no_deploy_while_dry_runs_hang() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let bids = Vec::from_iter((0..10).map(Bid::new));
    let promised = join_all(bids.iter().map(|bid| site.reserve(bid, 3))).await;
    let leaked = Vec::from_iter(promised.iter().flat_map(|ports| &ports[..2]).copied());
    site.leak(&leaked).await;

    // A watch that ends in good order is resumed, so each of the next ones gets an error.
    proxy.spoil(|call| if call.is_watch() { Fault::Refuse(500) } else { Fault::None });
    proxy.take_calls();
    proxy.cut_watches();
    let watches_services = |call: &Call| call.is_watch() && call.path == "/api/v1/services";
    let any = |calls: &Vec<Call>| calls.iter().any(watches_services);
    until("a watch has broken", || async { when(proxy.take_calls(), any) }).await;
    proxy.heal();
    let knows_them = |state: &Value| {
        let refused = items(&state["refusedPorts"]);
        state["ready"] == true && leaked.iter().all(|port| refused.contains(&json!(port)))
    };
    operator.until_state("it has found the leaked ports", knows_them).await;

    proxy.spoil(|call| if call.is_dry_run() { Fault::Hang } else { Fault::None });
    assert_none_failed(&deploy_all(&site, &bids, 3).await);
}

/// It cannot end with the checker: the port stays leaked.
#[tokio::test]
async fn a_leaked_port_is_not_forgotten_while_the_apiserver_starts_again() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    site.leak(&[30500]).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let knows_it = |state: &Value| state["refusedPorts"] == json!([30500]);
    operator.until_state("it has found the leaked port", knows_it).await;

    let reads_services = |call: &Call| call.path == "/api/v1/services";
    let until_read = async |times: usize| {
        let reads = Cell::new(0);
        proxy.take_calls();
        until("the operator has tried to read the Services", || async {
            let new = proxy.take_calls().into_iter().filter(reads_services).count();
            reads.set(reads.get() + new);
            when(reads.get(), |reads| *reads >= times)
        })
        .await;
    };
    let refuse = |lists: bool, dry_runs: u16| {
        proxy.spoil(move |call| match reads_services(call) {
            true if lists || call.is_watch() => Fault::Refuse(500),
            false if call.is_dry_run() => Fault::Refuse(dry_runs),
            _ => Fault::None,
        });
    };
    // A list succeeds, and starts a search that gets no answer.
    refuse(false, 500);
    proxy.cut_watches();
    until_read(3).await;
    // The apiserver is down.
    refuse(true, 500);
    until_read(2).await;
    // An apiserver that is starting forbids creates until its admission plugins are ready.
    refuse(true, 403);
    until_read(3).await;
    let state = operator.admin("/state").await.body;
    assert!(knows_it(&state), "{state}");
}

/// No watch breaks, so no search for leaks begins.
/// The test cannot end with the checker: the ports stay leaked.
#[tokio::test]
async fn ports_that_a_delete_leaked_are_avoided_while_dry_runs_hang_and_found_afterwards() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    let deleted = site.kube.post(STRANGERS, &stranger("deleted", &[0; 100])).await.unwrap();
    let leaked = node_ports(&deleted);
    proxy.spoil(|call| if call.is_dry_run() { Fault::Hang } else { Fault::None });
    site.kube.delete(&format!("{STRANGERS}/deleted")).await.unwrap();
    site.leak(&leaked).await;

    // The fault outlasts the 10 s that the operator allows for freeing a port.
    tokio::time::sleep(Duration::from_secs(11)).await;
    for number in 0..10 {
        site.kube.post(STRANGERS, &stranger(&format!("next-{number}"), &[0])).await.unwrap();
    }

    // One dry run is forbidden, which must not clear the ports. Only five more are answered, so the
    // operator must record each answer at once.
    let mut dry_runs = 0;
    proxy.spoil(move |call| {
        dry_runs += usize::from(call.is_dry_run());
        match (call.is_dry_run(), dry_runs) {
            (true, 1) => Fault::Refuse(403),
            (true, 7..) => Fault::Hang,
            _ => Fault::None,
        }
    });
    let knows_one = |state: &Value| {
        let refused = items(&state["refusedPorts"]);
        leaked.iter().any(|port| refused.contains(&json!(port)))
    };
    operator.until_state("it has found a leaked port", knows_one).await;
}

/// It cannot end with the checker: the promised port stays leaked for minutes.
#[tokio::test]
async fn a_live_port_that_a_leaders_death_in_a_repair_exposed_cannot_be_named() {
    let site = Site::with_chart_relayed().await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let kept_back = proxy.keep_repairs_back().await;
    let leader = pods.launch_unreached(&site).await.through(&proxy).spawn(&site);
    leader.until_leading().await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 1).await;
    // No replica is reached yet, so this is as the apiserver might have chosen.
    let live = 31000;
    let mut service = site.provider.first_service(&bid, &spread(1, 1)).await;
    service["spec"]["ports"][0]["nodePort"] = json!(live);
    site.kube.post(&bid.services_path(), &service).await.unwrap();
    let _follower = pods.start(&site).await;

    let repairs = |calls: &Vec<Call>| calls.iter().any(Call::is_repair);
    until("a repair is sent", || async { when(proxy.take_calls(), repairs) }).await;
    // After the new port, the apiserver spends two round trips on freeing the old one.
    site.slow_etcd(Duration::from_millis(500));
    drop(kept_back);
    until_being_taken(&site, &promised).await;
    leader.kill();
    assert_eq!(site.exposed().await, [live], "the kill came late");
    site.slow_etcd(Duration::ZERO);

    let second = site.kube.post(STRANGERS, &stranger("second", &[live])).await;
    let refusal = second.map(|born| node_ports(&born)).expect_err("two Services have one port");
    assert!(refusal.code == 422 && refusal.message.contains("already allocated"), "{refusal:?}");
}

#[tokio::test]
async fn the_port_of_a_deleted_service_can_be_named_before_the_watch_shows_the_delete() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let proxy = Proxy::start(&site).await;
    let operator = pods.launch(&site).await.through(&proxy).start(&site).await;
    site.kube.post(STRANGERS, &stranger("first", &[31000])).await.unwrap();
    operator.until_state("it sees the Service", |state| state["ports"]["foreign"] == 1).await;

    proxy.stall_watches(Some("services"));
    site.kube.delete(&format!("{STRANGERS}/first")).await.unwrap();
    site.kube.post(STRANGERS, &stranger("second", &[31000])).await.expect("the port is free");
    proxy.heal();
    site.check().await;
}

#[tokio::test]
async fn ten_kills_of_one_of_two_replicas_under_bursts_fail_no_create_that_is_answered() {
    let _turn = heavy_turn().await;
    let settings = Settings { relayed: true, audited: true, ..Settings::new("30000-32767") };
    let site = Site::on(settings, false).await;
    site.install_provider_and_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let mut replicas = vec![pods.start(&site).await, pods.start(&site).await];
    let bids = reserve_many(&site, 60, 2).await;
    site.slow_etcd(SLOW);

    let mut failures = Vec::new();
    for (round, bids) in bids.chunks(6).enumerate() {
        // Each death of the leader costs the ten seconds of its Lease, so only three are its.
        let leader = until_one_leads(&replicas).await;
        let victim = replicas.remove(if round % 3 == 1 { leader } else { 1 - leader });
        failures.extend(failures_beside(&site, bids, async { victim.process.kill() }).await);
        replicas.push(victim.restart(&site).await);
    }
    // A known limit: if the second call fails too, the apiserver chooses, and may hit a port that is
    // in flight to another write. Only the audit log's record of that very port excuses a failure.
    let mut audit = site.plane.as_ref().unwrap().audit_log();
    let writes = audit.writes();
    let unanswered = writes.iter().filter(|write| write.is_unanswered).count();
    println!("{unanswered} of {} writes had no answer", writes.len());
    failures.retain(|failure| {
        let is_refused = |port: &u16| refused_port(&failure.message) == Some(*port);
        let rivals = writes.iter().filter(|write| write.stored.iter().any(is_refused));
        let shown = |rival: &&ServiceWrite| println!("{failure:?} met {rival}");
        !rivals.inspect(shown).any(|rival| rival.is_unanswered)
    });
    assert_none_failed(&failures);
    site.check().await;
}

#[tokio::test]
async fn a_call_that_one_replica_drops_is_answered_at_its_second_chance() {
    let site = Site::with_chart_in("30000-30099", "30000-30099").await;
    let pods = Pods::new(&site).await;
    let _replicas = [pods.start(&site).await, pods.start(&site).await];
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 2).await;
    let of_another = site.reserve(&Bid::new(2), 97).await;
    let apps = spread(2, 1);
    let version = site.provider.begin(&bid, &apps).await;
    let parts = Parts { bid: &bid, app: &apps[0], version: &version };

    pods.drop_next_call();
    let born = site.kube.post(&bid.services_path(), &parts.service(true)).await.unwrap();
    assert_eq!(node_ports(&born), promised);

    let mut pod = parts.pod();
    pod["metadata"]["name"] = json!("first");
    pods.drop_next_call();
    let pod = site.kube.post(&format!("{}/pods", bid.namespace_path()), &pod).await.unwrap();
    let variables = environment(&pod);
    let expected = format!("AKASH_EXTERNAL_PORT_1000={}", promised[0]);
    assert!(variables.contains(&expected), "{variables:?}");

    pods.drop_next_call();
    let other = node_ports(&site.kube.post(STRANGERS, &stranger("other", &[0])).await.unwrap());
    assert!(!of_another.contains(&other[0]), "it has the promised port {other:?}");
    site.check().await;
}

/// As when the leader's pod is killed, and its successor starts before the Lease has expired.
#[tokio::test]
async fn two_followers_with_no_leader_fill_in_different_ports() {
    let site = Site::with_chart_in("30000-31199", "30100-31199").await;
    let pods = Pods::new(&site).await;
    pods.start(&site).await.kill();
    // Renewing the dead leader's Lease keeps the followers from taking over, however slow the test.
    let keep_lease = async {
        loop {
            let now = format!("{:.6}", jiff::Timestamp::now());
            site.kube.patch(LEASE, &json!({"spec": {"renewTime": now}})).await.unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    let proxy = Proxy::start(&site).await;
    let creates = async {
        let mut followers = Vec::new();
        for _ in 0..2 {
            let follower = pods.launch(&site).await.through(&proxy).spawn(&site);
            follower.until_ready().await;
            followers.push(follower);
        }
        // Neither follower learns of the other's answers, as if all the writes were simultaneous.
        proxy.stall_watches(Some("services"));
        proxy.spoil(|call| if call.is_dry_run() { Fault::Hang } else { Fault::None });
        let mut failures = Vec::new();
        for round in 0..3 {
            let create = async |number| {
                let service = stranger(&format!("other-{round}-{number}"), &[0, 0]);
                site.kube.post(STRANGERS, &service).await.err()
            };
            failures.extend(join_all((0..10).map(create)).await.into_iter().flatten());
        }
        for follower in &followers {
            assert!(follower.metric("akash_ports_admission_fallbacks_total").await > 0.0);
        }
        proxy.heal();
        assert_none_failed(&failures);
        followers
    };
    let followers =
        tokio::select! { followers = creates => followers, _ = keep_lease => unreachable!() };
    until_one_leads(&followers).await;
    site.check().await;
}
