//! Keeps three things in step: the Secret, the certificate served, and the webhook configurations.
//!
//! Every replica does this. Each write names the version that it replaces, and the configurations
//! are read before the Secret, so a slow replica cannot put an older bundle back.

use std::{
    fmt::Debug,
    path::PathBuf,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures::{Stream, StreamExt, stream::select};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::{
    ByteString,
    api::{admissionregistration::v1::MutatingWebhookConfiguration, core::v1::Secret},
};
use kube::{Api, Resource};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    bundle,
    keys::{Keys, advance},
    registration::{Address, Configuration, desired},
    tls::{PEER_NAME, Tls},
};
use crate::{
    cluster::{
        Cluster,
        error::{Error, call, with_retries},
        watch::changes_of,
        write::post_params,
    },
    contract::reason::Reason,
};

const SECRET: &str = "akash-port-operator-tls";
/// The Secret's other entries are copies, for people to read.
const KEYS_ENTRY: &str = "keys.json";
const TICK: Duration = Duration::from_secs(1);
/// How often to reconcile even without a change, because no watch reports that a certificate has
/// expired.
const REVIEW: Duration = Duration::from_secs(300);
/// After this long a rollout is taken to be over, and the leader drops the CAs that it does not
/// need from the bundle. A replica that still needs one puts it back.
const LONGEST_ROLL: Duration = Duration::from_hours(1);

#[derive(Clone, Debug)]
pub struct Files {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub authority: Option<PathBuf>,
}

pub struct Upkeep {
    cluster: Arc<Cluster>,
    tls: Arc<Tls>,
    secrets: Api<Secret>,
    configs: Api<MutatingWebhookConfiguration>,
    address: Address,
    lifetime: SignedDuration,
    files: Option<Files>,
    /// The certificate, key and CA as last read.
    mounted: [Vec<u8>; 3],
    /// Since when a bundle has had a CA that this replica does not need.
    others_since: Option<Instant>,
}

impl Upkeep {
    pub fn new(
        cluster: Arc<Cluster>,
        tls: Arc<Tls>,
        namespace: &str,
        address: Address,
        lifetime: SignedDuration,
        files: Option<Files>,
    ) -> Self {
        let secrets = Api::namespaced(cluster.client.clone(), namespace);
        let configs = Api::all(cluster.client.clone());
        let mounted = Default::default();
        Self {
            cluster,
            tls,
            secrets,
            configs,
            address,
            lifetime,
            files,
            mounted,
            others_since: None,
        }
    }

    /// Reconciles once. If that fails, the operator does not start.
    pub async fn start(&mut self) -> Result<()> {
        self.reload()?;
        with_retries(async || self.reconcile().await).await
    }

