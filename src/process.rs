//! What both binaries do around their work: the runtime, logs, output and the exit code.

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use anyhow::Result;
use jiff::SignedDuration;
use tracing_subscriber::{EnvFilter, filter::filter_fn, prelude::*};

use crate::contract::resource::MAX_TTL_SECONDS;

pub fn block_on(work: impl Future<Output = Result<ExitCode>>) -> Result<ExitCode> {
    rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
    // The default is a thread a core, and providers' machines have hundreds.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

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

/// For a flag's value.
pub fn duration(text: &str) -> Result<SignedDuration, &'static str> {
    let allowed =
        |duration: &SignedDuration| (1..=MAX_TTL_SECONDS.into()).contains(&duration.as_secs());
    text.parse()
        .ok()
        .filter(allowed)
        .ok_or("write a duration from 1s to 24h with its unit, as in 15m")
}

/// Unlike `print!`, it does not panic when the reader has gone.
pub fn print(text: &str) -> Result<ExitCode> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub fn exit(result: Result<ExitCode>) -> ExitCode {
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
