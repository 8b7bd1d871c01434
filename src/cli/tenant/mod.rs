//! The tenants' commands. They need no cluster.

mod ask;
pub mod bids;
mod input;
pub mod plan;
mod promise;
pub mod providers;
pub mod show;

use crate::akash::id;

#[derive(clap::Args)]
struct Deployment {
    /// The tenant's address
    #[arg(long, value_parser = id::address, value_name = "ADDRESS")]
    owner: String,
    /// The deployment's number
    #[arg(long, value_parser = id::sequence::<u64>)]
    dseq: u64,
}
