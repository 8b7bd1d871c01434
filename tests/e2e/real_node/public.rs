//! `akash-ports check --public`, from the second host, as a provider mends one thing after another.

use std::process::Command;

use super::as_a_service;
use crate::testbed::*;

const API: &str = "https://ports.example.com";

#[tokio::test]
#[ignore = "SKIPPED: it needs a real node; see `just e2e-node`"]
async fn the_check_from_outside_finds_each_fault_of_a_set_up() {
    on_a_node(async |host| {
        let site = &host.site;
        let chain = Node::start().await;
        let _chain = as_a_service(site, &chain).await;
        let values = format!("node=http://akash-node-1:26657,provider={},publicHost=elsewhere.example.com", address("provider"));
        host.helm("install", &["--set", &values]).await;
        site.provider.deploy(&Bid::new(1), &spread(1, 1)).await.unwrap();
        site.until_pod(&Bid::new(1), "s000").await;

        // The provider's gateway.
        let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["ports.example.com".to_owned()]).unwrap());
        site.sandbox.write("gateway.pem", own.cert.pem() + &own.signing_key.serialize_pem());
        let ends = ["OPENSSL-LISTEN:443,fork,verify=0,cert=gateway.pem".to_owned(), host.api().await.replace("http://", "TCP4:")];
        let _gateway = site.sandbox.spawn("gateway", Command::new("socat").args(ends));
        let check = async |trusted: &rcgen::Certificate| {
            let mut command = Command::new(on_path("ip"));
            command.args(["netns", "exec", "outside"]).arg(programs().join("akash-ports"));
            command.args(["check", "--patience=30", "--public", "--node", "http://provider.example.com:26657"]);
            let kubeconfig = std::fs::read_to_string(&site.kubeconfig).unwrap().replace("127.0.0.1", NODE_IP);
            command.env_clear().env("KUBECONFIG", site.sandbox.write("outside.kubeconfig", kubeconfig));
            command.env("SSL_CERT_FILE", site.sandbox.write("roots.pem", trusted.pem()));
            run(command, b"").await
        };

        let attributes = [
            (None, &own, "AttributeMissing"),
            (Some("http://ports.example.com"), &own, "is not https"),
            (Some("https://ports.example.com:444"), &own, "cannot be reached"),
            (Some("https://ports.example.com/wrong"), &own, "is not the operator's API"),
            (Some(API), &other, "UntrustedCertificate: a tenant would not trust"),
            (Some(API), &own, "shown the host elsewhere.example.com, and containers are told provider.example.com"),
        ];
        for (attribute, trusted, finding) in attributes {
            chain.register("provider", attribute);
            check(&trusted.cert).await.refused(finding);
        }
        chain.register_with("provider", &[("port-reservations", API), ("port-promises", "yes")]);
        check(&own.cert).await.refused("AttributeMissing: the provider has no attribute port-promises");
        chain.register("provider", Some(API));
        host.helm("upgrade", &["--reuse-values", "--set", &format!("publicHost={PUBLIC_HOST}")]).await;
        until("all is well", || async { when(check(&own.cert).await, |found| found.success && found.stderr.is_empty()) }).await;

        // This is the firewall of the node's own namespace.
        let drop = async |rule| host.run(&format!("iptables -I INPUT -i wire -j DROP {rule}")).await;
        drop("-p udp --dport 30000:32767").await;
        let found = check(&own.cert).await;
        assert!(found.success && found.stderr.contains("silent on UDP"), "{found:?}");
        drop("-p tcp --dport 32500:32767").await;
        // The last free port is tried, which is 32767 unless the lease has that one.
        check(&own.cert).await.refused("RangeClosed: provider.example.com is silent on 3276");
        site.check().await;
    })
    .await;
}
