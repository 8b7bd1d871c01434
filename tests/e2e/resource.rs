//! The PortReservation, as kubectl shows and refuses it.

use serde_json::{Value, json};

use crate::testbed::*;

#[tokio::test]
async fn the_schema_refuses_bad_input_and_names_the_field() {
    let site = Site::start("30000-30009").await;
    let apply = async |pointer: &str, value: Value| {
        let mut reservation = Bid::new(1).reservation(1);
        reservation["spec"]["ttlSeconds"] = json!(60);
        reservation["spec"]["outcome"] = json!("Won");
        *reservation.pointer_mut(pointer).unwrap() = value;
        site.kubectl(&["apply", "-f", "-"], &reservation.to_string()).await
    };
    let cases = [
        ("/spec/bidID/owner", json!("cosmos1geg042tt9868lfe0339pakrncfe94crl09x55s")),
        ("/spec/bidID/provider", json!("akash1short")),
        ("/spec/bidID/dseq", json!("007")),
        ("/spec/bidID/dseq", json!("-1")),
        ("/spec/bidID/dseq", json!("")),
        ("/spec/bidID/dseq", json!(7)),
        ("/spec/bidID/dseq", json!("18446744073709551616")),
        ("/spec/bidID/gseq", json!(-1)),
        ("/spec/bidID/oseq", json!(4_294_967_296_u64)),
        ("/spec/count", json!(0)),
        ("/spec/count", json!(257)),
        ("/spec/ttlSeconds", json!(0)),
        ("/spec/ttlSeconds", json!(86_401)),
        ("/spec/outcome", json!("Lost")),
    ];
    for (pointer, value) in cases {
        apply(pointer, value).await.refused(&pointer[1..].replace('/', "."));
    }

    let largest = Bid { dseq: u64::MAX, gseq: u32::MAX, oseq: 0, ..Bid::new(1) };
    apply("/spec/bidID", largest.id()).await.ok();
    apply("/spec/count", json!(1)).await.refused("bidID is immutable");
    let more = json!({"spec": {"count": 2}});
    let edit = site.kube.patch(&Bid::new(1).reservation_path(), &more).await;
    assert!(edit.unwrap_err().message.contains("count is immutable"));

    let operator = site.operator("30000-30009").start(&site).await;
    assert_eq!(operator.until_answer(&largest, 200).await.ports(), [30009]);
    site.check().await;
}

#[tokio::test]
async fn kubectl_waits_for_lists_selects_and_describes_a_reservation() {
    let site = Site::start("30000-30999").await;
    let _operator = site.operator("30005-30019").start(&site).await;
    let bid = Bid::new(1234567);
    let other = Bid { owner: address("other"), ..Bid::new(2) };
    site.request(&bid, 11, None).await;
    site.request(&other, 16, None).await;
    let name = bid.namespace();
    site.kubectl(&["wait", "--for=condition=Ready", "portres", &name], "").await.ok();

    let expires = site.until_reason(&bid, "Reserved").await["status"]["expiresAt"].clone();
    let table = site.kubectl(&["get", "portreservations", &name], "").await.ok();
    assert!(table.lines().all(|line| line.len() <= 120), "{table}");
    let words: Vec<_> = table.split_whitespace().collect();
    assert_eq!(
        words[..10],
        [
            "NAME",
            "DSEQ",
            "PHASE",
            "PORTS",
            "AGE",
            "PROBLEM",
            &name,
            "1234567",
            "Reserved",
            "30009-30019"
        ]
    );
    let wide = site.kubectl(&["get", "portreservations", &name, "-o", "wide"], "").await.ok();
    assert!(
        wide.split_whitespace().skip(14).eq([&bid.owner, expires.as_str().unwrap(), "Reserved"]),
        "{wide}"
    );

    site.until_reason(&other, "InsufficientPorts").await;
    for selector in [format!("spec.bidID.owner={}", other.owner), "status.phase=Pending".into()] {
        let names = site
            .kubectl(&["get", "portres", "-o", "name", "--field-selector", &selector], "")
            .await;
        match site.minor_version().await {
            ..=30 => names.refused("field label not supported"),
            _ => assert_eq!(
                names.ok(),
                format!("portreservation.akash.network/{}\n", other.namespace())
            ),
        }
    }

    site.decide(&bid, "Closed").await;
    site.until_event(&bid, "BidClosed").await;
    let story = site.kubectl(&["describe", "portres", &name], "").await.ok();
    let events = story.split_once("Events:").unwrap().1;
    assert!(
        events.contains("Holding 30009-30019") && events.contains("Released 30009-30019"),
        "{story}"
    );
    site.check().await;
}

#[tokio::test]
async fn a_reservation_that_names_its_ports_gets_all_or_says_which_is_in_the_way() {
    let site = Site::start("30000-30999").await;
    let _operator = site.operator("30000-30003,30009").with_webhooks().start(&site).await;
    let [exact, other, outside] = [1, 2, 3].map(Bid::new);
    let ask = async |bid: &Bid, count, ports: &[u16]| {
        let mut reservation = bid.reservation(count);
        reservation["spec"]["ports"] = json!(ports);
        site.kube.post(RESERVATIONS, &reservation).await.map_err(|error| error.message)
    };
    for (count, ports, why) in [
        (1, [30001, 30002], "number of ports"),
        (2, [30001, 30001], "Duplicate"),
        (2, [0, 1], "greater than"),
    ] {
        assert!(ask(&exact, count, &ports).await.unwrap_err().contains(why), "{why}");
    }
    site.kube.post(STRANGERS, &stranger("first", &[30001])).await.unwrap();
    ask(&exact, 2, &[30003, 30001]).await.unwrap();
    ask(&outside, 1, &[30008]).await.unwrap();
    for (bid, why) in [
        (&exact, "Port 30001 is in a Service."),
        (&outside, "Port 30008 is outside the operator's range."),
    ] {
        assert_eq!(
            condition(&site.until_reason(bid, "PortInTheWay").await, "Ready")["message"],
            why
        );
    }
    let change = json!({"spec": {"ports": [30003, 30002]}});
    assert!(
        site.kube
            .patch(&exact.reservation_path(), &change)
            .await
            .unwrap_err()
            .message
            .contains("immutable")
    );
    // Those that wait keep no port from another bid.
    site.reserve(&other, 4).await;

    site.kube.delete(&format!("{STRANGERS}/first")).await.unwrap();
    site.until(&exact.reservation_path(), |found| {
        condition(found, "Ready")["message"] == "Port 30003 is promised to another bid."
    })
    .await;
    site.decide(&other, "Closed").await;
    assert_eq!(ports(&site.until_reason(&exact, "Reserved").await), [30003, 30001]);
    assert_eq!(site.provider.deploy(&exact, &bew_and_web()).await.unwrap().ports(), [30003, 30001]);

    site.provider.deploy(&outside, &spread(1, 1)).await.unwrap();
    site.until(&outside.reservation_path(), |found| found["status"]["problem"] == "OtherPorts")
        .await;
    site.kube.delete(&outside.reservation_path()).await.unwrap();
    site.check().await;
}
