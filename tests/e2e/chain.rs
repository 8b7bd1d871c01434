//! Reservations that follow the chain, which is a real CometBFT unless its faults are needed.
//! Nothing here creates one by hand, unless it says so.

use futures::future::join_all;
use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-30999";
const OURS: &str = "30000-30039";

fn rival(bid: &Bid) -> Bid {
    Bid { provider: address("rival"), ..bid.clone() }
}

/// `None` without a reservation, and "" while it has no outcome.
async fn outcome(site: &Site, bid: &Bid) -> Option<String> {
    let found = site.kube.find(&bid.reservation_path()).await.unwrap()?;
    Some(found["spec"]["outcome"].as_str().unwrap_or_default().to_owned())
}

#[tokio::test]
async fn a_lease_lives_from_order_to_close_through_a_restart_and_an_outage() {
    let site = Site::with_chart(&[]).await;
    let node = Node::real().await;
    let values = format!("node={},provider={}", node.url, address("provider"));
    site.helm("upgrade", &["--set", &values]).await.ok();
    let pods = Pods::new(&site).await;
    let operator = pods.launch(&site).await.args(&["--chain-poll", "100ms"]).start(&site).await;
    let bid = Bid::new(1_766_318_400_123);
    node.bid(&bid, 2);
    let promised = operator.ask(&bid).await.ports();

    let launch = operator.kill();
    node.lease(&bid);
    let operator = launch.start(&site).await;
    site.until_reason(&bid, "Allocated").await;

    node.suffer(Ailment::StatePruned);
    assert_eq!(site.provider.deploy(&bid, &bew_and_web()).await.unwrap().ports(), promised);
    node.close_lease(&bid);
    node.until_called(3).await;
    assert_eq!(outcome(&site, &bid).await.unwrap(), "Won");

    // The chain takes no port from a Service that exists.
    node.suffer(Ailment::None);
    assert_eq!(ports(&site.until_reason(&bid, "Closing").await), promised);
    site.until_ports(&bid.service_path("web"), &promised[1..]).await;
    site.provider.close(&bid).await.unwrap();
    operator.until_refusal(&bid, 404, "LeaseClosed").await;

    // The order that follows a closed lease is another reservation.
    let next = Bid { oseq: 2, ..bid };
    node.bid(&next, 2);
    site.until_reason(&next, "Reserved").await;
    site.check().await;
}

#[tokio::test]
async fn each_block_has_its_effect_before_the_next() {
    let site = Site::start(RANGE).await;
    let node = Node::real().await;
    let operator =
        site.operator(OURS).following(&node).args(&["--manifest-ttl", "1s"]).start(&site).await;
    operator.until_caught_up(&node).await;
    let [lost, withdrawn, cancelled, won, portless, theirs] = [1, 2, 3, 4, 5, 6].map(Bid::new);
    let after_block = async |bid: &Bid| {
        operator.until_caught_up(&node).await;
        outcome(&site, bid).await
    };
    for bid in [&lost, &withdrawn, &cancelled, &won] {
        node.bid(bid, 2);
        assert_eq!(after_block(bid).await.unwrap(), "");
        assert_eq!(ports(&site.until_reason(bid, "Reserved").await).len(), 2);
    }
    node.bid(&portless, 0);
    node.bid(&rival(&theirs), 2);
    assert_eq!((after_block(&portless).await, after_block(&theirs).await), (None, None));

    node.bid(&rival(&lost), 2);
    node.bid(&rival(&won), 2);
    node.close_bid(&rival(&won));
    assert_eq!(after_block(&won).await.unwrap(), "");
    type Change<'a> = (fn(&Node, &Bid), Bid, &'a Bid, &'a str);
    let changes: [Change; 5] = [
        (Node::lease, rival(&lost), &lost, "Closed"),
        (Node::close_bid, withdrawn.clone(), &withdrawn, "Closed"),
        (Node::close_order, cancelled.clone(), &cancelled, "Closed"),
        (Node::lease, won.clone(), &won, "Won"),
        (Node::reclaim, won.clone(), &won, "Won"),
    ];
    for (change, subject, ours, expected) in changes {
        change(&node, &subject);
        assert_eq!(after_block(ours).await.unwrap(), expected);
    }

    // A live lease is not bound by the manifest TTL.
    site.until_event(&won, "ManifestOverdue").await;
    let answer = operator.ask(&won).await;
    assert_eq!(
        (&answer.body["state"], &answer.body["expires_at"]),
        (&json!("Allocated"), &Value::Null)
    );
    node.close_lease(&won);
    assert_eq!(after_block(&won).await.unwrap(), "Closed");
    site.check().await;
}

