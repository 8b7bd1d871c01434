//! The tenants' page, in Chromium. Everything is typed and pressed by keyboard.

use std::sync::Arc;

use axum::{Router, body::Body, extract::Request, middleware::map_request, response::Response};
use serde_json::{Value, json};
use tokio::{
    sync::{Semaphore, watch},
    task::JoinSet,
};
use tower_http::cors::CorsLayer;

use crate::testbed::*;

const CARD: &str = ".card";

/// Serves `router` as the API of a provider, and names it on the chain.
async fn publish(node: &Node, name: &str, router: Router) -> JoinSet<()> {
    let (port, _, server) = serve_tls(router).await;
    node.register(name, Some(&format!("https://ports.{name}.example.com:{port}")));
    server
}

/// A provider's gateway, which ends TLS before its operator. It hides the routes under `hidden`.
fn gateway(operator: &Operator, hidden: &'static str) -> Router {
    let url = operator.url();
    Router::new().fallback(async move |request: Request| {
        let path = request.uri().path().replace(hidden, "/no-such-route/");
        let passed = HTTP.request(request.method().clone(), format!("{url}{path}"));
        let reply = passed.headers(request.headers().clone()).send().await.unwrap();
        Response::<reqwest::Body>::from(reply).map(Body::new)
    })
}

/// Holds back the requests for one route, until the test lets them pass.
struct Gate {
    passes: Arc<Semaphore>,
    arrivals: watch::Receiver<usize>,
}

impl Gate {
    fn before(router: Router, route: &'static str) -> (Router, Self) {
        let passes = Arc::new(Semaphore::new(0));
        let (counter, arrivals) = watch::channel(0);
        let gate = Self { passes: passes.clone(), arrivals };
        let hold = move |request: Request| {
            let passes = passes.clone();
            let counter = counter.clone();
            async move {
                if request.uri().path() == route {
                    counter.send_modify(|count| *count += 1);
                    passes.acquire().await.unwrap().forget();
                }
                request
            }
        };
        (router.layer(map_request(hold)), gate)
    }

    fn let_one_pass(&self) {
        self.passes.add_permits(1);
    }

    async fn until_arrived(&self, count: usize) {
        let probe = || async { when(*self.arrivals.borrow(), |arrived| *arrived >= count) };
        until(&format!("request {count} arrives"), probe).await;
    }
}

/// A cluster and an operator of the provider `name`.
async fn provider(node: &Node, name: &str, range: &str, flags: &[&str]) -> (Operator, Site) {
    let site = Site::start("30000-39999").await;
    let chain = ["--node", &node.plain_url(), "--provider", &address(name), "--chain-poll=100ms"];
    let launch = site.operator(range).with_webhooks().args(&chain).args(flags);
    let operator = launch.start(&site).await;
    operator.until_caught_up(node).await;
    (operator, site)
}

fn by(name: &str, bid: &Bid) -> Bid {
    Bid { provider: address(name), ..bid.clone() }
}

