//! Keeps three things in step: the Secret, the certificate served, and the webhook configuration.
//!
//! Every replica does this. Each write names the version that it replaces, and the configuration
//! is read before the Secret, so a slow replica cannot put an older bundle back.

use std::{fmt::Debug, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures::{Stream, StreamExt};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::{
    ByteString,
    api::{admissionregistration::v1::MutatingWebhookConfiguration, core::v1::Secret},
};
use kube::{Api, Resource};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    keys::{Keys, advance},
    registration::{Address, desired},
    tls::{PEER_NAME, Tls},
};
use crate::{
    cluster::{
        Cluster, MANAGER,
        error::{Error, call, patiently},
        watch::changes_of,
        write::post_params,
    },
    contract::reason::Reason,
};

const SECRET: &str = "akash-port-operator-tls";
/// The Secret's other entries are copies, for people to read.
const KEYS_ENTRY: &str = "keys.json";
const TICK: Duration = Duration::from_secs(1);
/// No watch tells of a certificate that has expired.
const REVIEW: Duration = Duration::from_secs(300);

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
    /// The CA before that, which another replica's certificate may still need.
    mounted_before: Vec<u8>,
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
        let (mounted, mounted_before) = Default::default();
        Self { cluster, tls, secrets, configs, address, lifetime, files, mounted, mounted_before }
    }

    /// A first round, whose failure stops the start.
    pub async fn start(&mut self) -> Result<()> {
        self.reload()?;
        patiently(async || self.reconcile().await).await
    }

    pub async fn run(mut self) {
        let mut changes = pin!(self.changes());
        let (mut ticks, mut last_problem) = (tokio::time::interval(TICK), None);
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
            let due = self.tls.keys().is_none_or(|keys| keys.due() <= Timestamp::now());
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
        futures::stream::select(secret, changes_of(self.configs.clone(), MANAGER).map(drop))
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
        let [_, _, before] = std::mem::replace(&mut self.mounted, contents);
        if before != self.mounted[2] {
            self.mounted_before = before;
        }
        Ok(true)
    }

    async fn reconcile(&self) -> Result<()> {
        let about_config = || format!("cannot keep the MutatingWebhookConfiguration {MANAGER}");
        let live = call(self.configs.get_opt(MANAGER)).await.with_context(about_config)?;
        let hooks = || live.iter().flat_map(|config| config.webhooks.iter().flatten());
        let bundles: Vec<_> =
            hooks().map(|hook| hook.client_config.ca_bundle.clone().unwrap_or_default()).collect();
        let lacking =
            format!("the MutatingWebhookConfiguration {MANAGER} lacks one of its two webhooks");
        self.cluster
            .leadership
            .report("webhooks", (bundles.len() == 1).then_some((Reason::OwnObjectBroken, lacking)));
        let trusts = |authority: &str| {
            self.files.is_some()
                || bundles
                    .iter()
                    .all(|bundle| String::from_utf8_lossy(&bundle.0).contains(authority))
        };
        let keys = self
            .keep_secret(trusts)
            .await
            .with_context(|| format!("cannot keep the Secret {SECRET}"))?;

        let bundle = match &self.files {
            None => Some(keys.bundle().into_bytes()),
            Some(Files { authority: None, .. }) => None,
            Some(_) => Some(self.mounted_bundle(bundles.first())),
        };
        let unwatched = &self.cluster.scope.work_namespace;
        let config =
            desired(live.as_ref(), &self.address, unwatched, &keys.token, bundle.as_deref());
        self.tls.set_own(keys)?;
        let trusted =
            bundle.as_deref().or(bundles.first().map(|live| &*live.0)).unwrap_or_default();
        let flaw = self.tls.flaw(&self.address.host(), trusted).err();
        let flaw = flaw
            .map(|flaw| format!("the apiserver cannot trust the webhook's certificate: {flaw}"));
        self.cluster
            .leadership
            .report("certificate", flaw.map(|text| (Reason::BadCertificate, text)));
        // Each replica outside the cluster has a URL of its own, and the leader's is registered.
        if matches!(self.address, Address::Url(_)) && self.cluster.leadership.term().is_none() {
            return Ok(());
        }
        write(&self.configs, live.as_ref(), &config.with_context(about_config)?)
            .await
            .with_context(about_config)
    }

    /// Replicas see a new CA file at different times. A bundle that has ours is left alone.
    fn mounted_bundle(&self, live: Option<&ByteString>) -> Vec<u8> {
        let ours = &self.mounted[2];
        let has_ours =
            |live: &&ByteString| live.0.windows(ours.len().max(1)).any(|part| part == ours);
        let both = || [ours, &self.mounted_before[..]].join(&b'\n');
        live.filter(has_ours).map_or_else(both, |live| live.0.clone())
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
