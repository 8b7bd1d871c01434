//! Promises an Akash tenant its external ports when the provider bids, and keeps the promise.
//!
//! A **PortReservation** names one bid and a number of ports. The operator picks that many
//! NodePorts and keeps them in a **hold**, a Service that leads nowhere. When the bid's lease is
//! deployed, each port is **handed over** to the lease's Service. When the bid or the lease
//! ends, the ports are **released**. The cluster is the only record of all this.
//!
//! The product is two programs, and this library is only their entry points. Other programs
//! use the resource and the HTTP API.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod akash;
#[cfg(test)]
mod arbitrary;
mod chain;
mod cli;
mod cluster;
mod contract;
mod download;
#[cfg(test)]
mod layers;
mod operator;
mod process;
mod rules;
mod sdl;

use std::process::ExitCode;

/// Runs `akash-port-operator` with the process's arguments.
pub fn operator_main() -> ExitCode {
    operator::main()
}

/// Runs `akash-ports` with the process's arguments.
pub fn cli_main() -> ExitCode {
    cli::main()
}