#[tokio::test]
async fn a_tenant_compares_providers_and_follows_its_bid_to_the_end() {
    let node = Node::start().await;
    let ((own, site), (rival, _rivals_site), browser) = tokio::join!(
        provider(&node, "provider", "30100-32767", &["--public-host", PUBLIC_HOST]),
        provider(
            &node,
            "rival",
            "31000,31002,31004",
            &["--no-passthrough", "--open-bid-share=100"]
        ),
        Browser::start(),
    );
    let bid = Bid::new(1767159642318);
    let order = json!({"owner": bid.owner, "gseq": 1, "oseq": 1});
    let markup = "<img src=x onerror=alert(1)>";
    let nonsense = json!({"orders": [order], "proposed_ports": [1], "host": markup}).to_string();
    let nonsense = Router::new().fallback(async || nonsense).layer(CorsLayer::permissive());
    let _apis = [
        publish(&node, "provider", gateway(&own, "/nothing/")).await,
        // 0.3.0 has no such route.
        publish(&node, "rival", gateway(&rival, "/deployments/")).await,
        publish(&node, "silent", Router::new().fallback(std::future::pending::<()>)).await,
        publish(&node, "garbled", nonsense).await,
    ];
    node.register("private", Some(&rival.url()));

    browser.open(&own.url()).await;
    browser.until_shown("#intro", &["$(AKASH_EXTERNAL_PORT_8776)", "port-promises"]).await;
    browser.look("intro").await;
    browser.enter("#deployment", "https://console.akash.network/deployments").await;
    browser.until_shown("#problem", &["no dseq"]).await;
    let console = format!(
        "https://console.akash.network/new-deployment?step=create-leases&dseq={}",
        bid.dseq
    );
    browser.enter("#deployment", &console).await;
    browser.until_shown("main", &["No bid yet", "enter its owner"]).await;

    node.bid(&bid, 3);
    node.bid(&by("rival", &bid), 3);
    let ours =
        ["provider.example.com:32765", "Promised", "Consecutive.", "Offers", "Kept for 14 min"];
    browser.until_shown(CARD, &ours).await;
    let theirs = ["rival.example.com:31002", "Not consecutive.", "No passthrough."];
    browser.until_shown(CARD, &theirs).await;
    browser.until_shown(CARD, &["garbled.example.com", "Makes no sense"]).await;
    browser.until_shown(CARD, &["silent.example.com", "Does not answer"]).await;
    let text = browser.text().await;
    assert!(!text.contains("onerror") && !text.contains("private"), "{text}");
    browser.look("compare").await;
    browser.emulate(360, "dark").await;
    browser.look("phone-dark").await;

    browser.tab_to(".ports button").await;
    browser.press_enter().await;
    browser.until_shown(".ports button", &["Copied"]).await;
    assert_eq!(browser.eval("navigator.clipboard.readText()").await, "provider.example.com:32765");

    // The result has a link of its own.
    let link = format!("{}/?dseq={}&owner={}", own.url(), bid.dseq, bid.owner);
    assert_eq!(browser.eval("location.href").await, link);
    browser.open(&link).await;
    let second_group = Bid { gseq: 2, ..bid.clone() };
    node.bid(&second_group, 1);
    node.bid(&by("rival", &second_group), 1);
    browser.until_shown("section", &["Group 2", ":32764", "Waiting for ports"]).await;
    site.until_reason(&second_group, "Reserved").await;
    site.edit_spec(&second_group, json!({"ttlSeconds": 1})).await;
    browser.until_shown("section", &["Group 2", "Expired"]).await;

    node.lease(&bid);
    site.provider.deploy(&bid, &spread(3, 1)).await.unwrap();
    browser.until_shown(CARD, &["provider.example.com:32765", "Deployed"]).await;
    browser.until_shown(CARD, &["rival.example.com", "Bid closed"]).await;

    // This provider has not bid, so the page needs the owner.
    let other = Bid::new(7);
    node.close_bid(&by("rival", &second_group));
    node.bid(&by("rival", &other), 1);
    browser.open(&own.url()).await;
    browser.enter("#deployment", "console.akash.network/deployments/7?tab=LEASES").await;
    browser.until_shown("main", &["enter its owner"]).await;
    browser.enter("#owner", "akash1").await;
    browser.until_shown("#problem", &["no Akash address"]).await;
    browser.enter("#owner", &other.owner).await;
    browser.until_shown(CARD, &["rival.example.com:3100", "Promised"]).await;
    browser.until_shown(CARD, &["provider.example.com", "No bid yet"]).await;

    browser.assert_no_errors().await;
    for request in browser.requests().await {
        let url = request["url"].as_str().unwrap();
        assert!(url.starts_with(&own.url()) || url.starts_with("https://ports."), "{url}");
    }
    let calls = node.take_calls();
    // The node gives its five providers in two pages, and is asked for them once.
    assert_eq!(calls.iter().filter(|call| *call == "Providers").count(), 2, "{calls:?}");
    assert_eq!(http_get(&own.url()).await.body["name"], "akash-port-operator");
    site.check().await;
}

