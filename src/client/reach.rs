//! An HTTP client for URLs that providers chose. It reaches only public addresses.
//!
//! A name is checked when it is resolved for the connection itself, so it cannot pass the check
//! with one address and be dialled at another.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use reqwest::{
    Url,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect::Policy,
};

const MAX_REDIRECTS: usize = 3;

#[derive(Debug, thiserror::Error)]
#[error("it leads to a private address, which needs --allow-private")]
pub struct Private;

#[derive(Clone)]
pub struct Reach {
    pub anywhere: bool,
    /// A URL that the user typed, and so may be private.
    pub chosen: Option<Url>,
}

impl Reach {
    pub fn client(&self) -> reqwest::Result<reqwest::Client> {
        let reach = self.clone();
        let redirects = Policy::custom(move |attempt| match reach.check(attempt.url()) {
            Err(private) => attempt.error(private),
            Ok(()) if attempt.previous().len() > MAX_REDIRECTS => attempt.stop(),
            Ok(()) => attempt.follow(),
        });
        let builder = reqwest::Client::builder().redirect(redirects).referer(false);
        // A proxy would resolve names itself, which would bypass the check for private addresses.
        if self.anywhere {
            builder
        } else {
            builder.no_proxy().dns_resolver(Arc::new(self.clone()))
        }
        .build()
    }

    fn chosen_host(&self) -> Option<&str> {
        self.chosen.as_ref()?.host_str()
    }

    /// Checks the cases that the resolver cannot: a literal IP address, and another port on the
    /// host that the user chose.
    pub fn check(&self, url: &Url) -> Result<(), Private> {
        if self.anywhere
            || self.chosen.as_ref().is_some_and(|chosen| chosen.origin() == url.origin())
        {
            return Ok(());
        }
        let host = url.host_str().unwrap_or_default();
        let is_upgrade = url.scheme() == "https" && url.port().is_none();
        let allowed = host
            .trim_matches(['[', ']'])
            .parse()
            .map_or(Some(host) != self.chosen_host() || is_upgrade, is_public);
        allowed.then_some(()).ok_or(Private)
    }
}

impl Resolve for Reach {
    fn resolve(&self, name: Name) -> Resolving {
        let is_chosen = self.chosen_host() == Some(name.as_str());
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<_> =
                found.filter(|address| is_chosen || is_public(address.ip())).collect();
            if allowed.is_empty() {
                Err(Private.into())
            } else {
                Ok(Box::new(allowed.into_iter()) as Addrs)
            }
        })
    }
}

pub fn is_public(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            let reserved = matches!(
                ip.octets(),
                [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            !(reserved
                || ip.is_private()
                || ip.is_loopback()
                || ip.is_link_local()
                || ip.is_documentation())
        }
        IpAddr::V6(ip) => match ip.segments() {
            // NAT64 and 6to4 carry an IPv4 address.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                is_public(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
            }
            [0x2001, 0..0x200 | 0xdb8, ..] => false,
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nothing is dialled: these are only parsed.
    #[test]
    fn an_address_in_a_url_is_private_however_it_is_spelt() {
        let reach = Reach { anywhere: false, chosen: "http://localhost:8080".parse().ok() };
        let allows = |host: &str| reach.check(&format!("http://{host}/").parse().unwrap()).is_ok();
        let private = "127.0.0.1 2130706433 0x7f.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1 \
                       255.255.255.255 [::1] [::] [fe80::1] [fd00::1] [::ffff:10.0.0.1] [64:ff9b::a00:1] [2002:7f00:1::] \
                       localhost:9090";
        for host in private.split(' ') {
            assert!(!allows(host), "{host}");
        }
        for host in [
            "93.184.215.14",
            "100.128.0.1",
            "[2606:2800::1]",
            "ports.example.com",
            "localhost:8080",
        ] {
            assert!(allows(host), "{host}");
        }
    }
}
