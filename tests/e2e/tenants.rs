//! The tenants' commands, against the stand-in chain, the operator, and providers that misbehave.

use axum::{Router, response::Redirect, routing::get};
use serde_json::{Value, json};

use crate::testbed::*;

async fn cli(args: &[&str], stdin: &str) -> Output {
    let mut command = binary("akash-ports");
    command.current_dir(ROOT).args(args).env("QUERY_PORT", "1");
    run(command, stdin.as_bytes()).await
}

async fn cli_json(args: &[&str], stdin: &str) -> Value {
    serde_json::from_str(&cli(&[args, &["-o", "json"]].concat(), stdin).await.ok()).unwrap()
}

#[tokio::test]
async fn plan_works_offline_from_a_file_or_a_pipe_with_values_from_three_places() {
    let game = "examples/game-server.yaml";
    let plan = cli_json(&["plan", game, "--set", "QUERY_PORT=27020"], "").await;
    let group = &plan["groups"][0];
    assert_eq!(
        (&group["name"], &group["gseq"], &group["count"]),
        (&json!("dcloud"), &json!(1), &json!(3))
    );
    let second = json!({"containerPort": 27015, "protocol": "UDP"});
    let expected = json!([
        {"service": "game", "containerPort": 27015, "protocol": "TCP", "secondProtocol": second},
        {"service": "game", "containerPort": 27020, "protocol": "UDP"},
    ]);
    assert_eq!(
        (&group["ports"], &group["variables"]["game"]["AKASH_EXTERNAL_PORT_27020_UDP"]),
        (&expected, &json!(1))
    );

    let sandbox = Sandbox::new();
    let values = sandbox.write("values.env", "QUERY_PORT=2\n");
    let values = ["--values", values.to_str().unwrap()];
    for (args, port) in
        [(&[][..], 1), (&values, 2), (&[values[0], values[1], "--set", "QUERY_PORT=3"], 3)]
    {
        let plan = cli_json(
            &[&["plan", "-"], args].concat(),
            include_str!("../../examples/game-server.yaml"),
        )
        .await;
        assert_eq!(plan["groups"][0]["ports"][0]["containerPort"], port);
    }

    let text = cli(&["plan", game, "--set", "QUERY_PORT="], "").await.ok();
    let manual = include_str!("../../docs/tenants.md").split_once("game-server.yaml\n").unwrap().1;
    assert!(text.starts_with(manual.split_once('…').unwrap().0), "{text}");
    cli(&["plan", game, "--set", "QUERY_PORT=\x1b[2J"], "")
        .await
        .refused(r"examples/game-server.yaml:17: `port` is `\u{1b}[2J`");
    cli(&["plan", "/dev/zero"], "").await.refused("larger than 1 MiB");
    cli(&["plan", "missing.yaml"], "").await.refused("cannot read missing.yaml");
    assert!(cli(&["completions", "bash"], "").await.ok().contains("--with-ports"));
}