    pub async fn run(mut self) {
        let mut changes = pin!(self.changes());
        let mut ticks = tokio::time::interval(TICK);
        let mut last_problem = None;
        let mut term = self.cluster.leadership.term();
        let mut reviews = tokio::time::interval(REVIEW);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let changed = tokio::select! {
                _ = changes.next() => true,
                _ = self.cluster.leadership.until_held(), if term.is_none() => true,
                _ = reviews.tick() => true,
                _ = ticks.tick() => false,
            };
            let changed =
                std::mem::replace(&mut term, self.cluster.leadership.term()) != term || changed;
            let due = self.tls.keys().is_none_or(|keys| keys.is_due(Timestamp::now()));
            let reloaded = self.reload();
            let wanted = changed || due || last_problem.is_some() || matches!(reloaded, Ok(true));
            let reconciled = if wanted { self.reconcile().await } else { Ok(()) };
            let problem = reloaded.and(reconciled).err().map(|error| format!("{error:#}"));
            if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
                tracing::warn!(problem, "cannot keep the webhook up to date; trying again");
            }
            let reported = problem.clone().map(|text| (Reason::OwnObjectBroken, text));
            self.cluster.leadership.report("webhook", reported);
            last_problem = problem;
        }
    }

    fn changes(&self) -> impl Stream<Item = ()> + use<> {
        let secret = changes_of(self.secrets.clone(), SECRET).map(drop);
        let changes_of_config =
            |which: Configuration| changes_of(self.configs.clone(), which.name()).map(drop);
        let [leases, last] = Configuration::ALL.map(changes_of_config);
        select(secret, select(leases, last))
    }

    /// Says whether the mounted files have changed.
    fn reload(&mut self) -> Result<bool> {
        let Some(files) = &self.files else { return Ok(false) };
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let authority = files.authority.as_ref().map(read).transpose()?.unwrap_or_default();
        let contents = [read(&files.certificate)?, read(&files.key)?, authority];
        if contents == self.mounted && !contents[0].is_empty() {
            return Ok(false);
        }
        self.tls
            .set_mounted(&contents[0], &contents[1])
            .context("cannot use --tls-cert-file and --tls-key-file")?;
        self.mounted = contents;
        Ok(true)
    }

    async fn reconcile(&mut self) -> Result<()> {
        let mut configs = Vec::new();
        for which in Configuration::ALL {
            let live = call(self.configs.get_opt(which.name())).await;
            configs.push((which, live.with_context(|| cannot_keep(which))?));
        }
        let trusts = |authority: &str| {
            let mut bundles = configs.iter().flat_map(|(_, live)| bundles_of(live.as_ref()));
            self.files.is_some()
                || bundles.all(|bundle| String::from_utf8_lossy(bundle).contains(authority))
        };
        let keys = self
            .keep_secret(trusts)
            .await
            .with_context(|| format!("cannot keep the Secret {SECRET}"))?;
        self.tls.set_own(keys.clone())?;

        let ours = match &self.files {
            None => Some(keys.bundle().into_bytes()),
            Some(Files { authority: None, .. }) => None,
            Some(_) => Some(self.mounted[2].clone()),
        };
        let mut live_bundles = configs.iter().flat_map(|(_, live)| bundles_of(live.as_ref()));
        let has_others = ours
            .as_ref()
            .is_some_and(|ours| live_bundles.any(|live| bundle::has_others(live, ours)));
        self.others_since = has_others.then(|| self.others_since.unwrap_or_else(Instant::now));
        let drops_others = self.cluster.leadership.term().is_some()
            && self.others_since.take_if(|since| since.elapsed() > LONGEST_ROLL).is_some();

        // A configuration that cannot be written does not keep the other from being written.
        let mut result = Ok(());
        for (which, live) in &configs {
            let live_bundle = bundles_of(live.as_ref()).next().filter(|_| !drops_others);
            let bundle =
                ours.as_ref().map(|ours| bundle::with(live_bundle.unwrap_or_default(), ours));
            let kept = self.keep_config(*which, live.as_ref(), &keys, bundle).await;
            result = result.and(kept.with_context(|| cannot_keep(*which)));
        }
        result
    }

    async fn keep_config(
        &self,
        which: Configuration,
        live: Option<&MutatingWebhookConfiguration>,
        keys: &Keys,
        bundle: Option<Vec<u8>>,
    ) -> Result<()> {
        let name = which.name();
        let leadership = &self.cluster.leadership;
        let flaw = live.and_then(|live| which.flaw(live)).map(|flaw| {
            (Reason::WebhookChanged, format!("the MutatingWebhookConfiguration {name} {flaw}"))
        });
        leadership.report(name, flaw);

        let live_bundle = bundles_of(live).next().unwrap_or_default();
        // The checker reports a bad certificate only if its dry run fails too, so checking one
        // configuration's bundle is enough.
        if which == Configuration::Last {
            let trusted = bundle.as_deref().unwrap_or(live_bundle);
            let flaw = self.tls.flaw(&self.address.host(), trusted).err().map(|flaw| {
                let text = format!("the apiserver cannot trust the webhook's certificate: {flaw}");
                (Reason::BadCertificate, text)
            });
            leadership.report("certificate", flaw);
        }
        // Outside the cluster each replica has a URL of its own, so only the leader writes the
        // configuration.
        if matches!(self.address, Address::Url(_)) && leadership.term().is_none() {
            return Ok(());
        }
        let unwatched = &self.cluster.scope.work_namespace;
        let config =
            desired(which, live, &self.address, unwatched, &keys.token, bundle.as_deref())?;
        Ok(write(&self.configs, live, &config).await?)
    }

    async fn keep_secret(&self, trusts: impl Fn(&str) -> bool) -> Result<Keys> {
        let live = call(self.secrets.get_opt(SECRET)).await?;
        let stored = live.as_ref().and_then(|secret| secret.data.as_ref()?.get(KEYS_ENTRY));
        // If the Secret has been emptied, the keys in use go back into it.
        let keys = stored
            .and_then(|json| serde_json::from_slice(&json.0).ok())
            .or_else(|| self.tls.keys());
        let keys = advance(
            keys,
            &[self.address.host(), PEER_NAME.into()],
            self.lifetime,
            trusts,
            Timestamp::now(),
        )?;

        let mut secret = live.clone().unwrap_or_default();
        secret.metadata.name = Some(SECRET.into());
        let entries = [
            (KEYS_ENTRY, serde_json::to_string(&keys)?),
            ("tls.crt", keys.current.certificate.clone()),
            ("ca.crt", keys.bundle()),
        ];
        secret.data =
            Some(entries.map(|(name, text)| (name.to_owned(), ByteString(text.into()))).into());
        write(&self.secrets, live.as_ref(), &secret).await?;
        Ok(keys)
    }
}

fn cannot_keep(which: Configuration) -> String {
    format!("cannot keep the MutatingWebhookConfiguration {}", which.name())
}

/// The CA bundle of each of its webhooks.
fn bundles_of(config: Option<&MutatingWebhookConfiguration>) -> impl Iterator<Item = &[u8]> {
    let webhooks = config.into_iter().flat_map(|config| config.webhooks.iter().flatten());
    webhooks.map(|webhook| webhook.client_config.ca_bundle.as_ref().map_or(&[][..], |pem| &pem.0))
}

async fn write<K>(api: &Api<K>, live: Option<&K>, new: &K) -> Result<(), Error>
where
    K: Resource + Clone + Debug + PartialEq + Serialize + DeserializeOwned,
{
    let name = new.meta().name.as_deref().unwrap_or_default();
    match live {
        Some(live) if live == new => Ok(()),
        Some(_) => call(api.replace(name, &post_params(), new)).await.map(drop),
        None => call(api.create(&post_params(), new)).await.map(drop),
    }
}
