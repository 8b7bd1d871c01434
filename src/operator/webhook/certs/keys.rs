//! The operator's own certificate and token, and when each step of a renewal is due.
//!
//! Each certificate has a CA of its own, whose key is thrown away. So that no admission fails in a
//! renewal, the next certificate's CA joins the bundle well before that certificate is served, and
//! the previous CA stays in the bundle afterwards.

use anyhow::{Result, anyhow};
use jiff::{SignedDuration, Timestamp};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use serde::{Deserialize, Serialize};

use crate::{cluster::MANAGER, model::time::later};

/// Certificates are backdated, to allow for clock skew.
const BACKDATE: SignedDuration = SignedDuration::from_hours(-1);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    pub authority: String,
    pub certificate: String,
    pub key: String,
    names: Vec<String>,
    issued: Timestamp,
    expires: Timestamp,
}

impl Certificate {
    fn issue(names: &[String], lifetime: SignedDuration, now: Timestamp) -> Result<Self> {
        let expires = later(now, lifetime);
        let params = |names: Vec<String>, subject: String| -> Result<_> {
            let date = |time: Timestamp| {
                rcgen::date_time_ymd(1970, 1, 1) + time.as_duration().unsigned_abs()
            };
            let mut params = CertificateParams::new(names)?;
            params.distinguished_name.push(DnType::CommonName, subject);
            params.not_before = date(later(now, BACKDATE));
            params.not_after = date(expires);
            Ok(params)
        };
        let mut authority = params(Vec::new(), format!("{MANAGER} CA {}", now.as_millisecond()))?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority_key = KeyPair::generate()?;
        let key = KeyPair::generate()?;
        let issuer = Issuer::from_params(&authority, &authority_key);
        Ok(Self {
            certificate: params(names.to_vec(), MANAGER.into())?.signed_by(&key, &issuer)?.pem(),
            authority: authority.self_signed(&authority_key)?.pem(),
            key: key.serialize_pem(),
            names: names.to_vec(),
            issued: now,
            expires,
        })
    }

    /// Also checks the start, because a certificate that was issued while our clock was ahead is
    /// not valid yet.
    fn is_valid(&self, now: Timestamp) -> bool {
        later(self.issued, BACKDATE) <= now && now < self.expires
    }

    /// When `eighths` eighths of its life have passed.
    fn at(&self, eighths: i32) -> Timestamp {
        later(self.issued, self.expires.duration_since(self.issued) / 8 * eighths)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    /// The secret that is the webhook's URL path.
    pub token: String,
    pub current: Certificate,
    next: Option<Certificate>,
    previous_authority: Option<String>,
}

impl Keys {
    /// The CAs that the apiserver should trust.
    pub fn bundle(&self) -> String {
        let certificates = [&self.current].into_iter().chain(&self.next);
        certificates.map(|one| &one.authority).chain(&self.previous_authority).cloned().collect()
    }

    /// Whether [`advance`] has something to do.
    pub fn is_due(&self, now: Timestamp) -> bool {
        let mut certificates = [&self.current].into_iter().chain(&self.next);
        self.next_step() <= now || certificates.any(|one| !one.is_valid(now))
    }

    fn next_step(&self) -> Timestamp {
        match &self.next {
            None => self.current.at(4),
            Some(next) => self.current.at(6).max(next.at(1)).min(self.current.expires),
        }
    }
}

/// What the keys should be now. `trusts` says whether the apiserver has been given a CA.
pub fn advance(
    keys: Option<Keys>,
    names: &[String],
    lifetime: SignedDuration,
    trusts: impl Fn(&str) -> bool,
    now: Timestamp,
) -> Result<Keys> {
    let Some(mut keys) = keys else {
        let current = Certificate::issue(names, lifetime, now)?;
        return Ok(Keys { token: random_token()?, current, next: None, previous_authority: None });
    };
    // Names are only ever added, so that two replicas cannot take turns replacing the certificate.
    let mut all_names = keys.current.names.clone();
    all_names.extend(names.iter().filter(|name| !keys.current.names.contains(name)).cloned());

    keys.next.take_if(|next| !next.is_valid(now));
    let successor = if all_names != keys.current.names || !keys.current.is_valid(now) {
        keys.next = None;
        Some(Certificate::issue(&all_names, lifetime, now)?)
    } else if now < keys.next_step() {
        None
    } else if keys.next.is_none() {
        keys.next = Some(Certificate::issue(&all_names, lifetime, now)?);
        None
    } else {
        keys.next.take_if(|next| trusts(&next.authority))
    };
    if let Some(successor) = successor {
        keys.previous_authority = Some(std::mem::replace(&mut keys.current, successor).authority);
    }
    Ok(keys)
}

pub fn random_token() -> Result<String> {
    let mut bytes = [0; 24];
    let random = rustls::crypto::aws_lc_rs::default_provider().secure_random;
    random.fill(&mut bytes).map_err(|_| anyhow!("the system has no random numbers"))?;
    Ok(data_encoding::HEXLOWER.encode(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::scenes::at;

    #[test]
    fn a_certificate_is_served_only_once_its_authority_is_trusted() {
        let step = |keys: Option<&Keys>, name: &str, trusted: bool, now| {
            advance(
                keys.cloned(),
                &[name.into()],
                SignedDuration::from_secs(80),
                |_| trusted,
                at(now),
            )
            .unwrap()
        };
        let first = step(None, "a", false, 0);
        assert!(step(Some(&first), "a", true, 39) == first);

        let announced = step(Some(&first), "a", true, 40);
        assert!(announced.current == first.current && announced.bundle().contains(&first.bundle()));
        assert!(step(Some(&announced), "a", true, 59) == announced);
        assert!(step(Some(&announced), "a", false, 60) == announced);

        let renewed = step(Some(&announced), "a", true, 60);
        assert!(Some(&renewed.current) == announced.next.as_ref() && renewed.token == first.token);
        assert!(renewed.bundle().contains(&first.current.authority));

        assert_eq!(step(Some(&first), "a", false, 80).current.expires, at(160));
        assert_eq!(step(Some(&first), "b", false, 1).current.names, ["a", "b"]);

        let from_the_future = step(None, "a", true, 7200);
        assert!(from_the_future.is_due(at(0)) && !from_the_future.is_due(at(3600)));
        assert_eq!(step(Some(&from_the_future), "a", true, 0).current.issued, at(0));
    }
}
