//! Faults that nothing announces, and that the operator gets over by itself.

use std::time::Duration;

use tokio::{io::AsyncWriteExt, net::TcpSocket};

use crate::testbed::*;

const OURS: &str = "30000-30009";

async fn until_told(operator: &Operator, bid: &Bid, status: u16) {
    let told = || async { when(operator.ask(bid).await, |answer| answer.status == status) };
    until_within(Duration::from_secs(30), "the replica is right again", told).await;
}

#[tokio::test]
async fn both_replicas_follow_a_restore_of_etcd_and_are_not_ready_meanwhile() {
    // One with a relay is not lent to another test.
    let site = Site::start_relayed("30000-30999").await;
    let (plane, [kept, lost, new]) = (site.plane.as_ref().unwrap(), [1, 2, 3].map(Bid::new));
    let replicas = [site.operator(OURS).start(&site).await, site.operator(OURS).start(&site).await];
    site.reserve(&kept, 2).await;
    let backup = plane.contents().await;
    for _ in 0..backup.len() * 2 {
        plane.write_key("/filler", b"raises the revision").await;
    }
    site.reserve(&lost, 8).await;
    until_told(&replicas[1], &lost, 200).await;

    let unready =
        replicas[1].until_state("it knows that it is behind", |state| state["ready"] == false);
    tokio::join!(plane.restore_etcd(&backup), unready);
    site.until_served(RESERVATIONS).await;
    site.request(&new, 8, None).await;
    for replica in &replicas {
        for (bid, status) in [(&lost, 404), (&new, 200), (&kept, 200)] {
            until_told(replica, bid, status).await;
        }
        replica.until_ready().await;
    }
    site.check().await;
}

#[tokio::test]
async fn it_is_right_again_within_half_a_minute_of_losing_every_connection_in_silence() {
    let site = Site::start("30000-30999").await;
    let tunnel = Tunnel::to_apiserver(&site).await;
    let bid = Bid::new(1);
    let direct = std::fs::read_to_string(&site.kubeconfig).unwrap();
    let config =
        direct.replace(r#""server""#, &format!(r#""proxy-url":"{}","server""#, tunnel.url));
    let launch =
        Launch { kubeconfig: site.sandbox.write("tunnelled", config), ..site.operator(OURS) };
    let operator = launch.start(&site).await;
    operator.until_leading().await;
    tunnel.drop_silently();
    site.request(&bid, 1, None).await;
    until_told(&operator, &bid, 200).await;
    site.check().await;
}

/// What the kernel has queued in the sockets of one local port, in bytes.
fn queued(port: u16) -> u64 {
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
    let ours = rows.filter(|row| row[1].ends_with(&format!(":{port:04X}")));
    ours.flat_map(|row| row[4].split(':')).map(|hex| u64::from_str_radix(hex, 16).unwrap()).sum()
}

#[tokio::test]
async fn clients_that_ask_much_and_read_nothing_fill_only_small_buffers() {
    let site = Site::start("30000-30999").await;
    let operator = site.operator(OURS).start(&site).await;
    let port = operator.launch.api;
    let mut clients = Vec::new();
    let requests = "GET /openapi.json HTTP/1.1\r\nHost: a\r\n\r\n".repeat(800);
    for _ in 0..100 {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        let mut client = socket.connect(([127, 0, 0, 1], port).into()).await.unwrap();
        client.write_all(requests.as_bytes()).await.unwrap();
        clients.push(client);
    }
    let at_rest = || async {
        let before = queued(port);
        assert_eq!(http_get(&format!("{}/capacity", operator.url())).await.status, 200);
        when(queued(port), |now| *now == before && *now > 1_000_000)
    };
    let bytes = until("the buffers are full", at_rest).await;
    assert!(bytes < 20_000_000, "{bytes}");
}