#[tokio::test]
async fn an_idle_chain_costs_a_status_a_poll_and_one_call_a_block() {
    let site = Site::start(RANGE).await;
    let node = Node::start().await;
    node.bid(&Bid::new(1), 1);
    let operator = site.operator(OURS).following(&node).start(&site).await;
    operator.until_answer(&Bid::new(1), 200).await;
    node.until_called(10).await;
    node.take_calls();
    node.pass(5);
    node.until_called(30).await;
    let calls: Vec<_> = node.take_calls().into_iter().filter(|call| call != "status").collect();
    assert_eq!(calls, ["block_results"; 5]);
    site.check().await;
}

#[tokio::test]
async fn a_win_with_a_second_bid_is_a_win() {
    let site = Site::start(RANGE).await;
    let node = Node::real().await;
    let launch = site.operator(OURS).following(&node);
    let operator = launch.start(&site).await;
    operator.until_caught_up(&node).await;
    let [seen, odd, replaced, unseen, lost] = [1, 2, 3, 4, 5].map(Bid::new);
    let nth = |bid: &Bid, bseq| Bid { bseq, ..bid.clone() };
    let mut promised = Vec::new();
    for (bid, bseq) in [(&seen, 1), (&odd, 7), (&unseen, 1)] {
        node.bid(bid, 1);
        promised.push((bid, ports(&site.until_reason(bid, "Reserved").await)));
        node.bid(&nth(bid, bseq), 1);
    }
    node.close_bid(&seen);
    node.lease(&nth(&seen, 1));
    node.lease(&nth(&odd, 7));
    node.bid(&replaced, 1);
    site.until_reason(&replaced, "Reserved").await;
    node.close_bid(&replaced);
    site.until_reason(&replaced, "BidClosed").await;
    node.bid(&nth(&replaced, 1), 1);
    site.until_reason(&replaced, "Reserved").await;

    // Across a gap, no event says which bid it was.
    operator.stop().await;
    node.lease(&nth(&unseen, 1));
    node.prune();
    let operator = launch.start(&site).await;
    operator.until_caught_up(&node).await;
    for (bid, promised) in promised {
        assert_eq!(ports(&site.until_reason(bid, "Allocated").await), promised);
    }

    node.suffer(Ailment::IgnoresBseq);
    node.bid(&lost, 1);
    site.until_reason(&lost, "Reserved").await;
    node.bid(&rival(&lost), 1);
    node.lease(&rival(&lost));
    site.until_reason(&lost, "BidClosed").await;
    site.check().await;
}

#[tokio::test]
async fn a_frozen_node_releases_nothing_and_is_reported() {
    let site = Site::start(RANGE).await;
    let node = Node::real().await;
    let operator = site.operator(OURS).following(&node).start(&site).await;
    let bid = Bid::new(1);
    node.bid(&bid, 1);
    let promised = operator.until_answer(&bid, 200).await.ports();
    node.process().signal("STOP");
    let is_slow = |state: &Value| state["chain"]["problem"] == "the node did not answer in time";
    operator.until_state("it says so", is_slow).await;

    // It answers again, but makes no more blocks.
    node.process().signal("CONT");
    let lags = |state: &Value| state["chain"]["lagSeconds"].as_u64() > Some(62);
    let state = || async { when(operator.admin("/state").await.body, lags) };
    until_within(std::time::Duration::from_secs(120), "it lags", state).await;
    let check = || async {
        when(site.akash_ports(&["check", "--patience", "0"]).await, |found| {
            found.stdout.contains("behind")
        })
    };
    until("the checker says so", check).await.refused("ChainUnavailable");
    assert_eq!(operator.ask(&Bid::new(2)).await.refusal(), (503, "ChainUnavailable"));
    assert_eq!(operator.ask(&bid).await.ports(), promised);

    node.lease(&bid);
    node.pass(1);
    site.until_reason(&bid, "Allocated").await;
    site.check().await;
}

