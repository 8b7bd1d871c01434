//! Ties our messages to bytes that Akash's own SDK made, in both directions.

use prost::Message;
use serde_json::{Value, json};

use super::{
    market::{id, page_of, random_ports},
    proto::Price,
    *,
};
use crate::{
    akash::{
        id::{
            looks_like_address,
            tests::{OWNER, PROVIDER, bid},
        },
        market::EventKind,
    },
    chain::proto::*,
    testing::arbitrary::{seeded, spoiled_bytes, spoiled_json},
};

const DSEQ: u64 = 1_766_318_400_123;

/// Checks that we encode `request` as the SDK did, and returns the SDK's reply as we decode it.
fn exchange<R: Message + Default + PartialEq + std::fmt::Debug, T: Message + Default>(
    path: &str,
    request: R,
) -> T {
    let file: Value =
        serde_json::from_str(include_str!("../../tests/data/chain-queries.json")).unwrap();
    let query =
        file["queries"].as_array().unwrap().iter().find(|query| query["path"] == path).unwrap();
    let bytes = |field: &str, encoding: data_encoding::Encoding| {
        encoding.decode(query[field].as_str().unwrap().as_bytes()).unwrap()
    };
    let asked = bytes("request_hex", data_encoding::HEXLOWER);
    let answered = bytes("value_base64", data_encoding::BASE64);
    assert_eq!(request.encode_to_vec(), asked);
    assert_eq!(R::decode(&*asked).unwrap(), request);
    T::decode(&*answered).unwrap()
}

#[test]
fn an_order_has_its_random_ports_once_whatever_its_replicas() {
    let request = GetRequest { id: Some(Id { provider: String::new(), ..id(&bid(DSEQ)) }) };
    let order =
        exchange::<_, OrderReply>(&format!("{MARKET}Order"), request.clone()).order.unwrap();
    let spec = order.spec.unwrap();
    assert_eq!((order.id, order.state), (request.id, proto::order::OPEN));
    assert_eq!((random_ports(&spec), spec.units[0].count), (3, 4));
}

#[test]
fn a_bid_and_a_lease_read_as_the_sdk_wrote_them() {
    let price = Some(Price { denom: "uact".into(), amount: "2500000000000000000".into() });
    for (method, state, created_at) in
        [("Bid", proto::bid::OPEN, 27_000_010), ("Lease", lease::ACTIVE, 27_000_014)]
    {
        let id = Some(id(&bid(DSEQ)));
        let reply: DealReply =
            exchange(&format!("{MARKET}{method}"), GetRequest { id: id.clone() });
        assert_eq!(reply.deal, Some(Deal { id, state, price: price.clone(), created_at }));
    }
}

#[test]
fn lists_read_as_the_sdk_wrote_them_and_a_reply_is_written_as_it_would() {
    let filters = Filters {
        owner: OWNER.into(),
        dseq: DSEQ,
        gseq: 1,
        oseq: 1,
        state: "open".into(),
        ..Filters::default()
    };
    let request = ListRequest {
        filters: Some(filters),
        page: Some(PageRequest { key: Vec::new(), limit: 2 }),
    };
    let page = page_of(exchange(&format!("{MARKET}Bids"), request), 27_000_020).unwrap();
    assert_eq!(
        (page.items.len(), &page.items[0].bid, page.items[0].age.as_secs()),
        (2, &bid(DSEQ), 60)
    );
    assert_eq!(page.items[0].price.as_ref().unwrap().amount(), "2.5");
    assert_eq!(page.next, [7, 1, 255, 0, 42]);

    let filters =
        Filters { provider: PROVIDER.into(), state: "reclaiming".into(), ..Filters::default() };
    let reply: ListReply =
        exchange(&format!("{MARKET}Leases"), ListRequest { filters: Some(filters), page: None });
    assert_eq!(reply.deals[0].deal.as_ref().unwrap().state, lease::RECLAIMING);
    let written = data_encoding::BASE64.encode(&reply.encode_to_vec());
    assert!(
        include_str!("../../tests/data/chain-queries.json").contains(&format!("\"{written}\""))
    );
    assert!(page_of(reply, 0).unwrap().next.is_empty());
}

