//! The CA bundle of a webhook configuration, which all replicas write.
//!
//! During a rollout with another certificate, old and new replicas need different CAs. So a replica
//! only adds its own CAs, and leaves those of other replicas in place.

use pem::{EncodeConfig, LineEnding, Pem};

/// Beyond this number, the oldest of other replicas' CAs are dropped.
const MOST_OTHERS: usize = 16;

fn certificates(bundle: &[u8]) -> Vec<Pem> {
    pem::parse_many(bundle).unwrap_or_default()
}

/// The certificates that `bundle` has, and `other` lacks.
fn beyond(bundle: &[u8], other: &[u8]) -> Vec<Pem> {
    let known = certificates(other);
    certificates(bundle).into_iter().filter(|one| !known.contains(one)).collect()
}

/// The bundle `live` with all the certificates of `ours` added. If none is missing, the bytes of
/// `live` are returned unchanged.
pub fn with(live: &[u8], ours: &[u8]) -> Vec<u8> {
    if beyond(ours, live).is_empty() {
        return live.to_vec();
    }
    let mut others = beyond(live, ours);
    others.truncate(MOST_OTHERS);
    if others.is_empty() {
        return ours.to_vec();
    }
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    [ours, pem::encode_many_config(&others, config).as_bytes()].join(&b'\n')
}

pub fn has_others(live: &[u8], ours: &[u8]) -> bool {
    !beyond(live, ours).is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_replicas_with_different_authorities_come_to_rest() {
        let [old, new] =
            [1, 2].map(|byte| pem::encode(&Pem::new("CERTIFICATE", [byte])).into_bytes());
        assert_eq!(with(b"", &old), old);
        let both = with(&old, &new);
        assert_eq!(certificates(&both).len(), 2);
        assert_eq!([with(&both, &old), with(&both, &new)], [&both[..], &both[..]]);
        assert!(has_others(&both, &new) && !has_others(&new, &new));
    }
}
