//! Promises an Akash tenant its external ports when the provider bids, and keeps the promise.
//!
//! A **PortReservation** names one bid and a number of ports. The operator picks that many
//! NodePorts and writes them into its status, which is the **promise**. The webhook writes them into
//! the lease's Services, and **fills in** every other NodePort of the cluster, so that the apiserver
//! never chooses a promised one. When the bid or the lease ends, the ports are **released**. The
//! cluster is the only record of all this.
//!
//! Watches turn objects into facts, and the `World` files those by bid. One name, that of the
//! lease's namespace, ties a bid's objects together before and after it wins:
//!
//! ```text
//! World ─┬─ Ledger       who has each port
//!        ├─ Queue        which Pending bids come next
//!        └─ BidState, one for each bid
//!             ├─ Reservation    ours       what was promised
//!             ├─ Manifest       provider   which entries need a port
//!             ├─ Namespace      provider   whether it is deployed
//!             ├─ Services       provider   the ports that are live, each with its intent
//!             ├─ Pods           provider   what each was told
//!             └─ Memory         replica    writes that are under way
//! ```
//!
//! The functions in `rules` look at the `World` and say what to write next. The `operator`
//! writes it, and the reply goes back into the `World`. `docs/development.md` has the layout.
//!
//! # For other programs
//!
//! [`sdl::plan`] says which promised port goes to which service, [`api::Client`] asks a provider for
//! its promise, and [`resource`] has the PortReservation, for use with kube. `examples/client.rs`
//! uses all three. What is exported here stays in every later release. Types may gain fields and
//! variants, and the traits and times in them are those of the kube and jiff in `Cargo.toml`.
//!
//! # Features
//!
//! | Feature | What it gives |
//! | --- | --- |
//! | none | [`api`], [`id`] and [`sdl`], without kube or axum |
//! | `tenant` | Those, and `akash-ports` with the tenants' commands |
//! | `operator`, the default | Those, the admins' commands, the operator and `resource` |

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
// Shared modules have items that only the operator calls. The default build finds real dead code.
#![cfg_attr(not(feature = "operator"), allow(dead_code))]

mod akash;
#[cfg(feature = "tenant")]
mod chain;
#[cfg(feature = "tenant")]
mod cli;
mod client;
#[cfg(feature = "operator")]
mod cluster;
mod contract;
mod download;
#[cfg(feature = "operator")]
mod model;
#[cfg(feature = "operator")]
mod operator;
#[cfg(feature = "tenant")]
mod process;
#[cfg(feature = "operator")]
mod rules;
pub mod sdl;
#[cfg(test)]
#[cfg(feature = "operator")]
mod testing;
#[cfg(feature = "operator")]
mod world;

/// The tenants' API, and a client of it.
pub mod api {
    pub use crate::{
        client::{Client, Error, Options},
        contract::{
            promise::Phase,
            proposal::{About, Problem, Proposal, Route},
        },
    };
}

/// The ids of orders, bids and leases.
pub mod id {
    pub use crate::akash::id::{BidId, IdError, LeaseName, OrderId};
}

/// The PortReservation resource. Its [`Stored`](resource::Stored) status dereferences to a [`Status`](resource::Status).
#[cfg(feature = "operator")]
pub mod resource {
    pub use crate::{
        akash::layout::Protocol,
        contract::resource::{
            Condition, Outcome, Phase, Port, PortReservation, Spec, Status, Stored, Truth,
        },
    };
}

/// Runs `akash-port-operator` with the process's arguments.
#[cfg(feature = "operator")]
pub fn operator_main() -> std::process::ExitCode {
    operator::main()
}

/// Runs `akash-ports` with the process's arguments.
#[cfg(feature = "tenant")]
pub fn cli_main() -> std::process::ExitCode {
    cli::main()
}