#[tokio::test]
async fn bids_shows_the_ports_that_the_lease_then_gets_and_a_row_for_each_bad_provider() {
    let site = Site::start("30000-30999").await;
    let node = Node::real().await;
    let launch = site.operator("30000-30019").with_webhooks().following(&node);
    let operator = launch.args(&["--public-host", PUBLIC_HOST]).start(&site).await;
    let answer = |body: Value| get(move || async move { body.to_string() });
    let refusal = json!({"reason": "\x1b[2J", "message": "x".repeat(999)}).to_string();
    let routes = [
        ("slow", get(std::future::pending::<()>), "no answer within 3s"),
        ("html", get(async || "<html>"), "makes no sense"),
        ("huge", get(async || "x".repeat(1 << 20)), "too long"),
        ("twice", answer(json!({"proposed_ports": [1, 1]})), "makes no sense"),
        ("host", answer(json!({"proposed_ports": [1, 2], "host": "a\x1b[2J"})), "makes no sense"),
        ("few", answer(json!({"proposed_ports": [1]})), "promises 1 of the 2"),
        ("rude", get(async || (axum::http::StatusCode::NOT_FOUND, refusal)), r"\u{1b}[2J: xxx"),
        ("loop", get(async |uri: axum::http::Uri| Redirect::temporary(uri.path())), "HTTP 307"),
        // The route as it was first proposed for the provider itself.
        ("bare", answer(json!({"proposed_ports": [7, 8]})), "bew 80/TCP at bare.example.com:7"),
    ];
    let mount = |router: Router, (name, route, _): &(&str, axum::routing::MethodRouter, _)| {
        router.route(&format!("/{name}/{{*rest}}"), route.clone())
    };
    let (port, _server) = serve(routes.iter().fold(Router::new(), mount)).await;

    let bid = Bid::new(7);
    let url = node.url.clone();
    let args = [
        "bids",
        "examples/two-services.yaml",
        "--owner",
        &bid.owner,
        "--dseq",
        "7",
        "--node",
        &url,
        "--timeout",
        "3s",
    ];
    let bids = async |more: &[&str]| cli(&[&args[..], more].concat(), "").await;
    bids(&[]).await.refused("no open bid");
    node.register("provider", Some(&operator.url()));
    let first_bid = async {
        until("it has looked", || async {
            when(node.take_calls(), |calls| calls.contains(&"Bids".into()))
        })
        .await;
        node.bid(&bid, 2);
    };
    node.take_calls();
    let (waited, ()) =
        tokio::join!(bids(&["--wait", "--with-ports", "--allow-private"]), first_bid);
    assert!(
        waited.stderr.contains("Waiting for bids: 0 open")
            && waited.ok().contains("web 80/TCP at provider.example.com:30019")
    );

    let mut expected = vec![("plain", "no port operator")];
    node.register("plain", None);
    for (name, _, text) in &routes {
        node.register(name, Some(&format!("http://localhost:{port}/{name}/")));
        expected.push((name, text));
    }
    expected
        .iter()
        .for_each(|(name, _)| node.bid(&Bid { provider: address(name), ..bid.clone() }, 2));
    let row = |table: &str, name| {
        table.lines().find(|line| line.contains(&address(name))).unwrap().to_owned()
    };
    let table = bids(&["--allow-private"]).await.ok();
    for (name, text) in expected {
        assert!(row(&table, name).contains(text) && row(&table, name).len() < 250, "{table}");
    }
    assert!(
        !table.contains('\x1b')
            && row(&table, "provider")
                .split_whitespace()
                .skip(2)
                .take(4)
                .eq(["2.5", "uact", "1m", "14m"]),
        "{table}"
    );

    // By address and by name, all of these are on loopback.
    let guarded = bids(&[]).await.ok();
    assert!(
        ["provider", "bare"].iter().all(|name| row(&guarded, name).contains("--allow-private")),
        "{guarded}"
    );

    let chosen = cli_json(&[&args[..], &["--allow-private", "--with-ports"]].concat(), "").await;
    let [cheaper, ours] = items(&chosen["bids"]) else { panic!("{chosen}") };
    assert_eq!(
        (&cheaper["price"], &ours["provider"]),
        (&json!({"amount": "1.75", "denom": "uact"}), &json!(bid.provider))
    );
    let wrong_file = args.map(|arg| arg.replace("two-services", "p2p-node"));
    cli(&wrong_file.each_ref().map(String::as_str), "").await.refused("not the deployment's file");

    node.lease(&bid);
    let deployed = site
        .provider
        .deploy(&bid, &apps_of(include_str!("../../examples/two-services.yaml")))
        .await
        .unwrap();
    for entry in items(&ours["ports"]) {
        assert_eq!(
            json!(node_ports(&deployed.0[entry["service"].as_str().unwrap()])),
            json!([entry["port"]])
        );
    }
    let advertised =
        format!("ADVERTISE={}:{}", ours["host"].as_str().unwrap(), ours["ports"][1]["port"]);
    assert!(environment(&site.until_pod(&bid, "web").await).contains(&advertised));
    // The losers' bids stay open on the chain, and can no longer be accepted.
    bids(&[]).await.refused("no open bid");

    // A URL that the user typed may be private. Where it redirects to may not.
    let show = async |url: &str, more: &[&str]| {
        cli(&[&["show", url, "--owner", &bid.owner, "--dseq", "7"], more].concat(), "").await
    };
    assert!(show(&operator.url(), &[]).await.ok().contains("#2    provider.example.com:30019"));
    assert!(
        show(&operator.url(), &["--sdl", args[1]])
            .await
            .ok()
            .contains("bew 80/TCP  provider.example.com:30018")
    );
    let api = operator.url();
    let onward =
        move |uri: axum::http::Uri| async move { Redirect::temporary(&format!("{api}{uri}")) };
    let (port, _server) = serve(Router::new().fallback(onward)).await;
    show(&format!("http://127.0.0.1:{port}"), &[]).await.refused("private address");
    show(&format!("http://127.0.0.1:{port}"), &["--allow-private"]).await.ok();
    site.check().await;
}