#[tokio::test]
async fn a_miss_asks_the_node_within_bounds() {
    let site = Site::start(RANGE).await;
    let node = Node::real().await;
    // The follower looks once and then sleeps, so only the API can find these bids.
    let launch = |site: &Site| {
        site.operator(OURS).args(&[
            "--node",
            &node.url,
            "--provider",
            &address("provider"),
            "--chain-poll",
            "1h",
        ])
    };
    let leader = launch(&site).start(&site).await;
    leader.until_caught_up(&node).await;
    let operator = launch(&site).start(&site).await;
    let [old, leased, young, lost, portless, expired] = [1, 2, 3, 4, 5, 6].map(Bid::new);
    node.bid(&old, 1);
    node.bid(&leased, 3);
    node.lease(&leased);
    node.pass(150);
    for (bid, ports) in [(&young, 2), (&lost, 1), (&rival(&lost), 1), (&portless, 0), (&expired, 1)]
    {
        node.bid(bid, ports);
    }
    node.lease(&rival(&lost));

    node.take_calls();
    let answers = join_all((0..20).map(|_| operator.ask(&young))).await;
    assert!(answers.iter().all(|answer| answer.ports() == [30038, 30039]));
    assert_eq!(node.take_calls(), ["Order", "Bid"]);
    assert_eq!(operator.ask(&leased).await.ports().len(), 3);
    for bid in [&old, &lost, &portless] {
        assert_eq!(operator.ask(bid).await.refusal(), (404, "NotFound"));
    }

    // A tenant can lease a bid whose ports have expired.
    let old_ports = operator.ask(&expired).await.ports();
    site.edit_spec(&expired, json!({"ttlSeconds": 1})).await;
    operator.until_refusal(&expired, 404, "BidExpired").await;
    node.lease(&expired);
    assert_eq!(operator.until_answer(&expired, 200).await.ports(), old_ports);

    // However long these take, the node sees a burst and then ten calls a second.
    let unknown = (100..300).map(Bid::new).collect::<Vec<_>>();
    let began = std::time::Instant::now();
    node.take_calls();
    let (flood, known) =
        tokio::join!(join_all(unknown.iter().map(|bid| operator.ask(bid))), operator.ask(&young));
    let allowed = 20 + began.elapsed().as_millis() as usize / 100;
    let (asked, refused): (Vec<_>, Vec<_>) = flood.iter().partition(|answer| answer.status == 404);
    assert!(node.take_calls().len() <= allowed && !asked.is_empty() && !refused.is_empty());
    assert!(
        refused.iter().all(|answer| answer.refusal() == (503, "RateLimited")
            && answer.headers["retry-after"] == "1")
    );
    assert_eq!(known.status, 200);

    operator.until_refusal(&Bid::new(7), 404, "NotFound").await;
    node.take_calls();
    assert_eq!((operator.ask(&Bid::new(7)).await.status, node.take_calls().len()), (404, 0));
    node.suffer(Ailment::StatePruned);
    operator.until_refusal(&Bid::new(8), 503, "ChainUnavailable").await;
    site.check().await;
}

#[tokio::test]
async fn a_new_leader_catches_up_by_blocks_and_crosses_a_gap_without_any_list() {
    let site = Site::start(RANGE).await;
    let node = Node::real().await;
    node.suffer(Ailment::SlowLists);
    let launch = site.operator(OURS).following(&node);
    let operator = launch.start(&site).await;
    operator.until_caught_up(&node).await;
    let [expired, loser, winner, missed, dead, reclaimed, closed] =
        [1, 2, 3, 4, 5, 6, 7].map(Bid::new);
    for bid in [&expired, &loser, &winner] {
        node.bid(bid, 1);
        site.until_reason(bid, "Reserved").await;
    }
    site.edit_spec(&expired, json!({"ttlSeconds": 1})).await;
    site.until_reason(&expired, "BidExpired").await;
    operator.until_caught_up(&node).await;
    operator.stop().await;

    node.bid(&missed, 1);
    let operator = site.operator(OURS).following(&node).start(&site).await;
    site.until_reason(&missed, "Reserved").await;
    operator.until_caught_up(&node).await;
    operator.stop().await;
    let unread = node.height() + 1;

    node.bid(&dead, 1);
    for (bid, end) in [(&reclaimed, Node::reclaim as fn(&Node, &Bid)), (&closed, Node::close_lease)]
    {
        node.bid(bid, 1);
        node.lease(bid);
        end(&node, bid);
    }
    node.bid(&rival(&loser), 1);
    node.lease(&rival(&loser));
    node.lease(&winner);
    node.pass(150);
    let fresh = Bid::new(10);
    node.bid(&fresh, 1);
    node.prune();
    let operator = launch.start(&site).await;
    operator.until_caught_up(&node).await;
    assert_eq!(
        operator.admin("/state").await.body["chain"]["skipped"],
        json!([unread, node.height()])
    );
    assert_eq!(outcome(&site, &loser).await.unwrap(), "Closed");
    assert_eq!(outcome(&site, &winner).await.unwrap(), "Won");
    // What began in the gap gets its ports when its tenant asks.
    for (bid, expected) in
        [(&reclaimed, Some("Won")), (&fresh, Some("")), (&dead, None), (&closed, None)]
    {
        assert_eq!(operator.ask(bid).await.status, if expected.is_some() { 200 } else { 404 });
        assert_eq!(outcome(&site, bid).await.as_deref(), expected, "bid {}", bid.dseq);
    }
    site.until_reason(&expired, "BidExpired").await;
    assert!(!node.take_calls().iter().any(|call| call == "Bids" || call == "Leases"));
    site.check().await;
}

