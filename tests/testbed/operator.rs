//! The operator, as a process of its own.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
    time::Duration,
};

use serde_json::Value;

use super::*;

/// How to start one. Starting it again uses the same addresses, as a restarted container would.
#[derive(Clone)]
pub struct Launch {
    pub programs: PathBuf,
    pub args: Vec<String>,
    pub env: Vec<(String, String)>,
    pub kubeconfig: PathBuf,
    pub api: u16,
    pub admin: u16,
    pub webhook: u16,
}

impl Site {
    /// The operator of `range`, not yet started.
    pub fn operator(&self, range: &str) -> Launch {
        Launch::new(&self.kubeconfig, vec!["run".into()]).args(&["--port-range", range])
    }
}

impl Launch {
    pub fn new(kubeconfig: &Path, args: Vec<String>) -> Self {
        let kubeconfig = kubeconfig.to_owned();
        Self {
            programs: programs(),
            args,
            env: Vec::new(),
            kubeconfig,
            api: free_port(),
            admin: free_port(),
            webhook: free_port(),
        }
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(ToString::to_string));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn with_webhooks(self) -> Self {
        let url = format!("https://127.0.0.1:{}", self.webhook);
        self.args(&["--webhook-url", &url])
    }

    pub fn through(self, proxy: &Proxy) -> Self {
        Self { kubeconfig: proxy.kubeconfig.clone(), ..self }
    }

    /// That of the tenants' API.
    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.api)
    }

    pub fn command(&self) -> Command {
        let mut command = binary_in(&self.programs, "akash-port-operator");
        command.args(&self.args).env("KUBECONFIG", &self.kubeconfig);
        command.env("AKASH_PORTS_API_ADDR", self.api.to_string());
        command.env("AKASH_PORTS_ADMIN_ADDR", self.admin.to_string());
        command.env("AKASH_PORTS_WEBHOOK_ADDR", self.webhook.to_string());
        command.envs(self.env.iter().cloned());
        command
    }

    pub fn spawn(&self, site: &Site) -> Operator {
        let process = site.sandbox.spawn(&format!("operator-{}", self.admin), &mut self.command());
        Operator { launch: self.clone(), process }
    }

    /// Returns when it is ready.
    pub async fn start(&self, site: &Site) -> Operator {
        let operator = self.spawn(site);
        operator.until_ready().await;
        if self.args.iter().any(|arg| arg.starts_with("--webhook-")) {
            site.until_webhook_answers().await;
        }
        operator
    }
}

pub struct Operator {
    pub launch: Launch,
    pub process: Process,
}

impl Operator {
    pub fn url(&self) -> String {
        self.launch.url()
    }

    pub async fn until_ready(&self) {
        until("the operator is ready", || async {
            assert!(self.process.exit_status().is_none(), "the operator stopped");
            when(self.admin("/readyz").await, |answer| answer.status == 200)
        })
        .await;
    }

    pub async fn admin(&self, path: &str) -> Answer {
        http_get(&format!("http://127.0.0.1:{}{path}", self.launch.admin)).await
    }

    pub async fn until_state(&self, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        until(what, || async { when(self.admin("/state").await.body, &test) }).await
    }

    pub async fn until_leading(&self) {
        self.until_state("it leads", |state| state["leader"] == true).await;
    }

    /// The value of one series, given with its labels.
    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.admin("/metrics").await.body;
        let mut lines = text.as_str().unwrap().lines();
        let value =
            lines.find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in {text}"))
    }

    /// SIGTERM, and a clean exit.
    pub async fn stop(self) {
        self.process.signal("TERM");
        let status =
            until("it exits", || async { self.process.exit_status().ok_or(String::new()) }).await;
        assert!(status.success(), "{status}");
    }

    /// What a tenant asks.
    pub async fn ask(&self, bid: &Bid) -> Answer {
        ask(&self.url(), bid).await
    }

    pub async fn until_answer(&self, bid: &Bid, status: u16) -> Answer {
        let probe = || async { when(self.ask(bid).await, |answer| answer.status == status) };
        until("the API gives the expected status", probe).await
    }

    pub async fn until_refusal(&self, bid: &Bid, status: u16, reason: &str) -> Answer {
        let probe =
            || async { when(self.ask(bid).await, |answer| answer.refusal() == (status, reason)) };
        until("the API refuses as expected", probe).await
    }

    /// `kill -9`, and a new start.
    pub async fn restart(self, site: &Site) -> Self {
        self.kill().start(site).await
    }

    pub fn kill(self) -> Launch {
        self.launch.clone()
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the operator's log ends:\n{}", self.process.log_tail());
        }
    }
}

/// `status` is 0 if there was no answer.
#[derive(Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    /// JSON, or else the text as a string.
    pub body: Value,
}

impl Answer {
    pub fn ports(&self) -> Vec<u16> {
        serde_json::from_value(self.body["proposed_ports"].clone())
            .unwrap_or_else(|_| panic!("{self:?}"))
    }

    pub fn refusal(&self) -> (u16, &str) {
        (self.status, self.body["reason"].as_str().unwrap_or_default())
    }
}

/// It keeps no connection, as each test has its own runtime and servers come and go. It takes any
/// certificate, as all of them here are made up.
pub static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
    let builder = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0);
    builder.danger_accept_invalid_certs(true).timeout(Duration::from_secs(20)).build().unwrap()
});

pub async fn send(request: reqwest::RequestBuilder) -> Answer {
    let Ok(response) = request.send().await else { return Answer::default() };
    let status = response.status().as_u16();
    let headers = response.headers().clone();
    let Ok(text) = response.text().await else { return Answer::default() };
    Answer { status, headers, body: serde_json::from_str(&text).unwrap_or(Value::String(text)) }
}

pub async fn http_get(url: &str) -> Answer {
    send(HTTP.get(url)).await
}

pub async fn ask(api: &str, bid: &Bid) -> Answer {
    http_get(&format!("{api}/bid-proposed-ports/{}", bid.order())).await
}