#[tokio::test]
async fn with_owner_only_the_page_shows_nothing_until_a_token_goes_to_the_chosen_provider() {
    let node = Node::start().await;
    let sdk: Value = serde_json::from_str(include_str!("../data/tokens.json")).unwrap();
    let token = |name: &str| sdk["tokens"][name].as_str().unwrap();
    let bid = Bid { owner: sdk["owner"].as_str().unwrap().into(), ..Bid::new(1) };
    node.open_account(&bid.owner, sdk["public_key"].as_str().unwrap());
    let ((own, site), (rival, _rivals_site), browser) = tokio::join!(
        provider(&node, "provider", "30100-32767", &["--api-auth=owner"]),
        provider(&node, "rival", "31000-31009", &["--api-auth=owner"]),
        Browser::start(),
    );
    let _apis = [
        publish(&node, "provider", gateway(&own, "/nothing/")).await,
        publish(&node, "rival", gateway(&rival, "/nothing/")).await,
    ];
    node.bid(&bid, 2);
    node.bid(&by("rival", &bid), 2);
    site.until_reason(&bid, "Reserved").await;

    browser.open(&format!("{}/?dseq=1", own.url())).await;
    browser.until_shown(CARD, &["Needs your token"]).await;
    browser.enter(".own input", token("other_key")).await;
    browser.until_shown(CARD, &["Refuses the token"]).await;
    let page = browser.eval("document.documentElement.outerHTML + location.href").await.to_string();
    assert!(!page.contains(&bid.owner) && !page.contains("32766") && !page.contains("rival"));

    browser.enter(".own input", token("status")).await;
    browser.until_shown(CARD, &["provider.example.com:32766"]).await;
    browser.until_shown(CARD, &["rival.example.com", "Needs your token"]).await;
    browser.look("token").await;
    for request in browser.requests().await {
        let is_own = request["url"].as_str().unwrap().starts_with(&own.url());
        assert!(is_own || !request.to_string().contains(token("status")), "{request}");
    }
    browser.enter(".card:not(.own) input", token("status")).await;
    browser.until_shown(CARD, &["rival.example.com:31008"]).await;

    node.lease(&bid);
    site.provider.deploy(&bid, &bew_and_web()).await.unwrap();
    browser.until_shown(".ports li", &["provider.example.com:32767", "web 80/TCP"]).await;
    for request in browser.requests().await {
        assert!(!request["url"].to_string().contains(token("status")), "{request}");
    }
    assert!(!browser.eval("location.href").await.to_string().contains(token("status")));
    browser.assert_no_errors().await;
    site.check().await;
}

#[tokio::test]
async fn late_replies_neither_clear_a_token_nor_call_it_refused() {
    let node = Node::start().await;
    let ((own, site), browser) = tokio::join!(
        provider(&node, "provider", "30100-32767", &["--api-auth=owner"]),
        Browser::start(),
    );
    let _api = publish(&node, "provider", gateway(&own, "/nothing/")).await;
    let (router, directory) = Gate::before(gateway(&own, "/nothing/"), "/providers");
    let (router, orders) = Gate::before(router, "/deployments/1");
    let (port, _, _server) = serve_tls(router).await;
    let focused_value = "document.activeElement.value ?? 'no field has the focus'";

    browser.open(&format!("https://ports.provider.example.com:{port}/?dseq=1")).await;
    orders.let_one_pass();
    browser.until_shown(CARD, &["This provider", "Needs your token"]).await;
    browser.type_into(".own input", "a-token").await;
    directory.let_one_pass();
    browser.until_shown(CARD, &["Token for provider.example.com"]).await;
    assert_eq!(browser.eval(focused_value).await, "a-token");

    // The second request has no token, and is refused after the tenant has entered one.
    orders.until_arrived(2).await;
    browser.press_enter().await;
    orders.let_one_pass();
    orders.until_arrived(3).await;
    let text = browser.text().await;
    assert!(!text.contains("Refuses the token"), "{text}");

    orders.let_one_pass();
    browser.until_shown(CARD, &["Refuses the token"]).await;
    assert_eq!(browser.eval(focused_value).await, "");
    browser.assert_no_errors().await;
    site.check().await;
}
