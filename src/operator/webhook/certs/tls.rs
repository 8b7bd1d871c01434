//! The certificates that the webhook port serves, which can change while it runs.

use std::{fmt, sync::Arc};

use anyhow::{Context, Result};
use parking_lot::RwLock;
use rustls::{
    RootCertStore, ServerConfig,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use sha2::{Digest, Sha256};
use tokio_rustls::TlsAcceptor;

use super::keys::Keys;

/// The server name (SNI) with which a follower calls the leader. This name always gets the
/// operator's own certificate, never a mounted one.
pub const PEER_NAME: &str = "leader.akash-port-operator.internal";

#[derive(Default)]
pub struct Tls {
    own: RwLock<Option<(Keys, Arc<CertifiedKey>)>>,
    mounted: RwLock<Option<Arc<CertifiedKey>>>,
}

impl Tls {
    pub fn keys(&self) -> Option<Keys> {
        self.own.read().as_ref().map(|(keys, _)| keys.clone())
    }

    pub(super) fn set_own(&self, keys: Keys) -> Result<()> {
        let pair = pair(keys.current.certificate.as_bytes(), keys.current.key.as_bytes())?;
        *self.own.write() = Some((keys, pair));
        Ok(())
    }

    /// If the certificate and the key do not match, this fails and the old pair is still served.
    pub(super) fn set_mounted(&self, certificate: &[u8], key: &[u8]) -> Result<()> {
        *self.mounted.write() = Some(pair(certificate, key)?);
        Ok(())
    }

    /// Digests are compared, so that the time taken says nothing about the token.
    pub fn is_token(&self, text: &str) -> bool {
        let own = self.own.read();
        own.as_ref().is_some_and(|(keys, _)| Sha256::digest(&keys.token) == Sha256::digest(text))
    }

    /// Why an apiserver with this CA bundle would refuse the certificate that it gets for `host`.
    pub(super) fn flaw(&self, host: &str, bundle: &[u8]) -> Result<()> {
        let served = self.served(host).context("there is no certificate")?;
        let (own, others) = served.cert.split_first().context("there is no certificate")?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(bundle).flatten());
        let provider = rustls::crypto::aws_lc_rs::default_provider().into();
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider)
            .build()
            .context("the webhook configuration has no CA bundle")?;
        verifier.verify_server_cert(own, others, &host.try_into()?, &[], UnixTime::now())?;
        Ok(())
    }

    fn served(&self, host: &str) -> Option<Arc<CertifiedKey>> {
        let mounted = self.mounted.read().clone().filter(|_| host != PEER_NAME);
        mounted.or_else(|| self.own.read().as_ref().map(|(_, pair)| pair.clone()))
    }

    pub fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let config = builder.with_no_client_auth().with_cert_resolver(self.clone());
        Ok(Arc::new(config).into())
    }
}

fn pair(certificate: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>> {
    let chain = CertificateDer::pem_slice_iter(certificate).collect::<Result<_, _>>();
    let key = PrivateKeyDer::from_pem_slice(key).context("the key is not in PEM form")?;
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let pair = CertifiedKey::from_der(
        chain.context("the certificate is not in PEM form")?,
        key,
        &provider,
    );
    Ok(Arc::new(pair.context("the certificate and the key are not a pair")?))
}

impl ResolvesServerCert for Tls {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.served(hello.server_name().unwrap_or_default())
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}
