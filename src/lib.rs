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
//!        ├─ Line         which Pending bids come next
//!        └─ BidState, one for each bid
//!             ├─ Reservation    ours       what was promised
//!             ├─ Manifest       provider   which entries need a port
//!             ├─ Namespace      provider   whether it is deployed
//!             ├─ Services       provider   the ports that are live, each with its intent
//!             ├─ bare pods      provider   those that got no variables
//!             └─ Memory         replica    writes that are under way
//! ```
//!
//! The functions in `rules` look at one `BidState` and say what to write next. The `operator`
//! writes it, and the reply goes back into the `World`.
//!
//! The product is two programs, and this library is only their entry points. Other programs
//! use the resource and the HTTP API.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod akash;
mod chain;
mod cli;
mod cluster;
mod contract;
mod download;
mod operator;
mod process;
mod rules;
mod sdl;
#[cfg(test)]
mod testing;
mod world;

use std::process::ExitCode;

/// Runs `akash-port-operator` with the process's arguments.
pub fn operator_main() -> ExitCode {
    operator::main()
}

/// Runs `akash-ports` with the process's arguments.
pub fn cli_main() -> ExitCode {
    cli::main()
}
