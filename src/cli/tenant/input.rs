//! Reading a tenant's SDL file, with the values for its templates.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow};

use crate::{
    cli::text::printable,
    sdl::{
        self, Plan, Remark,
        template::{Values, is_name},
    },
};

#[derive(clap::Args)]
pub struct Templates {
    /// A value for ${NAME}. It goes before --values, which goes before the environment
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// A file of NAME=VALUE lines, or a YAML or JSON mapping
    #[arg(long, value_name = "FILE")]
    values: Vec<PathBuf>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) =
        text.split_once('=').filter(|(name, _)| is_name(name)).ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Templates {
    /// Warnings go to standard error.
    pub fn plan(&self, path: &Path) -> Result<Plan> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        let mut values = Values(std::env::vars_os().filter_map(text).collect());
        for path in &self.values {
            values.add_file(&read(path)?).map_err(|error| anyhow!(located(path, &error)))?;
        }
        values.0.extend(self.set.iter().cloned());
        let plan =
            sdl::read(&read(path)?, &values).map_err(|error| anyhow!(located(path, &error)))?;
        plan.warnings.iter().for_each(|warning| eprintln!("warning: {}", located(path, warning)));
        Ok(plan)
    }
}

/// One byte more than is allowed, so that an endless input is refused too.
fn read(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let input: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        input.take(sdl::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn located(path: &Path, remark: &Remark) -> String {
    let file = if path == "-" { "<stdin>".into() } else { path.display().to_string() };
    let line = remark.line.map(|line| format!(":{line}")).unwrap_or_default();
    printable(&format!("{file}{line}: {}", remark.message))
}
