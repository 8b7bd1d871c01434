//! What a tenant is told: by variables in place of its defaults, and by Events in its namespace.

use crate::testbed::*;

#[tokio::test]
async fn defaults_are_replaced_only_where_the_service_says_so_and_after_an_outage_too() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let launch = pods.launch(&site).await;
    let operator = launch.start(&site).await;
    let anywhere = apps_of(include_str!("../../examples/anywhere.yaml"));
    let mut own = anywhere.clone();
    own[0].env.retain(|(name, _)| name != "AKASH_PORT_DEFAULTS");
    let address = async |bid| {
        environment(&site.until_pod(bid, "node").await)
            .into_iter()
            .find(|line| line.starts_with("RAD"))
            .unwrap()
    };
    let default = "RAD_EXTERNAL_ADDR=localhost:8776";
    let promised = |port| format!("RAD_EXTERNAL_ADDR={PUBLIC_HOST}:{port}");

    let bids = [1, 2, 3, 4].map(Bid::new);
    let mut ports = Vec::new();
    for bid in &bids {
        ports.extend(site.reserve(bid, 1).await);
    }
    site.provider.deploy(&bids[0], &anywhere).await.unwrap();
    site.provider.deploy(&bids[1], &own).await.unwrap();
    assert_eq!([address(&bids[0]).await, address(&bids[1]).await], [&promised(ports[0]), default]);

    site.until_after_the_install().await;
    let [scripted, by_hostname] = [5, 6].map(Bid::new);
    site.reserve(&scripted, 1).await;
    operator.stop().await;
    let args = vec!["serve ${AKASH_EXTERNAL_PORT_7:-7}".into()];
    site.provider.deploy(&scripted, &[App { args, ..app("node").tcp(7, 0) }]).await.unwrap();
    let exposes = app("node").tcp(80, 0).exposes;
    site.provider.deploy(&by_hostname, &[App { exposes, ..anywhere[0].clone() }]).await.unwrap();
    for bid in [&scripted, &by_hostname] {
        site.until_pod(bid, "node").await;
    }
    site.provider.deploy(&bids[2], &own).await.unwrap();
    site.provider.deploy(&bids[3], &anywhere).await.unwrap();
    assert_eq!([address(&bids[2]).await, address(&bids[3]).await], [default; 2]);

    let operator = launch.start(&site).await;
    assert!(
        site.until_told(&bids[3], "node", "PodEvicted").await.contains("without AKASH_EXTERNAL_")
    );
    assert_eq!([address(&bids[2]).await, address(&bids[3]).await], [default, &promised(ports[3])]);
    for bid in [&scripted, &by_hostname] {
        site.until_told(bid, "node", "PodEvicted").await;
    }
    assert_eq!(operator.metric("akash_ports_evictions_total").await, 3.0);
    site.check().await;
}

#[tokio::test]
async fn each_service_has_events_of_its_own_ports_and_troubles_that_name_nobody_else() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let _operator = pods.start(&site).await;
    let bid = Bid::new(1);
    let promised = site.reserve(&bid, 6).await;
    site.steal(&promised[5..]).await;
    let has = site
        .until(&bid.reservation_path(), |found| !condition(found, "PromiseBroken").is_null())
        .await;
    let has = ports(&has);

    // The status comes with the Manifest, when there is no namespace for an Event yet.
    let mut apps = apps_of(include_str!("../../examples/ftp-server.yaml"));
    apps.push(app("web").tcp(81, 0).env("AKASH_PORT_PASSTHROUGH", "82-90"));
    site.provider.send_manifest(&bid, &apps).await.unwrap();
    site.until_event(&bid, "PassthroughRefused").await;
    let deployed = site.provider.deploy(&bid, &apps).await.unwrap();
    let passed = [&[21], &has[1..5]].concat();
    assert_eq!(numbers(&deployed.0["ftp"]["spec"]["ports"], "targetPort"), passed);

    let told = async |service, reason| site.until_told(&bid, service, reason).await;
    assert_eq!(
        told("web", "Allocated").await,
        format!("The outside ports of web: {} for 81/TCP.", has[5])
    );
    assert!(told("ftp", "Allocated").await.contains(&format!("{} for 50003/TCP", has[4])));
    assert_eq!(
        told("web", "PortLost").await,
        format!(
            "A promise to the bid was broken. Port {} was replaced by {}.",
            promised[5], has[5]
        )
    );
    assert!(
        told("web", "PassthroughRefused").await.starts_with("Port 82-90 of web has no passthrough")
    );
    let all = site
        .kube
        .list(&format!(
            "{}/events?fieldSelector=reportingComponent=akash-port-operator",
            bid.namespace_path()
        ))
        .await;
    assert_eq!(all.len(), 5, "{all:?}");
    site.check().await;
}

#[tokio::test]
async fn a_tenant_is_told_of_both_protocols_only_where_its_service_has_both() {
    let site = Site::with_chart(&[]).await;
    let sdl = "examples/game-server.yaml";
    let apps = [app("game").tcp(27015, 0).udp(27015, 0).udp(27016, 0)];
    let [adopted, new] = [1, 2].map(Bid::new);
    site.provider.deploy(&adopted, &apps).await.unwrap();
    let pods = Pods::new(&site).await;
    let operator = pods.start(&site).await;
    site.reserve(&new, 3).await;
    site.provider.deploy(&new, &apps).await.unwrap();

    for (bid, has_both) in [(&adopted, false), (&new, true)] {
        let event = site.until_told(bid, "game", "Allocated").await;
        assert_eq!(event.contains("27015/TCP and 27015/UDP"), has_both, "{event}");
        let dseq = bid.dseq.to_string();
        let file = format!("{ROOT}/{sdl}");
        let show =
            ["show", &operator.url(), "--owner", &bid.owner, "--dseq", &dseq, "--sdl", &file];
        let shown = site.akash_ports(&show).await.ok();
        assert_eq!(shown.contains("27015/TCP+UDP"), has_both, "{shown}");
    }
    site.check().await;
}