#[test]
fn a_provider_and_an_account_read_as_the_sdk_wrote_them() {
    let reply: ProviderReply =
        exchange(proto::PROVIDER, AddressRequest { address: PROVIDER.into() });
    let provider = reply.provider.unwrap();
    assert_eq!(provider.host_uri, "https://provider.example.com:8443");
    assert_eq!(
        (&*provider.attributes[1].key, &*provider.attributes[1].value),
        ("port-reservations", "https://ports.ingress.example.com")
    );

    let reply: AccountReply = exchange(ACCOUNT, AddressRequest { address: OWNER.into() });
    let key = directory::key_of(reply.clone(), OWNER).unwrap();
    assert_eq!((key.len(), &key[..3]), (33, &[3, 0x41, 0x7b][..]));
    assert_eq!(directory::key_of(reply, PROVIDER), None);
}

#[test]
fn events_come_from_successful_transactions_and_from_the_end_of_the_block() {
    let event = |name: &str, dseq: &str| {
        let id = json!({"owner": OWNER, "dseq": dseq, "gseq": 1, "oseq": 1, "provider": PROVIDER, "bseq": 0});
        json!({"type": format!("akash.market.v1.{name}"), "attributes": [{"key": "id", "value": id.to_string()}]})
    };
    let read = |block: Value| {
        let events = rpc::events(serde_json::from_value(block).unwrap(), 7)?;
        Some(events.iter().map(|event| (event.kind, event.order.dseq)).collect::<Vec<_>>())
    };
    let block = json!({
        "height": "7",
        "txs_results": [
            {"code": 0, "events": [{"type": "transfer"}, event("EventOrderCreated", "1"), event("EventBidCreated", "2")]},
            {"code": 5, "events": [event("EventLeaseCreated", "3")]},
            {"code": 0, "events": null},
        ],
        "finalize_block_events": [event("EventLeaseClosed", "4")],
    });
    assert_eq!(read(block), Some(vec![(EventKind::Bid, 2), (EventKind::Close, 4)]));
    assert_eq!(
        read(json!({"height": "7", "txs_results": null, "finalize_block_events": null})),
        Some(vec![])
    );
    assert_eq!(read(json!({"height": "8"})), None);
    assert_eq!(
        read(json!({"height": "7", "finalize_block_events": [event("EventBidClosed", "x")]})),
        None
    );
}

#[test]
fn a_node_is_shown_without_its_credentials() {
    let node = Node::new("tcp://user:secret@node.example.com:26657/secret?key=secret").unwrap();
    assert_eq!(node.to_string(), "http://node.example.com:26657");
    for bad in ["ftp://user:secret@host", "http://user:secret@", "secret"] {
        let message = format!("{:#}", Node::new(bad).err().unwrap());
        assert!(message.contains("RPC URL") && !message.contains("secret"), "{message}");
    }
}

fn list_reply() -> Vec<u8> {
    let price = Some(Price { denom: "uact".into(), amount: "1".into() });
    let deal = Some(Deal { id: Some(id(&bid(DSEQ))), state: 1, price, created_at: -1 });
    ListReply { deals: vec![DealReply { deal }; 2], page: None }.encode_to_vec()
}

fn block() -> Value {
    let id = json!({"owner": OWNER, "dseq": "1", "gseq": 1, "oseq": 1}).to_string();
    let event = json!({"type": "akash.market.v1.EventOrderClosed", "attributes": [{"key": "id", "value": id}]});
    json!({"height": "7", "txs_results": [{"code": 0, "events": [event]}], "finalize_block_events": [event]})
}

proptest::proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_spoiled_list_gives_only_bids_that_a_reservation_could_name(bytes in spoiled_bytes(list_reply()), height: u64) {
        let page = ListReply::decode(&*bytes).ok().and_then(|reply| page_of(reply, height));
        for item in page.into_iter().flat_map(|page| page.items) {
            assert!(looks_like_address(&item.bid.owner) && looks_like_address(&item.bid.provider) && !item.age.is_negative());
        }
    }

    #[test]
    fn a_spoiled_block_invents_no_event(block in spoiled_json(block())) {
        let events = serde_json::from_value(block).ok().and_then(|block| rpc::events(block, 7)).unwrap_or_default();
        assert!(events.len() <= 2 && events.iter().all(|event| event.order == bid(1).order()));
    }
}
