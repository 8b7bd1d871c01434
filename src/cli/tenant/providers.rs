//! `akash-ports providers`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use futures::{StreamExt, stream};
use serde::Serialize;
use serde_json::json;

use super::ask::{AT_ONCE, Reaching, quote};
use crate::{
    chain::{Node, Provider},
    cli::{Output, text::table},
    client::Client,
    contract::proposal::{About, URL_ATTRIBUTE},
};

/// A provider can write anything into an attribute, so only this many characters are shown.
const MOST_SHOWN: usize = 80;

#[derive(clap::Args)]
pub struct Args {
    /// A node's CometBFT RPC URL
    #[arg(long, env = "AKASH_NODE", hide_env_values = true, value_name = "URL")]
    node: String,
    #[command(flatten)]
    reaching: Reaching,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    provider: String,
    api: Option<String>,
    /// An SDL can require it by that attribute.
    port_promises: bool,
    answers: bool,
    host: Option<String>,
    passthrough: bool,
    problem: Option<String>,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let node = Node::new(&args.node)?;
    let client = args.reaching.client(None, None)?;
    let says_so =
        |one: &Provider| one.attributes.contains_key(URL_ATTRIBUTE) || one.can_be_required();
    let found = node
        .providers(says_so)
        .await
        .with_context(|| format!("cannot list the providers at {node}"))?;
    let asked = stream::iter(&found).map(|provider| Row::of(provider, &client));
    let mut rows: Vec<_> = asked.buffer_unordered(AT_ONCE).collect().await;
    rows.sort_by(|a, b| (!a.answers, &a.provider).cmp(&(!b.answers, &b.provider)));
    args.output.print(&json!({"providers": rows}), || {
        if rows.is_empty() {
            return "No provider on this chain says that it runs the operator.\n".into();
        }
        table(["PROVIDER", "API", "PORT-PROMISES", "ANSWERS"], rows.iter().map(Row::line))
    })
}

async fn ask(provider: &Provider, client: &Client) -> Result<About, String> {
    let api = provider.attributes.get(URL_ATTRIBUTE);
    let api = api.ok_or_else(|| format!("it has no attribute {URL_ATTRIBUTE}"))?;
    let about = client.about(api).await.map_err(quote)?;
    let is_its_own = about.provider.as_ref().is_none_or(|address| *address == provider.address);
    is_its_own.then_some(about).ok_or_else(|| "that is another provider's API".into())
}

impl Row {
    async fn of(provider: &Provider, client: &Client) -> Self {
        let about = ask(provider, client).await;
        Self {
            provider: provider.address.clone(),
            api: provider.attributes.get(URL_ATTRIBUTE).cloned(),
            port_promises: provider.can_be_required(),
            answers: about.is_ok(),
            host: about.as_ref().ok().and_then(|about| about.host.clone()).or(provider.host()),
            passthrough: about.as_ref().is_ok_and(|about| about.passthrough),
            problem: about.err(),
        }
    }

    fn line(&self) -> [String; 4] {
        let answers = match &self.problem {
            Some(problem) => format!("no: {problem}"),
            None if self.passthrough => "yes, with passthrough".into(),
            None => "yes".into(),
        };
        let api = self.api.as_deref().unwrap_or("-").chars().take(MOST_SHOWN).collect();
        [self.provider.clone(), api, if self.port_promises { "yes" } else { "no" }.into(), answers]
    }
}
