//! End-to-end tests. Each that needs a cluster has a real control plane to itself, and ends
//! with the checker. They are one binary, so that they link once.

#[path = "../testbed/mod.rs"]
mod testbed;

mod admission;
mod alerts;
mod api;
mod chain;
mod chart;
mod checker;
mod clients;
mod crashes;
mod differential;
mod evictions;
mod history;
mod install_page;
mod last_ports;
mod leased_ips;
mod leases;
mod moved_ports;
mod on_call;
mod on_kind;
mod others;
mod outages;
mod page;
mod paid_first;
mod passthrough;
mod pods;
mod policy_engine;
mod real_node;
mod recovery;
mod redeploys;
mod repairs;
mod replicas;
mod reservations;
mod resource;
mod reuse;
mod scenarios;
mod self_healing;
mod slow_etcd;
mod soak;
mod stalls;
mod startup;
mod stored;
mod tenants;
mod tls;
mod told;
mod upgrade;
