//! A client of the tenants' API. Providers are untrusted: a reply is limited in size and time, and
//! is checked before it is returned.

pub(crate) mod reach;

use std::{collections::HashSet, time::Duration};

use backon::{ConstantBuilder, Retryable};
use reqwest::{StatusCode, Url};
use serde::de::DeserializeOwned;

use self::reach::{Private, Reach};
use crate::{
    akash::{id::OrderId, layout::is_dns_label},
    contract::{
        proposal::{About, Problem, Proposal, Route, is_host},
        reason::Reason,
    },
    download::read_at_most,
};

/// Large enough for the routes of 256 ports that each have both protocols.
const MAX_REPLY: usize = 128 << 10;
/// Transient refusals, which are retried.
const PASSING: [Reason; 3] = [Reason::NotReady, Reason::PortNotHeld, Reason::RateLimited];
const RETRIES: ConstantBuilder =
    ConstantBuilder::new().with_delay(Duration::from_secs(1)).without_max_times();
const NONSENSE: &str = "its answer makes no sense";

/// Why there is no answer. Its text is partly the provider's: escape it for a terminal or a page.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The provider said no.
    #[error("{}: {}", .0.reason, .0.message)]
    Refused(Problem),
    /// It was not reached, or its answer cannot be used.
    #[error("{0}")]
    Failed(String),
}

fn failed(why: impl ToString) -> Error {
    Error::Failed(why.to_string())
}

/// How a [`Client`] asks. Begin with `Options::default()`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The owner's JWT. Every provider that is asked gets it, so give it only the scope `status`.
    pub token: Option<String>,
    /// How long a provider has to answer, retries included. The default is 10 s.
    pub timeout: Duration,
    /// Follow URLs and redirects to private addresses, and send the token without TLS.
    pub allow_private: bool,
    /// A URL that the user typed, and so may be private.
    pub(crate) chosen: Option<Url>,
}

impl Default for Options {
    fn default() -> Self {
        Self { token: None, timeout: Duration::from_secs(10), allow_private: false, chosen: None }
    }
}

/// Asks any number of providers. It needs a Tokio runtime.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    reach: Reach,
    token: Option<String>,
    timeout: Duration,
}

impl Client {
    /// It fails if TLS cannot be set up on this machine.
    pub fn new(Options { token, timeout, allow_private, chosen }: Options) -> Result<Self, Error> {
        let reach = Reach { anywhere: allow_private, chosen };
        let http = reach
            .client()
            .map_err(|error| failed(format!("cannot set up an HTTP client: {error}")))?;
        Ok(Self { http, reach, token, timeout })
    }

    /// The ports that are promised for `order`. `api` is the provider's attribute `port-reservations`.
    pub async fn proposal(&self, api: &str, order: &OrderId) -> Result<Proposal, Error> {
        let route = format!("bid-proposed-ports/{order}");
        let proposal = self.get(api, &route, self.token.as_deref()).await?;
        Some(proposal).filter(is_sound).ok_or(failed(NONSENSE))
    }

    /// Asks which provider the API belongs to.
    pub async fn about(&self, api: &str) -> Result<About, Error> {
        let about: About = self.get(api, "provider", None).await?;
        Some(about)
            .filter(|about| about.host.as_deref().is_none_or(is_host))
            .ok_or(failed(NONSENSE))
    }

    async fn get<T: DeserializeOwned>(
        &self,
        api: &str,
        route: &str,
        token: Option<&str>,
    ) -> Result<T, Error> {
        let url = Url::parse(api).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or(failed("its API's URL is not an http or https one"))?;
        url.set_path(&format!("{}/{route}", url.path().trim_end_matches('/')));
        self.reach.check(&url).map_err(failed)?;

        let mut last = failed(format!("no answer within {:?}", self.timeout));
        let is_passing = |error: &Error| matches!(error, Error::Refused(problem) if PASSING.iter().any(|one| one.as_str() == problem.reason));
        let asking = (|| self.get_once(url.clone(), token)).retry(RETRIES).when(is_passing).notify(
            |error, _| {
                if let Error::Refused(problem) = error {
                    last = Error::Refused(problem.clone());
                }
            },
        );
        let answer = tokio::time::timeout(self.timeout, asking).await;
        answer.unwrap_or(Err(last))
    }

    async fn get_once<T: DeserializeOwned>(
        &self,
        url: Url,
        token: Option<&str>,
    ) -> Result<T, Error> {
        let is_local = matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        let is_safe = url.scheme() == "https" || self.reach.anywhere || is_local;
        let mut request = self.http.get(url);
        if let Some(token) = token.filter(|_| is_safe) {
            request = request.bearer_auth(token);
        }
        let response = request.send().await.map_err(|error| {
            let error = anyhow::Error::from(error);
            let private = error.chain().find_map(|cause| cause.downcast_ref::<Private>());
            private.map_or_else(
                || failed(format!("cannot be reached: {}", error.root_cause())),
                failed,
            )
        })?;
        let status = response.status();
        let body =
            read_at_most(response, MAX_REPLY).await.map_err(|_| failed("its answer broke off"))?;
        let body = body.ok_or(failed("its answer is too long"))?;
        if status == StatusCode::OK {
            return serde_json::from_slice(&body).map_err(|_| failed(NONSENSE));
        }
        let unexplained = |_| failed(format!("it answered HTTP {}", status.as_u16()));
        Err(serde_json::from_slice(&body).map_or_else(unexplained, Error::Refused))
    }
}

fn is_sound(Proposal { proposed_ports, host, state, ports, .. }: &Proposal) -> bool {
    let mut seen = HashSet::new();
    proposed_ports.iter().all(|port| *port != 0 && seen.insert(port))
        && ports
            .iter()
            .all(|Route { port, service, .. }| seen.contains(port) && is_dns_label(service))
        && host.as_deref().is_none_or(is_host)
        && state.is_none_or(|state| state.promises())
}
