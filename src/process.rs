//! What both binaries do around their work: the runtime, logs, output and the exit code.

#[cfg(feature = "operator")]
mod logging;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use jiff::SignedDuration;

#[cfg(feature = "operator")]
pub use self::logging::{LogFormat, start_logging};
use crate::contract::promise::MAX_TTL_SECONDS;

pub fn block_on(work: impl Future<Output = Result<ExitCode>>) -> Result<ExitCode> {
    rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
    // The default is a thread a core, and providers' machines have hundreds.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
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
