//! The main job from start to finish, on a real control plane. Run it with `scripts/demo`.

#[path = "../tests/testbed/mod.rs"]
mod testbed;

use testbed::*;

const SDL: &str = "examples/two-services.yaml";

fn step(text: &str) {
    println!("\n== {text}");
}

async fn kubectl(site: &Site, args: &str) {
    println!("$ kubectl {args}");
    print!("{}", site.kubectl(&args.split(' ').collect::<Vec<_>>(), "").await.ok());
}

async fn curl(operator: &Operator, bid: &Bid, status: u16) -> Answer {
    let answer = operator.until_answer(bid, status).await;
    println!("$ curl {}/bid-proposed-ports/{}\n{}", operator.url(), bid.order(), answer.body);
    answer
}

async fn akash_ports(args: &str) -> String {
    println!("$ akash-ports {args}");
    let mut command = binary("akash-ports");
    command.current_dir(ROOT).args(args.split(' '));
    let output = run(command, b"").await.ok();
    print!("{output}");
    output
}

#[tokio::main]
async fn main() {
    let stay = std::env::args().any(|arg| arg == "--stay");
    step(
        "Starting etcd, kube-apiserver, kube-controller-manager, a stand-in chain and the operator",
    );
    let site = Site::start("30000-32767").await;
    let node = Node::start().await;
    let launch = site.operator("30100-32767").with_webhooks().following(&node);
    let operator = launch.args(&["--public-host", PUBLIC_HOST]).start(&site).await;
    operator.until_caught_up(&node).await;
    node.register("provider", Some(&operator.url()));
    node.register("rival", None);
    let [bid, loser, forgotten] = [1234567, 1234568, 1234569].map(Bid::new);
    let rival = |bid: &Bid| Bid { provider: address("rival"), ..bid.clone() };

    step("A tenant has an SDL file");
    akash_ports(&format!("plan {SDL}")).await;

    step("Two providers bid on its order, and the tenant compares them");
    node.bid(&bid, 2);
    node.bid(&rival(&bid), 2);
    let compare =
        format!("bids {SDL} --owner {} --dseq {} --node {}", bid.owner, bid.dseq, node.plain_url());
    let table = akash_ports(&format!("{compare} --allow-private")).await;
    let promised = curl(&operator, &bid, 200).await.ports();
    for (service, port) in ["bew", "web"].into_iter().zip(&promised) {
        assert!(table.contains(&format!("{service} 80/TCP at {PUBLIC_HOST}:{port}")));
    }

    step("The operator is killed with -9 and started again");
    site.until_event(&bid, "Reserved").await;
    // It goes on from the height on its Lease, which it writes every 2 s.
    let has_height = |lease: &serde_json::Value| {
        lease["metadata"]["annotations"].to_string().contains(&node.height().to_string())
    };
    site.until(
        "/apis/coordination.k8s.io/v1/namespaces/default/leases/akash-port-operator",
        has_height,
    )
    .await;
    let launch = operator.kill();
    // Meanwhile another bid is made, and all but 6 s of its 15 minutes pass on the chain.
    node.bid(&forgotten, 3);
    node.pass(149);
    let operator = launch.start(&site).await;
    site.until_event(&forgotten, "Reserved").await;
    assert_eq!(curl(&operator, &bid, 200).await.ports(), promised);

    step("The bid wins, and the provider deploys the services bew and web");
    node.lease(&bid);
    site.until_reason(&bid, "Allocated").await;
    let apps = apps_of(&std::fs::read_to_string(format!("{ROOT}/{SDL}")).unwrap());
    assert_eq!(site.provider.deploy(&bid, &apps).await.unwrap().ports(), promised);
    site.until_allocated(&bid, &promised).await;
    kubectl(&site, "get portreservations").await;
    kubectl(&site, &format!("get services -n {}", bid.namespace())).await;

    step("The pod of web was made before its Service, and already knows its port");
    let variables = environment(&site.until_pod(&bid, "web").await);
    assert!(variables.contains(&format!("ADVERTISE={PUBLIC_HOST}:{}", promised[1])));
    let ours = |line: &&String| line.starts_with("AKASH_EXTERNAL") || line.starts_with("ADVERTISE");
    variables.iter().filter(ours).for_each(|line| println!("{line}"));

    step("A second bid loses, and a third expires");
    node.bid(&loser, 1);
    node.bid(&rival(&loser), 1);
    site.until_reason(&loser, "Reserved").await;
    node.lease(&rival(&loser));
    site.until_reason(&loser, "BidClosed").await;
    site.until_reason(&forgotten, "BidExpired").await;
    kubectl(&site, "get portreservations -o wide").await;

    step("The lease is closed");
    node.close_lease(&bid);
    site.provider.close(&bid).await.unwrap();
    site.until_event(&bid, "LeaseClosed").await;
    curl(&operator, &bid, 404).await;
    kubectl(&site, &format!("events --for portreservation/{}", bid.namespace())).await;
    site.check().await;
    step("Done. Every promise was kept");

    if stay {
        println!("The cluster stays up until Ctrl-C. In another shell:\n");
        println!("  export KUBECONFIG={}", site.kubeconfig.display());
        println!("  export PATH={}:$PATH", tool("kubectl").parent().unwrap().display());
        println!("  kubectl apply -f examples/reservation.yaml");
        let open = Bid::new(1234570);
        node.bid(&open, 3);
        println!("\nThe tenants' API is at {}. A browser gets a page there.", operator.url());
        println!("This one has an open bid: {}/?dseq={}", operator.url(), open.dseq);
        std::future::pending::<()>().await;
    }
}
