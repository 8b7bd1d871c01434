//! Warns of a service that dials another on a port which is open only to the world. The provider
//! puts such a port into `<service>-np`, and the name `<service>` does not lead there.

use std::collections::{BTreeMap, HashSet};

use crate::sdl::{
    remark::Remark,
    service::{Listed, Service},
};

/// Each `host:port` in the text.
fn addresses(text: &str) -> impl Iterator<Item = (&str, u16)> {
    let is_part = |c: char| c.is_ascii_alphanumeric() || "-._:@".contains(c);
    text.split(move |c| !is_part(c)).filter_map(|word| {
        let (rest, port) = word.rsplit_once(':')?;
        Some((rest.rsplit(['@', ':']).next()?, port.parse().ok()?))
    })
}

/// The ports that are exposed only globally, each with the name of its service.
fn shut(services: &BTreeMap<String, Service>) -> HashSet<(&str, u16)> {
    let mut outer = HashSet::new();
    let mut inner = HashSet::new();
    for (name, service) in services {
        for Listed { expose, .. } in &service.exposes {
            if expose.is_random_port() {
                outer.extend([(&**name, expose.external_port), (&**name, expose.container_port)]);
            } else {
                inner.insert((&**name, expose.external_port));
            }
        }
    }
    &outer - &inner
}

pub fn warnings(services: &BTreeMap<String, Service>) -> Vec<Remark> {
    let shut = shut(services);
    let mut warnings = Vec::new();
    for service in services.values() {
        // As in DB_HOST=db with DB_PORT=5432.
        let ports = service.env.iter().filter_map(|text| {
            Some((text.name().strip_suffix("PORT")?, text.value().parse::<u16>().ok()?))
        });
        let ports = BTreeMap::from_iter(ports);
        for text in service.env.iter().chain(&service.command_line) {
            let port = text.name().strip_suffix("HOST").and_then(|start| ports.get(start));
            let mut dialled = addresses(&text.filled).chain(port.map(|port| (text.value(), *port)));
            warnings.extend(dialled.find(|address| shut.contains(address)).map(|(host, port)| {
                text.remark(format!(
                    "`{host}:{port}` will not answer, as that port is open only to the world. Also expose it as {port} with `- service: <the one that dials>` under `to`"
                ))
            }));
        }
    }
    warnings
}
