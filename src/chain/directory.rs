//! Questions about who is who: a provider's attributes, and an account's key.

use prost::Message;

use super::{
    Error, Node, Provider,
    proto::{
        ACCOUNT, Account, AccountReply, AddressRequest, FirstField, PROVIDER, PROVIDERS,
        PageRequest, ProviderRecord, ProviderReply, ProvidersReply, ProvidersRequest,
    },
    rpc::{MAX_LARGE_REPLY, MAX_REPLY},
};
use crate::akash::id::looks_like_address;

/// A page is read in key order, and so costs the node little.
const PAGE: u64 = 500;
const MAX_PAGES: usize = 200;

impl From<ProviderRecord> for Provider {
    fn from(ProviderRecord { owner, host_uri, attributes }: ProviderRecord) -> Self {
        let attributes = attributes.into_iter().map(|pair| (pair.key, pair.value)).collect();
        Self { address: owner, url: host_uri, attributes }
    }
}

impl Node {
    pub async fn provider(&self, address: &str) -> Result<Option<Provider>, Error> {
        let request = AddressRequest { address: address.to_owned() };
        let (reply, _) =
            self.query::<ProviderReply>(PROVIDER.into(), &request, 0, MAX_REPLY).await?;
        Ok(reply.and_then(|reply| reply.provider).map(Provider::from))
    }

    /// All that are `wanted`.
    pub async fn providers(
        &self,
        wanted: impl Fn(&Provider) -> bool,
    ) -> Result<Vec<Provider>, Error> {
        let mut found = Vec::new();
        let mut key = Vec::new();
        for _ in 0..MAX_PAGES {
            let request =
                ProvidersRequest { page: Some(PageRequest { key: key.clone(), limit: PAGE }) };
            let (reply, _) = self
                .query::<ProvidersReply>(PROVIDERS.into(), &request, 0, MAX_LARGE_REPLY)
                .await?;
            let ProvidersReply { providers, page } = reply.ok_or(Error::Garbage("Providers"))?;
            let all = providers.into_iter().map(Provider::from);
            found.extend(all.filter(|one| looks_like_address(&one.address) && wanted(one)));
            match page.unwrap_or_default().next_key {
                next if next.is_empty() => return Ok(found),
                next if next == key => break,
                next => key = next,
            }
        }
        Err(Error::Garbage("Providers"))
    }

    /// `None` for an account that does not exist, has never signed, or has another kind of key.
    pub async fn public_key(&self, address: &str) -> Result<Option<Vec<u8>>, Error> {
        let request = AddressRequest { address: address.to_owned() };
        let (reply, _) = self.query::<AccountReply>(ACCOUNT.into(), &request, 0, MAX_REPLY).await?;
        Ok(reply.and_then(|reply| key_of(reply, address)))
    }
}

pub(super) fn key_of(reply: AccountReply, address: &str) -> Option<Vec<u8>> {
    let any = reply.account?;
    // A vesting account has its base account in its first field, two levels down.
    let depth = if any.type_url.starts_with("/cosmos.vesting.") { 2 } else { 0 };
    let bytes =
        (0..depth).try_fold(any.value, |bytes, _| Some(FirstField::decode(&*bytes).ok()?.bytes))?;
    let key = Account::decode(&*bytes).ok().filter(|account| account.address == address)?.key?;
    (key.type_url == "/cosmos.crypto.secp256k1.PubKey")
        .then(|| Some(FirstField::decode(&*key.value).ok()?.bytes))?
}
