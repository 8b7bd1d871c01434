//! The tenants' API.

use serde_json::json;

use crate::testbed::*;

#[tokio::test]
async fn the_api_answers_for_each_phase_and_names_what_is_malformed() {
    let site = Site::start("30000-30999").await;
    let operator = site.operator("30000-30003").start(&site).await;
    let [bid, pending, unknown] = [1, 2, 3].map(Bid::new);
    site.reserve(&bid, 2).await;
    let expires = site.until_reason(&bid, "Reserved").await["status"]["expiresAt"].clone();
    let expected = json!({"proposed_ports": [30002, 30003], "state": "Reserved", "expires_at": expires, "passthrough": false});
    assert_eq!(operator.until_answer(&bid, 200).await.body, expected);

    let escaped = format!("{}/bid-proposed-ports/{}/%31/1/1", operator.url(), bid.owner);
    let answer = http_get(&escaped).await;
    assert_eq!(
        (answer.body, answer.headers["content-type"].as_bytes()),
        (expected, &b"application/json"[..])
    );

    site.request(&pending, 3, None).await;
    let answer = operator.until_refusal(&pending, 503, "InsufficientPorts").await;
    assert_eq!(answer.headers["retry-after"], "1");
    assert_eq!(operator.ask(&unknown).await.refusal(), (404, "NotFound"));
    assert_eq!(http_get(&format!("{}/state", operator.url())).await.refusal(), (404, "NotFound"));

    let owner = &bid.owner;
    for rest in ["", "/1/1", "/1/1/", "/1/1/1/", "/1/1/1/1"] {
        let answer =
            http_get(&format!("{}/bid-proposed-ports/{owner}{rest}", operator.url())).await;
        assert_eq!(answer.refusal(), (404, "NotFound"), "{rest}");
        assert!(answer.body["message"].as_str().unwrap().contains("no such route"), "{rest}");
    }
    let typo = format!("{}qqqq", &owner[..owner.len() - 4]);
    let malformed = [
        ("owner", "nobody/1/1/1".to_owned()),
        ("owner", format!("{typo}/1/1/1")),
        ("the path", "%ff/1/1/1".to_owned()),
        ("dseq", format!("{owner}/01/1/1")),
        ("dseq", format!("{owner}//1/1")),
        ("dseq", format!("{owner}/18446744073709551616/1/1")),
        ("gseq", format!("{owner}/1/-1/1")),
        ("oseq", format!("{owner}/1/1/4294967296")),
    ];
    for (field, order) in malformed {
        let answer = http_get(&format!("{}/bid-proposed-ports/{order}", operator.url())).await;
        assert_eq!(answer.refusal(), (400, "MalformedOrder"), "{order}");
        assert!(answer.body["message"].as_str().unwrap().starts_with(field), "{answer:?}");
    }

    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    let expected = json!({"proposed_ports": [30002, 30003], "state": "Allocated", "expires_at": null, "passthrough": false});
    until("it is allocated", || async {
        when(operator.ask(&bid).await, |answer| answer.body == expected)
    })
    .await;
    site.decide(&pending, "Closed").await;
    assert_eq!(operator.until_answer(&pending, 404).await.refusal(), (404, "BidClosed"));
    assert_eq!(operator.admin("/healthz").await.status, 200);
    site.check().await;
}
