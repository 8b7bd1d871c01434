//! The API as a browser or a generated client meets it.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::testbed::*;

const PORTS: &str = "/bid-proposed-ports/{owner}/{dseq}/{gseq}/{oseq}";

/// As much of JSON Schema as the document uses. A field that it does not list is a failure.
fn conforms(value: &Value, schema: &Value, document: &Value) -> bool {
    if let Some(path) = schema["$ref"].as_str() {
        return conforms(value, document.pointer(&path[1..]).unwrap(), document);
    }
    let (kind, inside) = match value {
        Value::Null => ("null", true),
        Value::Bool(_) => ("boolean", true),
        Value::Number(number) => ("integer", number.is_u64()),
        Value::String(_) => {
            ("string", schema.get("enum").is_none_or(|names| items(names).contains(value)))
        }
        Value::Array(all) => {
            ("array", all.iter().all(|item| conforms(item, &schema["items"], document)))
        }
        Value::Object(fields) => {
            let complete = items(&schema["required"])
                .iter()
                .all(|name| fields.contains_key(name.as_str().unwrap()));
            let known = |listed: &Value| {
                fields.iter().all(|(name, field)| conforms(field, &listed[name], document))
            };
            ("object", complete && schema.get("properties").is_none_or(known))
        }
    };
    inside
        && (schema["type"] == kind || items(&schema["type"]).iter().any(|allowed| allowed == kind))
}

