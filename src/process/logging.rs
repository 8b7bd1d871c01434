//! The operator's log, which goes to stderr and leaves out what could hold a secret.

use std::io::{self, IsTerminal};

use tracing_subscriber::{EnvFilter, filter::filter_fn, prelude::*};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn start_logging(format: LogFormat) {
    let wanted = std::env::var("RUST_LOG").unwrap_or_default();
    let levels = EnvFilter::new(format!("info,{wanted}"));
    // Libraries log URLs and whole replies, which can hold the node's key or a tenant's secrets.
    // This one part of kube logs only the method and the path of each call to the apiserver.
    let calls = wanted.contains("kube").then_some("kube_client::client::builder");
    let allowed = [Some(env!("CARGO_CRATE_NAME")), calls];
    let only_safe = filter_fn(move |event| {
        allowed.iter().flatten().any(|part| event.target().starts_with(part))
    });
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(levels).with(only_safe).with(lines).init();
}
