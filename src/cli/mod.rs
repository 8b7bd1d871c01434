//! `akash-ports`, the command line for tenants and admins.

#[cfg(feature = "operator")]
mod admin;
mod tenant;
mod text;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

#[cfg(feature = "operator")]
use self::admin::{check, pool};
use self::tenant::{bids, plan, providers, show};
use crate::process;

/// Shows and checks the ports that Akash providers reserve.
#[derive(Parser)]
#[command(name = "akash-ports", version)]
enum Command {
    /// Show which promised port goes to which service of an SDL file. It works offline
    Plan(plan::Args),
    /// List the providers that run the operator, and whether each answers
    Providers(providers::Args),
    /// Compare a deployment's open bids by price and by the ports that they promise
    Bids(bids::Args),
    /// Ask one provider for the ports that it promises
    Show(show::Args),
    /// Draw a cluster's range of ports, or say who has or had an address
    #[cfg(feature = "operator")]
    Pool(pool::Args),
    /// Check a cluster's reservations, Services and webhook. Exits with 1 on any finding
    #[cfg(feature = "operator")]
    Check(check::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(clap::Args)]
struct Output {
    /// How to print the result
    #[arg(short, long, value_enum, default_value = "text")]
    output: Format,
}

impl Output {
    fn print(
        &self,
        json: &impl serde::Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<ExitCode> {
        process::print(&match self.output {
            Format::Json => serde_json::to_string_pretty(json)? + "\n",
            Format::Text => text(),
        })
    }
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    process::exit(process::block_on(async {
        match command {
            Command::Plan(args) => plan::run(&args),
            Command::Providers(args) => providers::run(args).await,
            Command::Bids(args) => bids::run(args).await,
            Command::Show(args) => show::run(args).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Command::command(), "akash-ports", &mut script);
                process::print(&String::from_utf8_lossy(&script))
            }
            #[cfg(feature = "operator")]
            Command::Pool(args) => pool::run(args).await,
            #[cfg(feature = "operator")]
            Command::Check(args) => check::run(args).await,
        }
    }))
}
