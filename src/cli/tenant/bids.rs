//! `akash-ports bids`.

use std::{
    collections::{HashMap, HashSet},
    io::IsTerminal,
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use backon::{ExponentialBuilder, Retryable};
use futures::{StreamExt, stream};
use jiff::SignedDuration;
use serde_json::{Value, json};

use super::{
    Deployment,
    ask::{self, AT_ONCE, Outcome},
    input::Templates,
    promise,
};
use crate::{
    akash::layout::Entry,
    chain::{self, Node, Offer},
    cli::{Output, text::table},
    client::Client,
    contract::{promise::is_consecutive, proposal::URL_ATTRIBUTE},
    sdl::{Group, Plan},
};

/// Ports are held for longer than a bid stays open, so their expiry time would mislead a tenant.
const ADVICE: &str = "A provider closes its bid when that is 5 minutes old. Accept before then.";
const POLL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The deployment's SDL file or manifest JSON; - for standard input
    file: PathBuf,
    #[command(flatten)]
    deployment: Deployment,
    /// A node's CometBFT RPC URL
    #[arg(long, env = "AKASH_NODE", hide_env_values = true, value_name = "URL")]
    node: String,
    /// Keep only the bids that promise all the ports, with passthrough if the file asks for it, and consecutive if it names a range
    #[arg(long)]
    with_ports: bool,
    /// Wait for bids, for up to this long
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "2m", value_parser = crate::process::duration, value_name = "DURATION")]
    wait: Option<SignedDuration>,
    /// With --wait: how many bids to wait for in each group
    #[arg(long, default_value_t = 1, requires = "wait", value_name = "N")]
    min_bids: usize,
    #[command(flatten)]
    templates: Templates,
    #[command(flatten)]
    ask: ask::Options,
    #[command(flatten)]
    output: Output,
}

type Providers = HashMap<String, chain::Provider>;

struct Row<'a> {
    offer: Offer,
    group: &'a Group,
    outcome: Outcome,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let plan = args.templates.plan(&args.file)?;
    let node = Node::new(&args.node)?;
    let client = args.ask.client(None)?;
    let began = Instant::now();
    let mut progress = Progress::default();
    let mut providers = Providers::new();
    let mut was_slow = false;
    let rows = loop {
        let out_of_time = args.wait.is_none_or(|wait| began.elapsed() + POLL > wait.unsigned_abs());
        match node.offers(&args.deployment.owner, args.deployment.dseq).await {
            Ok(offers) => {
                let open = offers.len();
                look_up(&offers, &node, &mut providers).await;
                let mut rows = compare(offers, &plan, &providers, &client).await?;
                let promising = rows.iter().filter(|row| row.will_do()).count();
                rows.retain(|row| row.will_do() || !args.with_ports);
                let enough = |gseq| {
                    rows.iter().filter(|row| row.offer.bid.gseq == gseq).count() >= args.min_bids
                };
                if out_of_time || plan.groups.iter().all(|group| enough(group.gseq)) {
                    break rows;
                }
                progress.show(format!("{open} open, {promising} with ports"), began);
            }
            // After a timeout the node keeps working on the list, and processes no blocks until it
            // is done.
            Err(error)
                if out_of_time
                    || (error == chain::Error::Slow && std::mem::replace(&mut was_slow, true)) =>
            {
                return Err(error).context(format!("cannot list the bids at {node}"));
            }
            Err(error) => progress.show(error.to_string(), began),
        }
        tokio::time::sleep(POLL).await;
    };
    drop(progress);

    let json = json!({"bids": rows.iter().map(Row::json).collect::<Vec<_>>()});
    let headings = ["GSEQ", "PROVIDER", "PRICE/BLOCK", "BID AGE", "PORTS HELD FOR", "PORTS"];
    args.output.print(&json, || {
        if rows.is_empty() {
            String::new()
        } else {
            format!("{}\n{ADVICE}\n", table(headings, rows.iter().flat_map(Row::lines)))
        }
    })?;
    if rows.is_empty() {
        bail!(
            "the deployment has no open bid{}",
            if args.with_ports { " that promises its ports" } else { "" }
        );
    }
    Ok(ExitCode::SUCCESS)
}

/// Public nodes have rate limits, so providers are looked up a few at a time, with backoff, and
/// only once.
async fn look_up(offers: &[Offer], node: &Node, providers: &mut Providers) {
    let unknown: HashSet<_> = offers
        .iter()
        .map(|offer| &offer.bid.provider)
        .filter(|address| !providers.contains_key(*address))
        .collect();
    let ask = async |address: &String| {
        let pauses = ExponentialBuilder::new().with_min_delay(Duration::from_millis(250));
        let found = (|| node.provider(address))
            .retry(pauses.with_factor(4.0).with_max_delay(Duration::from_secs(2)).with_max_times(3))
            .when(|error| matches!(error, chain::Error::Http(_) | chain::Error::Unreachable))
            .await;
        let found = found.inspect_err(|error| {
            eprintln!("warning: cannot look up the provider {address}: {error}")
        });
        found.ok().map(|provider| (address.clone(), provider.unwrap_or_default()))
    };
    let found: Vec<_> = stream::iter(unknown).map(ask).buffer_unordered(4).collect().await;
    providers.extend(found.into_iter().flatten());
}

