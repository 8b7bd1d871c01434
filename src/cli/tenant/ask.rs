//! The flags by which providers are asked, and a few words on why one has promised nothing.

use anyhow::{Context, Result};
use jiff::SignedDuration;
use reqwest::Url;

use crate::{
    akash::{id::OrderId, token::Token},
    client::{self, Client},
    contract::proposal::Proposal,
};

const MAX_QUOTE: usize = 120;
/// More than an order ever has bids.
pub const AT_ONCE: usize = 100;

#[derive(clap::Args)]
pub struct Reaching {
    /// Follow providers' URLs and redirects to private addresses, and send a token without TLS
    #[arg(long)]
    allow_private: bool,
    /// How long a provider has to answer
    #[arg(long, default_value = "10s", value_parser = crate::process::duration)]
    timeout: SignedDuration,
}

#[derive(clap::Args)]
pub struct Options {
    /// The owner's token, for providers that ask for one. Give it only the scope status
    #[arg(long, env = "AKASH_PORTS_TOKEN", hide_env_values = true, value_name = "JWT")]
    token: Option<String>,
    #[command(flatten)]
    reaching: Reaching,
}

/// A promise, or in a few words why there is none.
pub type Outcome = Result<Proposal, String>;

impl Reaching {
    pub fn client(&self, token: Option<String>, chosen: Option<Url>) -> Result<Client> {
        let timeout = self.timeout.unsigned_abs();
        let allow_private = self.allow_private;
        Ok(Client::new(client::Options { token, timeout, allow_private, chosen })?)
    }
}

impl Options {
    pub fn client(self, chosen: Option<Url>) -> Result<Client> {
        let token =
            self.token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
        let parsed =
            token.as_deref().map(Token::parse).transpose().context("cannot use --token")?;
        if parsed.is_some_and(|token| token.gives_more_than_status()) {
            eprintln!(
                "warning: the token gives more than the scope status, and each provider that is asked will have it"
            );
        }
        self.reaching.client(token, chosen)
    }
}

pub fn quote(error: client::Error) -> String {
    error.to_string().chars().take(MAX_QUOTE).collect()
}

/// `needed` is the number of ports below which the promise is of no use.
pub async fn ask(client: &Client, api: &str, order: &OrderId, needed: usize) -> Outcome {
    let proposal = client.proposal(api, order).await.map_err(quote)?;
    match proposal.proposed_ports.len() {
        count if count < needed => Err(format!("it promises {count} of the {needed} ports")),
        _ => Ok(proposal),
    }
}