#[tokio::test]
async fn an_ailing_node_releases_nothing_stops_nothing_and_is_reported() {
    let site = Site::start(RANGE).await;
    let node = Node::start().await;
    let operator = site.operator(OURS).following(&node).env("RUST_LOG", "trace").start(&site).await;
    operator.until_caught_up(&node).await;
    let mut bids = (1..).map(Bid::new);
    let ailments = [
        (Ailment::Down, "HTTP 502"),
        (Ailment::CatchingUp, "catching up"),
        (Ailment::StatePruned, "pruned"),
        (Ailment::GarbledQueries, "makes no sense"),
        (Ailment::Garbled, "makes no sense"),
        (Ailment::Upgraded, "/akash.market.v1beta5.Query/Order"),
        (Ailment::Silent, "in time"),
    ];
    for (ailment, problem) in ailments {
        let [won, by_hand] = [(); 2].map(|()| bids.next().unwrap());
        node.bid(&won, 1);
        operator.until_caught_up(&node).await;
        node.suffer(ailment);
        node.lease(&won);
        let has_problem = |state: &Value| {
            state["chain"]["problem"].as_str().is_some_and(|text| text.contains(problem))
        };
        operator.until_state(&format!("it reports {ailment:?}"), has_problem).await;
        if matches!(ailment, Ailment::Garbled | Ailment::GarbledQueries) {
            node.until_called(15).await;
        }
        // The rest of the operator goes on, and so do TTLs.
        site.request(&by_hand, 1, Some(1)).await;
        site.until_reason(&by_hand, "BidExpired").await;
        assert_eq!(outcome(&site, &won).await.unwrap(), "", "{ailment:?}");
        if ailment == Ailment::Upgraded {
            let probe = || async {
                when(site.akash_ports(&["check", "--patience", "0"]).await, |found| {
                    found.stdout.contains(problem)
                })
            };
            until("the checker reports it", probe).await.refused("ChainUnavailable");
        }
        node.suffer(Ailment::None);
        site.until_reason(&won, "Allocated").await;
    }
    assert!(operator.metric("akash_ports_chain_errors_total").await >= 7.0);
    assert!(operator.metric("akash_ports_chain_lag_seconds").await < 60.0);

    // These two only slow it down. A lagging node must not make a winner look like a loser.
    for ailment in [Ailment::RateLimiting, Ailment::Balanced, Ailment::Balanced, Ailment::Balanced]
    {
        let bid = bids.next().unwrap();
        node.suffer(ailment);
        node.bid(&bid, 1);
        site.until_reason(&bid, "Reserved").await;
        node.lease(&bid);
        site.until_reason(&bid, "Allocated").await;
    }
    node.suffer(Ailment::None);
    assert!(!operator.process.log().contains(NODE_KEY));
    assert!(
        !site.kubectl(&["get", "leases", "-A", "-o", "yaml"], "").await.ok().contains(NODE_KEY)
    );
    site.check().await;
}