/// Asks all providers at once. The rows come by group, the cheapest first.
async fn compare<'a>(
    offers: Vec<Offer>,
    plan: &'a Plan,
    providers: &Providers,
    client: &Client,
) -> Result<Vec<Row<'a>>> {
    let mut asked = Vec::new();
    for offer in offers {
        let gseq = offer.bid.gseq;
        let ports = offer.ports;
        let Some(group) =
            plan.groups.iter().find(|group| group.gseq == gseq && group.count == ports)
        else {
            bail!(
                "this is not the deployment's file, or not with its values: on the chain, group {gseq} has {ports} random ports"
            );
        };
        asked.push(async move {
            Row {
                outcome: ask_provider(&offer, &group.entries, providers, client).await,
                offer,
                group,
            }
        });
    }
    let mut rows: Vec<_> = stream::iter(asked).buffered(AT_ONCE).collect().await;
    rows.sort_by_key(|row| (row.offer.bid.gseq, row.offer.price.clone()));
    Ok(rows)
}

async fn ask_provider(
    offer: &Offer,
    entries: &[Entry],
    providers: &Providers,
    client: &Client,
) -> Outcome {
    if entries.is_empty() {
        return Ok(Default::default());
    }
    let provider =
        providers.get(&offer.bid.provider).ok_or("the node did not give its attributes")?;
    let api = provider.attributes.get(URL_ATTRIBUTE).ok_or("it has no port operator")?;
    let mut promise = ask::ask(client, api, &offer.bid.order(), entries.len()).await?;
    promise.host = promise.host.or_else(|| provider.host());
    Ok(promise)
}

impl Row<'_> {
    fn will_do(&self) -> bool {
        self.outcome.as_ref().is_ok_and(|promise| {
            (promise.passthrough || !self.group.needs_passthrough())
                && (is_consecutive(&promise.proposed_ports) || !self.group.names_a_range())
        })
    }

    fn json(&self) -> Value {
        let Offer { bid, bseq, age, price, .. } = &self.offer;
        let mut row = match &self.outcome {
            Ok(proposal) => promise::json(proposal, Some(&self.group.entries)),
            Err(problem) => {
                json!({"problem": problem, "passthrough": false, "consecutive": false, "ports": []})
            }
        };
        row["provider"] = json!(bid.provider);
        (row["gseq"], row["oseq"]) = (json!(bid.gseq), json!(bid.oseq));
        (row["bseq"], row["ageSeconds"]) = (json!(bseq), json!(age.as_secs()));
        row["price"] = json!({"amount": price.amount(), "denom": price.denom});
        row["promised"] = json!(self.outcome.is_ok());
        row
    }

    fn lines(&self) -> Vec<[String; 6]> {
        let Offer { bid, age, price, .. } = &self.offer;
        let (left, ports) = match &self.outcome {
            Err(problem) => ("-".into(), vec![format!("none: {problem}")]),
            Ok(_) if self.group.entries.is_empty() => ("-".into(), vec!["none needed".into()]),
            Ok(proposal) => {
                let ports = promise::ports_text(proposal, Some(&self.group.entries)).into_iter();
                let offered =
                    if proposal.passthrough { "with passthrough" } else { "WITHOUT passthrough" };
                let offered = self.group.needs_passthrough().then(|| offered.to_owned());
                (
                    promise::time_left(proposal),
                    ports
                        .map(|[name, address]| format!("{name} at {address}"))
                        .chain(promise::succession(proposal).map(String::from))
                        .chain(offered)
                        .collect(),
                )
            }
        };
        let mut first = Some([
            bid.gseq.to_string(),
            bid.provider.clone(),
            format!("{} {}", price.amount(), price.denom),
            format!("{age:#}"),
            left,
        ]);
        let line = |port| {
            let [gseq, provider, price, age, left] = first.take().unwrap_or_default();
            [gseq, provider, price, age, left, port]
        };
        ports.into_iter().map(line).collect()
    }
}

/// One line that is rewritten on a terminal, and elsewhere a line for each change.
#[derive(Default)]
struct Progress(String);

impl Progress {
    fn show(&mut self, state: String, began: Instant) {
        if std::io::stderr().is_terminal() {
            eprint!("\r\x1b[KWaiting for bids, {} s: {state}", began.elapsed().as_secs());
        } else if state != self.0 {
            eprintln!("Waiting for bids: {state}");
        }
        self.0 = state;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if !self.0.is_empty() && std::io::stderr().is_terminal() {
            eprint!("\r\x1b[K");
        }
    }
}