#[tokio::test]
async fn a_file_that_asks_for_passthrough_is_shown_who_offers_it() {
    let file = "examples/passthrough.yaml";
    let planned = cli(&["plan", file], "").await;
    assert_eq!(planned.stderr, "");
    assert!(
        planned
            .ok()
            .lines()
            .any(|line| line.split_whitespace().eq(["AKASH_LISTEN_PORT_7777", "#1"]))
    );
    assert_eq!(
        cli_json(&["plan", file], "").await["groups"][0]["passthrough"],
        json!({"game": [7777]})
    );

    let answer = |body: Value| get(move || async move { body.to_string() });
    let router = Router::new()
        .route("/with/{*order}", answer(json!({"proposed_ports": [1, 2], "passthrough": true})))
        .route("/without/{*order}", answer(json!({"proposed_ports": [1, 2]})));
    let ((port, _server), node, bid) = (serve(router).await, Node::start().await, Bid::new(7));
    for name in ["with", "without"] {
        node.register(name, Some(&format!("http://127.0.0.1:{port}/{name}")));
        node.bid(&Bid { provider: address(name), ..bid.clone() }, 2);
    }
    let bids = |file| {
        ["bids", file, "--owner", &bid.owner, "--dseq", "7", "--node", &node.url, "--allow-private"]
    };
    let table = cli(&bids(file), "").await.ok();
    assert!(table.contains("with passthrough") && table.contains("WITHOUT passthrough"), "{table}");
    let kept = async |file| {
        cli_json(&[&bids(file)[..], &["--with-ports"]].concat(), "").await["bids"].take()
    };
    let offering = kept(file).await;
    assert_eq!((items(&offering).len(), &offering[0]["provider"]), (1, &json!(address("with"))));
    assert_eq!(offering[0]["passthrough"], true);
    assert_eq!(items(&kept("examples/two-services.yaml").await).len(), 2);
}

#[tokio::test]
async fn a_list_that_cometbft_would_hang_up_on_is_called_slow_and_asked_for_only_twice() {
    let node = Node::real().await;
    let bid = Bid::new(7);
    node.bid(&bid, 2);
    node.suffer(Ailment::SlowLists);
    let args = [
        "bids",
        "examples/two-services.yaml",
        "--owner",
        &bid.owner,
        "--dseq",
        "7",
        "--node",
        &node.url,
        "--wait",
    ];
    cli(&args, "").await.refused("the node did not answer in time");
    assert_eq!(node.take_calls(), ["Bids", "Bids"]);
}

#[tokio::test]
async fn a_file_that_names_a_range_keeps_only_the_bids_with_consecutive_ports() {
    let answer = |ports: [u16; 5]| {
        get(
            move || async move { json!({"proposed_ports": ports, "passthrough": true}).to_string() },
        )
    };
    let router = Router::new()
        .route("/run/{*order}", answer([1, 2, 3, 4, 5]))
        .route("/gap/{*order}", answer([1, 2, 3, 5, 6]));
    let ((port, _server), node, bid) = (serve(router).await, Node::start().await, Bid::new(7));
    for name in ["run", "gap"] {
        node.register(name, Some(&format!("http://127.0.0.1:{port}/{name}")));
        node.bid(&Bid { provider: address(name), ..bid.clone() }, 5);
    }
    let bids =
        ["bids", "-", "--owner", &bid.owner, "--dseq", "7", "--node", &node.url, "--allow-private"];
    let file = include_str!("../../examples/ftp-server.yaml");
    let table = cli(&bids, file).await.ok();
    assert!(table.contains("  consecutive") && table.contains("NOT consecutive"), "{table}");
    let kept = async |file: &str| {
        cli_json(&[&bids[..], &["--with-ports"]].concat(), file).await["bids"].take()
    };
    let with_range = kept(file).await;
    let [only] = items(&with_range) else { panic!("{with_range}") };
    assert_eq!((&only["provider"], &only["consecutive"]), (&json!(address("run")), &json!(true)));
    assert_eq!(items(&kept(&file.replace("=50000-50003", "=50000,50003")).await).len(), 2);
}

#[tokio::test]
async fn providers_lists_those_that_say_they_run_the_operator_and_why_one_does_not_answer() {
    let site = Site::start("30000-30999").await;
    let node = Node::real().await;
    let args = ["providers", "--node", &node.url, "--allow-private"];
    assert!(cli(&args, "").await.ok().starts_with("No provider"));
    let operator = site.operator("30000-30019").with_webhooks().following(&node).start(&site).await;
    node.register("provider", Some(&operator.url()));
    node.register("plain", None);
    node.register_with("copy", &[("port-reservations", &operator.url())]);
    node.register("down", Some(&format!("http://127.0.0.1:{}/\x1b[2J", free_port())));
    node.register_with("no-url", &[("port-promises", "true")]);

    let table = cli(&args, "").await.ok();
    assert!(table.lines().count() == 5 && !table.contains('\x1b'), "{table}");
    for (name, text) in [
        ("provider", "yes, with passthrough"),
        ("copy", "no: that is another provider's API"),
        ("down", "no: cannot be reached"),
        ("no-url", "no: it has no attribute port-reservations"),
    ] {
        assert!(
            table.lines().any(|line| line.starts_with(&address(name)) && line.contains(text)),
            "{table}"
        );
    }
    let expected = json!({
        "provider": address("provider"), "api": operator.url(), "portPromises": true, "answers": true,
        "host": "provider.example.com", "passthrough": true, "problem": null,
    });
    assert_eq!(cli_json(&args, "").await["providers"][0], expected);
    assert_eq!(cli(&args[..3], "").await.ok().matches("--allow-private").count(), 3);
    let nowhere = format!("http://127.0.0.1:{}", free_port());
    cli(&["providers", "--node", &nowhere], "").await.refused("cannot list the providers");
    site.check().await;
}