#[tokio::test]
async fn only_the_owner_reads_its_ports_and_every_answer_is_as_the_openapi_document_says() {
    let site = Site::start("30000-30999").await;
    let node = Node::start().await;
    let sdk: Value = serde_json::from_str(include_str!("../data/tokens.json")).unwrap();
    let token = |name: &str| sdk["tokens"][name].as_str().unwrap();
    let [bid, pending, unknown] = [1, 2, 3]
        .map(|dseq| Bid { owner: sdk["owner"].as_str().unwrap().into(), ..Bid::new(dseq) });
    node.open_account(&bid.owner, sdk["public_key"].as_str().unwrap());
    node.bid(&bid, 2);
    node.bid(&pending, 99);

    let flags = ["--api-auth", "owner", "--public-host", PUBLIC_HOST];
    run(site.operator("30000-30009").args(&flags).command(), b"").await.refused("--node");
    let proxy = Proxy::start(&site).await;
    proxy.spoil(|call| if call.path == MANIFESTS { Fault::Refuse(500) } else { Fault::None });
    let operator =
        site.operator("30000-30009").following(&node).args(&flags).through(&proxy).spawn(&site);
    let get = |path: &str| {
        HTTP.get(format!("{}{path}", operator.url()))
            .header("origin", "https://console.example.com")
    };
    let document = until("it listens", || async {
        when(send(get("/openapi.json")).await, |answer| answer.status == 200)
    })
    .await
    .body;

    let mut seen = BTreeSet::new();
    let mut expect = async |route: &str, request: reqwest::RequestBuilder, status: u16| {
        let answer = send(request).await;
        let described = &document["paths"][route]["get"]["responses"][status.to_string()];
        assert_eq!(
            (answer.status, &answer.headers["access-control-allow-origin"]),
            (status, &"*".parse().unwrap()),
            "{answer:?}"
        );
        assert!(
            conforms(&answer.body, &described["content"]["application/json"]["schema"], &document),
            "{answer:?}"
        );
        assert_eq!(
            answer.headers.contains_key("retry-after"),
            described["headers"].get("Retry-After").is_some()
        );
        assert_eq!(answer.headers["access-control-expose-headers"], "retry-after");
        seen.insert(format!("{route} {status}"));
    };
    expect("/capacity", get("/capacity"), 503).await;
    let orders = "/deployments/{dseq}";
    expect(orders, get("/deployments/1"), 503).await;
    proxy.heal();
    operator.until_ready().await;
    expect("/capacity", get("/capacity"), 200).await;
    expect("/", get("/"), 200).await;
    expect("/provider", get("/provider"), 200).await;
    node.register("rival", Some("https://ports.example.com"));
    expect("/providers", get("/providers"), 200).await;
    let without_node = site.operator("30000-30009").args(&["--node", "http://127.0.0.1:1"]);
    let without_node = without_node.args(&["--provider", &address("provider")]).spawn(&site);
    without_node.until_ready().await;
    expect("/providers", HTTP.get(format!("{}/providers", without_node.url())), 503).await;
    without_node.stop().await;
    expect(orders, get("/deployments/01"), 400).await;
    // An order that exists and one that does not get the same refusal.
    for path in ["/deployments/1", "/deployments/9"] {
        expect(orders, get(path), 401).await;
        expect(orders, get(path).bearer_auth(token("other_key")), 401).await;
        expect(orders, get(path).bearer_auth(token("status")), 200).await;
    }
    expect("/openapi.json", get("/openapi.json"), 200).await;

    let ports = |bid: &Bid| get(&format!("/bid-proposed-ports/{}", bid.order()));
    let cases = [
        (ports(&bid), 401),
        (ports(&bid).bearer_auth("nonsense"), 401),
        (ports(&bid).bearer_auth(token("other_key")), 401),
        (ports(&bid).bearer_auth(token("logs")), 403),
        (ports(&Bid::new(1)).bearer_auth(token("full")), 403),
        (ports(&bid).bearer_auth(token("full")), 200),
        (ports(&bid).bearer_auth(token("dseq_1")), 200),
        (ports(&pending).bearer_auth(token("full_adr36")), 503),
        (ports(&unknown).bearer_auth(token("full")), 404),
        (ports(&bid).body("hello"), 413),
        (get("/bid-proposed-ports/nobody/1/1/1"), 400),
    ];
    for (request, status) in cases {
        expect(PORTS, request, status).await;
    }
    node.lease(&bid);
    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    let mapped = || async {
        when(send(ports(&bid).bearer_auth(token("status"))).await, |answer| {
            answer.body["ports"].is_array()
        })
    };
    until("the answer has routes", mapped).await;
    expect(PORTS, ports(&bid).bearer_auth(token("status")), 200).await;
    let statuses = |(route, item): (&String, &Value)| -> Vec<_> {
        item["get"]["responses"]
            .as_object()
            .unwrap()
            .keys()
            .map(|status| format!("{route} {status}"))
            .collect()
    };
    assert_eq!(seen, document["paths"].as_object().unwrap().iter().flat_map(statuses).collect());
    assert_eq!(node.take_calls().iter().filter(|call| *call == "Account").count(), 1);

    let preflight = HTTP.request(reqwest::Method::OPTIONS, format!("{}/capacity", operator.url()));
    let preflight = send(
        preflight
            .header("origin", "https://a.example")
            .header("access-control-request-method", "GET"),
    )
    .await;
    assert_eq!(
        (preflight.status, preflight.headers["access-control-allow-headers"].to_str().unwrap()),
        (200, "authorization,content-type")
    );

    let url = operator.url();
    let show = ["show", &url, "--owner", &bid.owner, "--dseq", "1"];
    site.akash_ports(&show).await.refused("Unauthorized");
    let shown = site.akash_ports(&[&show[..], &["--token", token("status")]].concat()).await;
    assert!(shown.stderr.is_empty() && shown.ok().contains("provider.example.com:30009"));
    assert!(
        site.akash_ports(&[&show[..], &["--token", token("full")]].concat())
            .await
            .stderr
            .contains("gives more")
    );
    site.check().await;
}

