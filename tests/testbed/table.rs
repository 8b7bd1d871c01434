//! The apiserver's table of NodePorts, read from etcd itself.

use std::collections::BTreeSet;

use data_encoding::BASE64;
use prost::Message;
use serde_json::{Value, json};

use super::{Contents, HTTP, Plane, items, send};

/// Its key in etcd.
pub const PORT_TABLE: &str = "/registry/ranges/servicenodeports";

impl Plane {
    /// A call to etcd itself, past the apiserver and the relay.
    async fn etcd(&self, call: &str, body: Value) -> Value {
        let answer = send(HTTP.post(format!("{}/v3/kv/{call}", self.etcd_url)).json(&body)).await;
        assert_eq!(answer.status, 200, "{answer:?}");
        answer.body
    }

    pub async fn read_key(&self, key: &str) -> Vec<u8> {
        bytes(&self.etcd("range", json!({"key": base64(key)})).await["kvs"][0]["value"])
    }

    pub async fn write_key(&self, key: &str, value: &[u8]) {
        self.etcd("put", json!({"key": base64(key), "value": base64(value)})).await;
    }

    pub async fn delete_key(&self, key: &str) {
        self.etcd("deleterange", json!({"key": base64(key)})).await;
    }

    /// In pages, as etcd's gateway takes no reply of over 4 MB.
    pub async fn contents(&self) -> Contents {
        let mut all = Contents::new();
        let mut from = "/registry/".to_owned();
        loop {
            let range =
                json!({"key": base64(&from), "range_end": base64("/registry0"), "limit": 100});
            let page = self.etcd("range", range).await;
            for entry in items(&page["kvs"]) {
                from = String::from_utf8(bytes(&entry["key"])).unwrap();
                all.insert(from.clone(), bytes(&entry["value"]));
            }
            if page["more"] != true {
                return all;
            }
        }
    }

    /// Changes the table behind the apiserver's back, while nothing else writes to it.
    pub async fn set_taken(&self, ports: &[u16], is_taken: bool) {
        let value = self.read_key(PORT_TABLE).await;
        let mut envelope = Envelope::decode(value.strip_prefix(b"k8s\0").unwrap()).unwrap();
        let mut table = Allocation::decode(envelope.object.as_slice()).unwrap();
        table.bitmap.reverse();
        for bit in ports.iter().map(|port| usize::from(port - self.first_port())) {
            table.bitmap.resize(table.bitmap.len().max(bit / 8 + 1), 0);
            table.bitmap[bit / 8] &= !(1 << (bit % 8));
            table.bitmap[bit / 8] |= u8::from(is_taken) << (bit % 8);
        }
        table.bitmap.reverse();
        envelope.object = table.encode_to_vec();
        self.write_key(PORT_TABLE, &[b"k8s\0", &envelope.encode_to_vec()[..]].concat()).await;
    }

    pub fn first_port(&self) -> u16 {
        self.settings.range.split('-').next().unwrap().parse().unwrap()
    }

    /// It only reads, and needs no apiserver.
    pub async fn port_table(&self) -> PortTable {
        let read = self.etcd("range", json!({"key": base64(PORT_TABLE)})).await;
        let bitmap = stored::<Allocation>(&read["kvs"][0]).bitmap;
        // The bitmap is one big-endian number, whose lowest bit is the range's first port.
        let bits = bitmap.iter().rev().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
        let taken =
            (self.first_port()..=u16::MAX).zip(bits).filter_map(|(port, set)| set.then_some(port));

        let revision = &read["header"]["revision"];
        let [from, to] = ["/registry/services/specs/", "/registry/services/specs0"].map(base64);
        let services = json!({"key": from, "range_end": to, "revision": revision});
        let mut live = Vec::new();
        for entry in items(&self.etcd("range", services).await["kvs"]) {
            let key = String::from_utf8(bytes(&entry["key"])).unwrap();
            let name = key.trim_start_matches("/registry/services/specs/");
            let ports = stored::<Service>(entry).spec.unwrap().ports;
            let ports = ports.iter().map(|port| u16::try_from(port.node_port).unwrap());
            live.extend(ports.filter(|port| *port != 0).map(|port| (port, name.to_owned())));
        }
        live.sort();
        live.dedup();
        PortTable { revision: revision.as_str().unwrap().to_owned(), taken: taken.collect(), live }
    }
}

/// The NodePorts that the apiserver takes to be in use, and those that are, at one revision.
#[derive(Debug)]
pub struct PortTable {
    pub revision: String,
    pub taken: BTreeSet<u16>,
    /// Each port with the `namespace/name` of its Service, in the order of the ports.
    pub live: Vec<(u16, String)>,
}

impl PortTable {
    /// The live ports that the apiserver would give to a second Service. An update frees its old
    /// ports just before it is stored, so only those that stay here show a fault.
    pub fn exposed(&self) -> Vec<u16> {
        self.live.iter().map(|(port, _)| *port).filter(|port| !self.taken.contains(port)).collect()
    }

    /// The ports that are refused though no Service has them: leaked, or in a write under way.
    pub fn ownerless(&self) -> Vec<u16> {
        self.taken.iter().copied().filter(|port| self.owner(*port).is_none()).collect()
    }

    pub fn owner(&self, port: u16) -> Option<&str> {
        let found = self.live.binary_search_by_key(&port, |(port, _)| *port);
        found.ok().map(|at| self.live[at].1.as_str())
    }
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64.encode(bytes.as_ref())
}

fn bytes(base64: &Value) -> Vec<u8> {
    BASE64.decode(base64.as_str().unwrap().as_bytes()).unwrap()
}

/// The object in one of etcd's entries. The types below name only the fields that are read.
fn stored<T: Message + Default>(entry: &Value) -> T {
    let value = bytes(&entry["value"]);
    let envelope = Envelope::decode(value.strip_prefix(b"k8s\0").unwrap()).unwrap();
    T::decode(envelope.object.as_slice()).unwrap()
}

#[derive(Message)]
struct Envelope {
    #[prost(bytes, tag = "1")]
    kind: Vec<u8>,
    #[prost(bytes, tag = "2")]
    object: Vec<u8>,
}

#[derive(Message)]
struct Allocation {
    #[prost(string, tag = "2")]
    range: String,
    #[prost(bytes, tag = "3")]
    bitmap: Vec<u8>,
}

#[derive(Message)]
struct Service {
    #[prost(message, tag = "2")]
    spec: Option<ServiceSpec>,
}

#[derive(Message)]
struct ServiceSpec {
    #[prost(message, repeated, tag = "1")]
    ports: Vec<ServicePort>,
}

#[derive(Message)]
struct ServicePort {
    #[prost(int32, tag = "5")]
    node_port: i32,
}
