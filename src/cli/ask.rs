//! Asks a provider for its promise. Providers are untrusted: a reply is limited in size and time,
//! and is checked before any of it is shown.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, Result};
use backon::{ConstantBuilder, Retryable};
use jiff::SignedDuration;
use reqwest::{StatusCode, Url};

use super::public::{Private, Reach};
use crate::{
    akash::{id::OrderId, token::Token},
    contract::{
        proposal::{Problem, Proposal, is_host},
        reason::Reason,
    },
    download::read_at_most,
};

const MAX_REPLY: usize = 64 << 10;
const MAX_QUOTE: usize = 120;
/// The refusals that pass within a moment.
const PASSING: [Reason; 3] = [Reason::NotReady, Reason::PortNotHeld, Reason::RateLimited];
const RETRIES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_secs(1)).without_max_times();

#[derive(clap::Args)]
pub struct Options {
    /// The owner's token, for providers that ask for one. Give it only the scope status
    #[arg(long, env = "AKASH_PORTS_TOKEN", hide_env_values = true, value_name = "JWT")]
    token: Option<String>,
    /// Follow providers' URLs and redirects to private addresses, and send the token without TLS
    #[arg(long)]
    allow_private: bool,
    /// How long a provider has to answer
    #[arg(long, default_value = "10s", value_parser = crate::process::duration)]
    timeout: SignedDuration,
}

pub struct Asker {
    client: reqwest::Client,
    reach: Reach,
    token: Option<String>,
    timeout: SignedDuration,
}

/// A promise, or in a few words why there is none.
pub type Outcome = Result<Proposal, String>;

impl Options {
    pub fn asker(self, chosen: Option<Url>) -> Result<Asker> {
        let token =
            self.token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
        if token
            .as_deref()
            .map(Token::parse)
            .transpose()
            .context("cannot use --token")?
            .is_some_and(|token| token.gives_more_than_status())
        {
            eprintln!(
                "warning: the token gives more than the scope status, and each provider that is asked will have it"
            );
        }
        let reach = Reach { anywhere: self.allow_private, chosen };
        Ok(Asker {
            client: reach.client().context("cannot set up an HTTP client")?,
            reach,
            token,
            timeout: self.timeout,
        })
    }
}

impl Asker {
    /// `needed` is the number of ports below which the promise is of no use.
    pub async fn ask(&self, api: &str, order: &OrderId, needed: usize) -> Outcome {
        let is_web = |url: &Url| matches!(url.scheme(), "http" | "https");
        let mut url = Url::parse(api)
            .ok()
            .filter(is_web)
            .ok_or("its API's URL is not an http or https one")?;
        url.set_path(&format!("{}/bid-proposed-ports/{order}", url.path().trim_end_matches('/')));
        self.reach.check(&url).map_err(|private| private.to_string())?;

        let mut last = format!("no answer within {:#}", self.timeout);
        let attempt = || async {
            match self.ask_once(url.clone()).await {
                Ok(Ok(proposal)) => Ok(check(proposal, needed)),
                Ok(Err(problem)) => Err(problem),
                Err(failure) => Ok(Err(failure)),
            }
        };
        let quote = |Problem { reason, message }: &Problem| -> String {
            format!("{reason}: {message}").chars().take(MAX_QUOTE).collect()
        };
        let asking = attempt
            .retry(RETRIES)
            .when(|problem| PASSING.iter().any(|passing| passing.as_str() == problem.reason))
            .notify(|problem, _| last = quote(problem));
        match tokio::time::timeout(self.timeout.unsigned_abs(), asking).await {
            Ok(answer) => answer.map_err(|problem| quote(&problem))?,
            Err(_) => Err(last),
        }
    }

    async fn ask_once(&self, url: Url) -> Result<Result<Proposal, Problem>, String> {
        let is_local = matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        let is_safe = url.scheme() == "https" || self.reach.anywhere || is_local;
        let mut request = self.client.get(url);
        if let Some(token) = self.token.as_ref().filter(|_| is_safe) {
            request = request.bearer_auth(token);
        }
        let response = request.send().await.map_err(|error| {
            let error = anyhow::Error::from(error);
            let private = error.chain().find_map(|cause| cause.downcast_ref::<Private>());
            private.map_or_else(
                || {
                    format!("cannot be reached: {}", error.root_cause())
                        .chars()
                        .take(MAX_QUOTE)
                        .collect()
                },
                Private::to_string,
            )
        })?;
        let status = response.status();
        let body = read_at_most(response, MAX_REPLY).await.map_err(|_| "its answer broke off")?;
        let body = body.ok_or("its answer is too long")?;
        if status == StatusCode::OK {
            return serde_json::from_slice(&body)
                .map(Ok)
                .map_err(|_| "its answer makes no sense".into());
        }
        serde_json::from_slice(&body)
            .map(Err)
            .map_err(|_| format!("it answered HTTP {}", status.as_u16()))
    }
}

fn check(proposal: Proposal, needed: usize) -> Outcome {
    let (ports, mut seen) = (&proposal.proposed_ports, HashSet::new());
    let sound = ports.iter().all(|port| *port != 0 && seen.insert(port));
    if !sound
        || !proposal.host.as_deref().is_none_or(is_host)
        || proposal.state.is_some_and(|state| !state.promises())
    {
        return Err("its answer makes no sense".into());
    }
    if ports.len() < needed {
        return Err(format!("it promises {} of the {needed} ports", ports.len()));
    }
    Ok(proposal)
}
