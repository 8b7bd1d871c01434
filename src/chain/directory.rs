//! Questions about who is who: a provider's attributes, and an account's key.

use prost::Message;

use super::{
    Error, Node, Provider,
    proto::{ACCOUNT, Account, AccountReply, AddressRequest, FirstField, PROVIDER, ProviderReply},
    rpc::MAX_REPLY,
};

impl Node {
    pub async fn provider(&self, address: &str) -> Result<Option<Provider>, Error> {
        let request = AddressRequest { address: address.to_owned() };
        let (reply, _) =
            self.query::<ProviderReply>(PROVIDER.into(), &request, 0, MAX_REPLY).await?;
        Ok(reply.and_then(|reply| reply.provider).map(|provider| Provider {
            url: provider.host_uri,
            attributes: provider
                .attributes
                .into_iter()
                .map(|pair| (pair.key, pair.value))
                .collect(),
        }))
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
