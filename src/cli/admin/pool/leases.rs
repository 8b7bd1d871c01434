//! Finds the leases that have or had an address, and the addresses that a tenant has or had.

use std::{collections::BTreeMap, net::IpAddr};

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{
    cli::text::table,
    model::history::{Endpoint, UsageRecord, of_endpoint},
};

/// Each field that is set narrows the answer.
#[derive(Default)]
pub struct Question {
    pub ip: Option<IpAddr>,
    /// A port on `ip` if that is set, and otherwise a NodePort.
    pub port: Option<u16>,
    pub owner: Option<String>,
    pub dseq: Option<u64>,
    pub at: Option<Timestamp>,
}

/// One lease's use of one endpoint.
pub struct Use(pub Endpoint, pub UsageRecord);

impl Question {
    fn is_about(&self, endpoint: Endpoint) -> bool {
        match (endpoint, self.ip) {
            (Endpoint::NodePort(port), None) => self.port.is_none_or(|asked| asked == port),
            (Endpoint::NodePort(_), Some(_)) => false,
            (Endpoint::Leased(..), None) => self.port.is_none(),
            (Endpoint::Leased(ip, port), Some(asked)) => {
                asked == ip && self.port.is_none_or(|asked| asked == port)
            }
        }
    }

    fn is_answered_by(&self, usage: &UsageRecord) -> bool {
        self.owner.as_ref().is_none_or(|owner| *owner == usage.bid.owner)
            && self.dseq.is_none_or(|dseq| dseq == usage.bid.dseq)
            && self.at.is_none_or(|time| usage.covers(time))
    }

    /// The oldest first.
    pub fn answer(&self, records: &[UsageRecord]) -> Vec<Use> {
        let mut by_endpoint = BTreeMap::<_, Vec<_>>::new();
        for record in records {
            for endpoint in record.endpoints().filter(|endpoint| self.is_about(*endpoint)) {
                by_endpoint.entry(endpoint).or_default().push(record);
            }
        }
        by_endpoint.retain(|_, records| records.iter().any(|record| self.is_answered_by(record)));
        let mut uses = Vec::new();
        for (endpoint, records) in by_endpoint {
            let usages = of_endpoint(endpoint, records.into_iter().cloned().collect());
            let wanted = usages.into_iter().filter(|usage| self.is_answered_by(usage));
            uses.extend(wanted.map(|usage| Use(endpoint, usage)));
        }
        uses.sort_by_key(|Use(_, usage)| usage.until.unwrap_or(Timestamp::MAX));
        uses
    }
}

pub fn as_json(uses: &[Use]) -> Value {
    let item = |Use(endpoint, usage): &Use| {
        let mut item = json!(usage);
        item["address"] = json!(endpoint.to_string());
        item["routes"] = json!(Vec::from_iter(usage.routes_of(*endpoint)));
        item
    };
    uses.iter().map(item).collect()
}

pub fn as_text(uses: &[Use]) -> String {
    let row = |Use(endpoint, usage): &Use| {
        let mark = if usage.approximate { "~" } else { "" };
        let time = |time: Timestamp| format!("{mark}{time:.0}");
        let routes = Vec::from_iter(usage.routes_of(*endpoint));
        let ends =
            routes.iter().map(|route| format!("{}/{}", route.container_port, route.protocol));
        let leads_to = match routes.first() {
            Some(first) => format!("{} {}", first.service, Vec::from_iter(ends).join(",")),
            None => "-".into(),
        };
        [
            usage.bid.owner.clone(),
            usage.bid.dseq.to_string(),
            endpoint.to_string(),
            leads_to,
            time(usage.from),
            usage.until.map_or("now".into(), time),
        ]
    };
    table(["OWNER", "DSEQ", "ADDRESS", "LEADS TO", "FROM", "UNTIL"], uses.iter().map(row))
}
