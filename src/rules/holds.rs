//! How a bid's ports are spread over holds, and what those are called.
//!
//! A port leaves a hold only when the hold is deleted, and what stays behind must be held again.
//! So holds are small, and once the manifest is known no two services share a new one.

use ipnet::IpNet;

use super::{assign::Slot, facts::BidState};

/// A hold of this many takes 1 s to create or delete with etcd 50 ms away. Larger ones would leave
/// more ports behind in a hand-over, and smaller ones would take more cluster IPs.
pub const MOST_PORTS: usize = 8;

/// How many holds there may be: a quarter of the cluster's IPs, of the first range's family.
pub fn most(cidrs: &[IpNet]) -> usize {
    let bits = cidrs.first().map(IpNet::max_prefix_len);
    let family = cidrs.iter().copied().filter(|cidr| Some(cidr.max_prefix_len()) == bits).collect();
    // No Service gets a range's first or last address.
    let size = |cidr: IpNet| {
        (1_usize << (cidr.max_prefix_len() - cidr.prefix_len()).min(24)).saturating_sub(2)
    };
    IpNet::aggregate(&family).into_iter().map(size).sum::<usize>() / 4
}

/// A hold to create.
#[derive(Clone, Debug, PartialEq)]
pub struct New {
    /// See [`crate::akash::id::LeaseName::hold_name`].
    pub number: u16,
    pub ports: Vec<u16>,
}

/// The first of the holds that `unheld` needs. The last gets number 0 if it can: its ports are the
/// last to be handed over, so the hold of that name is there for as long as any is.
pub fn next(state: &BidState, unheld: &[Slot]) -> Option<New> {
    fn service(slot: &Slot) -> Option<&str> {
        slot.target.as_ref().map(|target| &*target.service)
    }
    let first = service(unheld.first()?);
    let alike = unheld.iter().filter(|slot| service(slot) == first);
    let ports: Vec<_> = alike.take(MOST_PORTS).map(|slot| slot.port).collect();
    Some(New { number: unused_number(state, u16::from(ports.len() < unheld.len())), ports })
}

pub fn unused_number(state: &BidState, least: u16) -> u16 {
    let is_unused = |number: &u16| state.holds.iter().all(|hold| hold.number() != Some(*number));
    (least..u16::MAX).find(is_unused).unwrap_or(u16::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{akash::layout::tests::target, rules::fixtures::add_hold};

    #[test]
    fn holds_get_a_quarter_of_the_ips_of_their_family_counted_once() {
        for (cidrs, expected) in [
            ("10.0.0.0/26", 15),
            ("10.0.0.0/26 fd00::/64", 15),
            ("10.0.0.0/26 10.0.0.0/24 10.9.0.0/26", 79),
            ("fd00::/64 10.0.0.0/26", 4_194_303),
            ("10.0.0.1/32", 0),
        ] {
            assert_eq!(
                most(&Vec::from_iter(cidrs.split(' ').map(|cidr| cidr.parse().unwrap()))),
                expected
            );
        }
    }

    #[test]
    fn holds_are_small_and_by_service_and_the_last_has_the_plain_name() {
        // The sizes of the services, the spares, and each hold's number and size.
        type Case = (&'static [usize], usize, &'static [(u16, usize)]);
        let cases: [Case; 4] = [
            (&[], 8, &[(0, 8)]),
            (&[], 17, &[(1, 8), (2, 8), (0, 1)]),
            (&[2, 9], 1, &[(1, 2), (2, 8), (3, 1), (0, 1)]),
            (&[], 0, &[]),
        ];
        for (services, spares, expected) in cases {
            let targets = services.iter().enumerate();
            let targets =
                targets.flat_map(|(n, size)| vec![Some(target(&n.to_string(), 1, 1)); *size]);
            let targets = targets.chain(vec![None; spares]).zip(1..);
            let mut unheld: Vec<_> = targets.map(|(target, port)| Slot { port, target }).collect();
            let (mut state, mut made) = (BidState::default(), Vec::new());
            while let Some(new) = next(&state, &unheld) {
                unheld.retain(|slot| !new.ports.contains(&slot.port));
                made.push((new.number, new.ports.len()));
                add_hold(&mut state, &[], &new);
            }
            assert_eq!(made, expected);
        }
    }
}
