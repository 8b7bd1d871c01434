//! What a lease asks for, and what each version of its manifest needs.

use fastrand::Rng;

use super::pods::Extra;
use crate::testbed::*;

pub const LARGEST: usize = 256;

pub enum Shape {
    /// Three ports for two services. Each update changes `as`. The second also adds a port, which
    /// shifts an index.
    Usual(Extra),
    /// Each update changes one `as`. The second also takes a spare, if there is one.
    Spread { used: usize, spares: usize, services: usize },
}

impl Shape {
    /// Mostly small. The first lease and every hundredth is as large as can be.
    pub fn of_any_size(n: u64, rng: &mut Rng) -> Self {
        let count = match n {
            0 => return Self::Spread { used: LARGEST, spares: 0, services: 1 },
            _ if n.is_multiple_of(100) => LARGEST,
            _ if n.is_multiple_of(25) => rng.usize(41..LARGEST),
            _ if n.is_multiple_of(5) => rng.usize(9..=40),
            _ => rng.usize(1..=4),
        };
        let spares = if rng.bool() { 0 } else { rng.usize(0..count.min(20)) };
        let used = count - spares;
        Self::Spread {
            used,
            spares,
            services: if rng.bool() { 1 } else { rng.usize(1..=used.min(4)) },
        }
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Usual(_) => 3,
            Self::Spread { used, spares, .. } => used + spares,
        }
    }

    pub fn is_large(&self) -> bool {
        self.count() > 40
    }

    /// The manifest, and the ports that its Services should have, in their order.
    pub fn version(&self, version: u16, told: &[u16]) -> (Vec<App>, Vec<u16>) {
        let (used, spares, services) = match *self {
            Self::Spread { used, spares, services } => (used, spares, services),
            Self::Usual(extra) => {
                let bew = app("bew").tcp(80, 8080 + version);
                let web = app("web").udp(53, 0);
                return match version {
                    ..2 => (extra.add_to([bew, web]), told[..2].to_vec()),
                    _ => (extra.add_to([bew, web.tcp(22, 0)]), vec![told[0], told[2], told[1]]),
                };
            }
        };
        let mut apps = spread(used, services);
        let grows = version == 2 && spares > 0;
        apps[0].exposes[0].external = 8080 + version;
        if grows {
            apps[services - 1] = apps[services - 1].clone().udp(9000, 0);
        }
        (apps, told[..used + usize::from(grows)].to_vec())
    }
}
