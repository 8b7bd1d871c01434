//! Warns of a service that dials another on a port which is open only to the world. The provider
//! puts such a port into `<service>-np`, and the name `<service>` does not lead there.

use std::collections::BTreeMap;

use super::{remark::Remark, service::Service};

/// Each `host:port` in the text.
fn addresses(text: &str) -> impl Iterator<Item = (&str, u16)> {
    let is_part = |c: char| c.is_ascii_alphanumeric() || "-._:@".contains(c);
    text.split(move |c| !is_part(c)).filter_map(|word| {
        let (rest, port) = word.rsplit_once(':')?;
        Some((rest.rsplit(['@', ':']).next()?, port.parse().ok()?))
    })
}

pub fn warnings(service: &Service, services: &BTreeMap<String, Service>) -> Vec<Remark> {
    let values = BTreeMap::from_iter(service.env.iter().map(|text| (text.name(), text.value())));
    let mut warnings = Vec::new();
    for text in service.env.iter().chain(&service.command_line) {
        // As in DB_HOST=db with DB_PORT=5432.
        let port = text
            .name()
            .strip_suffix("HOST")
            .and_then(|start| values.get(&*format!("{start}PORT"))?.parse().ok());
        let mut dialled = addresses(&text.filled).chain(port.map(|port| (text.value(), port)));
        let is_shut = |(host, port): &(&str, u16)| {
            let exposes = || {
                services.get(*host).into_iter().flat_map(|one| &one.exposes).map(|one| one.expose)
            };
            exposes().any(|one| {
                one.is_random_port() && [one.external_port, one.container_port].contains(port)
            }) && !exposes().any(|one| !one.is_random_port() && one.external_port == *port)
        };
        warnings.extend(dialled.find(is_shut).map(|(host, port)| {
            text.remark(format!(
                "`{host}:{port}` will not answer, as that port is open only to the world. Also expose it as {port} with `- service: <the one that dials>` under `to`"
            ))
        }));
    }
    warnings
}