#[tokio::test]
async fn open_bids_are_limited_by_owner_and_by_share_and_capacity_tells() {
    let site = Site::start(RANGE).await;
    let node = Node::start().await;
    let limits = ["--owner-port-limit", "4", "--open-bid-share", "30"];
    let operator = site.operator("30000-30019").following(&node).args(&limits).start(&site).await;
    let url = format!("{}/capacity", operator.url());
    let until_capacity = async |expected: usize| {
        until("the capacity is right", || async {
            when(http_get(&url).await.body, |body| *body == json!({"available": expected}))
        })
        .await;
    };
    operator.until_caught_up(&node).await;
    until_capacity(4).await;
    let [first, greedy, other, third, by_hand] = [("a", 1), ("a", 2), ("b", 3), ("c", 4), ("a", 5)]
        .map(|(owner, dseq)| Bid { owner: address(owner), ..Bid::new(dseq) });
    let steps = [
        (&first, 3, "Reserved"),
        (&greedy, 2, "OwnerLimit"),
        (&other, 2, "Reserved"),
        (&third, 4, "OpenBidLimit"),
    ];
    for (bid, ports, reason) in steps {
        node.bid(bid, ports);
        site.until_reason(bid, reason).await;
    }
    until_capacity(1).await;
    let refusal = operator.until_refusal(&greedy, 503, "OwnerLimit").await;
    assert!(refusal.body["message"].as_str().unwrap().contains("at most 4 ports"), "{refusal:?}");
    assert!(site.until_event(&third, "OpenBidLimit").await.contains("--open-bid-share"));

    assert_eq!(site.reserve(&by_hand, 7).await.len(), 7);
    node.lease(&third);
    site.until_reason(&third, "Allocated").await;
    node.lease(&first);
    site.until_reason(&greedy, "Reserved").await;
    site.check().await;
}

#[tokio::test]
async fn neither_an_impossible_bid_nor_another_network_stalls_it() {
    let site = Site::start(RANGE).await;
    let node = Node::start().await;
    node.pass(2000);
    let operator = site.operator(OURS).following(&node).start(&site).await;
    operator.until_caught_up(&node).await;
    site.reserve(&Bid { owner: format!("akash1{}", "q".repeat(38)), ..Bid::new(1) }, 1).await;
    node.bid(&Bid::new(2), 1);
    site.until_reason(&Bid::new(2), "Reserved").await;
    operator.until_caught_up(&node).await;
    operator.stop().await;

    let lower = Node::start().await;
    let operator = site.operator(OURS).following(&lower).start(&site).await;
    operator.until_caught_up(&lower).await;
    lower.bid(&Bid::new(3), 1);
    site.until_reason(&Bid::new(3), "Reserved").await;
    site.check().await;
}

#[tokio::test]
async fn one_bid_that_the_node_always_refuses_keeps_nothing_else_back() {
    let site = Site::start(RANGE).await;
    let node = Node::start().await;
    let operator = site.operator(OURS).following(&node).start(&site).await;
    operator.until_caught_up(&node).await;
    node.suffer(Ailment::Choking(7));
    node.bid(&Bid::new(7), 1);
    node.bid(&Bid::new(8), 1);
    site.until_reason(&Bid::new(8), "Reserved").await;
    operator.until_caught_up(&node).await;
    assert!(site.until_finding("ChainUnavailable").await.contains("1 of the"));
    node.suffer(Ailment::None);
    site.until_reason(&Bid::new(7), "Reserved").await;
    site.check().await;
}

#[tokio::test]
async fn a_deleted_reservation_comes_back_with_its_ports_or_says_which_it_has_lost() {
    let site = Site::start(RANGE).await;
    let node = Node::start().await;
    let proxy = Proxy::start(&site).await;
    let operator = site.operator(OURS).following(&node).through(&proxy).start(&site).await;
    operator.until_caught_up(&node).await;
    let bid = Bid::new(1);
    node.bid(&bid, 2);
    let promised = ports(&site.until_reason(&bid, "Reserved").await);

    site.kube.delete(&bid.reservation_path()).await.unwrap();
    let again = site.until_reason(&bid, "Reserved").await;
    assert_eq!(
        (ports(&again), condition(&again, "PromiseBroken")),
        (promised.clone(), &json!(null))
    );

    let creates = |call: &Call| call.method == "POST" && call.path == RESERVATIONS;
    proxy.spoil(move |call| if creates(call) { Fault::Refuse(403) } else { Fault::None });
    site.kube.delete(&bid.reservation_path()).await.unwrap();
    // The node is not to blame for a right that the operator lacks.
    assert!(site.until_finding("OwnObjectBroken").await.contains("cannot write a reservation"));
    assert!(!site.look().await.to_string().contains("ChainUnavailable"));
    site.steal(&promised[1..]).await;
    node.lease(&bid);
    proxy.heal();
    let won = site.until_reason(&bid, "Allocated").await;
    assert_eq!(ports(&won)[0], promised[0]);
    let lost = format!("Port {} was replaced by {}.", promised[1], ports(&won)[1]);
    assert_eq!(condition(&won, "PromiseBroken")["message"], lost);
    site.check().await;
}
