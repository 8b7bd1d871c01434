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
//!             ├─ bare pods      provider   those that got no variables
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

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod akash;
mod chain;
mod cli;
mod client;
mod cluster;
mod contract;
mod download;
mod model;
mod operator;
mod process;
mod rules;
pub mod sdl;
#[cfg(test)]
mod testing;
mod world;

use std::process::ExitCode;

/// The tenants' API, and a client of it.
pub mod api {
    pub use crate::{
        client::{Client, Error, Options},
        contract::proposal::{About, Problem, Proposal, Route},
    };
}

/// The ids of orders, bids and leases.
pub mod id {
    pub use crate::akash::id::{BidId, IdError, LeaseName, OrderId};
}

/// The PortReservation resource. Its [`Stored`](resource::Stored) status dereferences to a [`Status`](resource::Status).
pub mod resource {
    pub use crate::{
        akash::layout::Protocol,
        contract::resource::{
            Condition, Outcome, Phase, Port, PortReservation, Spec, Status, Stored, Truth,
        },
    };
}

/// Runs `akash-port-operator` with the process's arguments.
pub fn operator_main() -> ExitCode {
    operator::main()
}

/// Runs `akash-ports` with the process's arguments.
pub fn cli_main() -> ExitCode {
    cli::main()
}