#[tokio::test]
async fn an_open_api_shows_where_ports_lead_only_to_their_owner_and_the_librarys_example_reads_it()
{
    let site = Site::start("30000-30999").await;
    let node = Node::start().await;
    let sdk: Value = serde_json::from_str(include_str!("../data/tokens.json")).unwrap();
    let token = |name: &str| sdk["tokens"][name].as_str().unwrap();
    let bid = Bid { owner: sdk["owner"].as_str().unwrap().into(), ..Bid::new(1) };
    node.open_account(&bid.owner, sdk["public_key"].as_str().unwrap());
    node.bid(&bid, 3);
    let launch = site.operator("30000-30002").with_webhooks().following(&node);
    let operator =
        launch.args(&["--public-host", PUBLIC_HOST, "--open-bid-share", "100"]).start(&site).await;
    let url = operator.url();
    let routes = async |token: &str| {
        let answer =
            send(HTTP.get(format!("{url}/bid-proposed-ports/{}", bid.order())).bearer_auth(token))
                .await;
        assert_eq!(answer.ports(), [30000, 30001, 30002]);
        answer.body["ports"].clone()
    };
    assert_eq!(routes(token("status")).await, Value::Null);

    let mut example = std::process::Command::new(env!("CARGO"));
    example.current_dir(ROOT).args(["run", "--locked", "--quiet", "--example", "client", "--"]);
    example.args(["examples/game-server.yaml", &url, &bid.order()]);
    let output = run(example, b"").await.ok();
    let [tcp, udp, reservation] = Vec::from_iter(output.lines())[..] else { panic!("{output}") };
    assert_eq!(
        [tcp, udp],
        [
            "game 27015/TCP is at provider.example.com:30000",
            "game 27016/UDP is at provider.example.com:30001"
        ]
    );
    let made = serde_json::from_str::<Value>(reservation).unwrap();
    let live = site.until_reason(&bid, "Reserved").await;
    assert_eq!(
        (&made["metadata"]["name"], &made["spec"]["bidID"]),
        (&live["metadata"]["name"], &live["spec"]["bidID"])
    );
    let typed: akash_port_operator::resource::PortReservation =
        serde_json::from_value(live).unwrap();
    assert!(typed.status.unwrap().promised().eq(30000..=30002));

    node.lease(&bid);
    site.provider.deploy(&bid, &[app("game").tcp(7, 0).udp(7, 0).udp(8, 9)]).await.unwrap();
    let route = |port, inside, protocol| json!({"port": port, "service": "game", "container_port": inside, "protocol": protocol});
    let expected = json!([route(30000, 7, "TCP"), route(30000, 7, "UDP"), route(30001, 8, "UDP")]);
    until("it has routes", || async {
        when(routes(token("status")).await, |found| *found == expected)
    })
    .await;
    for other in ["nonsense", token("other_key"), token("logs"), token("dseq_2")] {
        assert_eq!(routes(other).await, Value::Null);
    }
    assert!(!operator.ask(&bid).await.body.to_string().contains("game"));
    let shown = site
        .akash_ports(&[
            "show",
            &url,
            "--owner",
            &bid.owner,
            "--dseq",
            "1",
            "--token",
            token("status"),
        ])
        .await
        .ok();
    assert!(
        shown.contains("game 8/UDP  provider.example.com:30001")
            && shown.ends_with("are consecutive.\n"),
        "{shown}"
    );
    site.check().await;
}

#[tokio::test]
async fn connections_that_say_too_much_or_too_little_are_dropped_and_lock_nobody_out() {
    let site = Site::start("30000-30999").await;
    let operator = site.operator("30000-30009").with_webhooks().start(&site).await;
    let capacity = format!("{}/capacity", operator.url());
    assert_eq!(send(HTTP.get(&capacity).header("x-large", "x".repeat(20_000))).await.status, 431);

    for port in [operator.launch.api, operator.launch.webhook] {
        let mut silent = Vec::new();
        for _ in 0..520 {
            silent.push(TcpStream::connect(("127.0.0.1", port)).await.unwrap());
        }
        assert_eq!(http_get(&capacity).await.status, 200);
        assert!(site.webhook_answers().await);
        // The oldest has given way, and the newest is kept until its time is up.
        assert_eq!(silent[0].read(&mut [0]).await.unwrap_or(0), 0);
        let kept =
            tokio::time::timeout(std::time::Duration::from_millis(500), silent[519].read(&mut [0]))
                .await;
        assert!(kept.is_err(), "the oldest went only with all the others");
        let mut newest = silent.pop().unwrap();
        newest.write_all(b"\x16").await.unwrap();
        drop(silent);
        let closed = tokio::time::timeout(
            std::time::Duration::from_secs(60),
            newest.read_to_end(&mut Vec::new()),
        )
        .await;
        assert!(closed.is_ok());
    }
    site.check().await;
}
