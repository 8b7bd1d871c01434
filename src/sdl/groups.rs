//! From the tree of an SDL file or a manifest to its groups, services and exposes.

use std::collections::BTreeMap;

use super::{
    remark::Remark,
    service::{Groups, Listed, Service, Text},
    template::{Values, is_template, unmask},
    tree::{Node, Value},
    warnings::keys,
};
use crate::akash::{
    layout::{Expose, Protocol, is_dns_label},
    passthrough::{self, Wish},
};

/// Bounds the product of services, ports and placements. It is far more than any provider accepts.
const MAX_SIZE: usize = 100_000;
const TO_KEYS: [&str; 4] = ["global", "service", "ip", "http_options"];

pub struct Reader<'a> {
    pub values: &'a Values,
    pub warnings: Vec<Remark>,
}

/// Akash's SDKs have written `externalPort`, `ExternalPort` and `external_port`.
fn field<'a>(node: &'a Node, name: &str) -> Result<&'a Node, Remark> {
    node.find(|key| key.replace('_', "").eq_ignore_ascii_case(name))
}

fn is_filled(list: Result<&Node, Remark>) -> bool {
    list.and_then(|list| list.items("")).is_ok_and(|mut items| items.next().is_some())
}

impl Reader<'_> {
    pub fn groups(&mut self, root: &Node) -> Result<Groups, Remark> {
        let is_list = |node: &Node| matches!(node.value, Value::List(_));
        let groups = if is_list(root) {
            self.manifest(root.items("")?)?
        } else if !root.get("version")?.is_null() {
            self.sdl(root)?
        } else if is_list(field(root, "groups")?) {
            self.manifest(field(root, "groups")?.items("")?)?
        } else if is_list(field(root, "services")?) {
            self.manifest([root].into_iter())?
        } else {
            return Err(root.remark(
                "there is no `version` key. If you see one, look for stray text before it, or a \
                 non-breaking space after it",
            ));
        };
        // Each service gets a variable for each port of its group.
        let ports = |services: &BTreeMap<_, Service>| {
            services.values().map(|service| service.exposes.len()).sum::<usize>()
        };
        if groups.values().map(|services| services.len() * ports(services)).sum::<usize>()
            > MAX_SIZE
        {
            return Err(root.remark("the file has too many services and ports"));
        }
        if groups.is_empty() {
            return Err(
                root.remark("nothing is deployed: `deployment` must place at least one service")
            );
        }
        Ok(groups)
    }

    fn sdl(&mut self, root: &Node) -> Result<Groups, Remark> {
        let version = root.get("version")?;
        let text = self.text(version, "`version`")?;
        let mut numbers = text.trim().trim_start_matches('v').split('.');
        if numbers.next() != Some("2") || !numbers.all(|number| number.parse::<u32>().is_ok()) {
            return Err(
                version.remark(format!("SDL version {text} is not supported: write 2.0 or 2.1"))
            );
        }
        let services = root.get("services")?.entries("`services`")?;
        // A name that cannot be filled in matters only if a deployment needs it.
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for (key, service) in services {
            by_name.entry(self.text(key, "").ok()).or_default().push((key, service));
        }

        let mut groups = Groups::new();
        let mut size = 0;
        for (key, placements) in root.get("deployment")?.entries("`deployment`")? {
            let placements = placements.entries("a service's deployment")?;
            if placements.is_empty() {
                continue;
            }
            let name = self.service_name(key)?;
            let service = match by_name.get(&Some(name.clone())).map(Vec::as_slice) {
                Some([(_, service)]) => {
                    self.warnings.extend(keys::in_service(service));
                    self.service(&name, service, service.get("expose")?, Self::sdl_expose)?
                }
                Some([_, (again, _), ..]) => {
                    return Err(again.remark(format!("the service `{name}` is given twice")));
                }
                _ => {
                    return Err(key.remark(format!(
                        "`deployment` places `{name}`, which is not under `services`"
                    )));
                }
            };
            size += (1 + service.exposes.len() + service.env.len() + service.command_line.len())
                * placements.len();
            if size > MAX_SIZE {
                return Err(key.remark("the file places too many ports"));
            }
            for (placement, profile) in placements {
                let service = Service {
                    replicas: self.replicas(profile.get("count").ok()),
                    ..service.clone()
                };
                self.warnings.extend(self.undefined(root, placement));
                let group = groups.entry(self.name(placement, "a placement's name")?).or_default();
                if group.insert(name.clone(), service).is_some() {
                    return Err(placement.remark(format!("`{name}` is placed here twice")));
                }
            }
        }
        let is_placed = |name: &String| groups.values().any(|services| services.contains_key(name));
        for (name, found) in by_name.iter().filter(|(name, _)| !name.as_ref().is_none_or(is_placed))
        {
            let (key, service) = found[0];
            self.warnings.extend(keys::in_unplaced(
                name.as_deref().unwrap_or_default(),
                key,
                service,
            ));
        }
        self.warnings.extend(keys::at_the_top(root));
        Ok(groups)
    }

    fn undefined(&self, root: &Node, placement: &Node) -> Option<Remark> {
        let defined = root.get("profiles").ok()?.get("placement").ok()?.entries("").ok()?;
        let defined: Vec<_> =
            defined.iter().map(|(key, _)| self.text(key, "").ok()).collect::<Option<_>>()?;
        let name = self
            .text(placement, "")
            .ok()
            .filter(|name| !defined.is_empty() && !defined.contains(name))?;
        Some(placement.remark(format!(
            "the placement `{name}` is not under `profiles`, which has `{}`. Akash refuses the file, and the groups' numbers here may be off",
            defined[..defined.len().min(5)].join("`, `")
        )))
    }

    fn replicas(&self, count: Option<&Node>) -> u32 {
        count.and_then(|count| self.text(count, "").ok()?.parse().ok()).unwrap_or(1)
    }

    fn manifest<'a>(&mut self, groups: impl Iterator<Item = &'a Node>) -> Result<Groups, Remark> {
        let mut all = Groups::new();
        for group in groups {
            let name = field(group, "name")?;
            let services = field(group, "services")?;
            if name.is_null() || services.is_null() {
                return Err(group.remark("a manifest's group needs `name` and `services`"));
            }
            let mut by_name = BTreeMap::new();
            for service in services.items("`services`")? {
                let name = Some(field(service, "name")?).filter(|name| !name.is_null());
                let name = self.service_name(
                    name.ok_or_else(|| service.remark("a service needs a `name`"))?,
                )?;
                if by_name
                    .insert(
                        name.clone(),
                        self.service(
                            &name,
                            service,
                            field(service, "expose")?,
                            Self::manifest_expose,
                        )?,
                    )
                    .is_some()
                {
                    return Err(service.remark(format!("the service `{name}` is given twice")));
                }
            }
            if all.insert(self.name(name, "a group's name")?, by_name).is_some() {
                return Err(name.remark("this group is given twice"));
            }
        }
        Ok(all)
    }

    fn service(
        &mut self,
        name: &str,
        node: &Node,
        list: &Node,
        read: fn(&mut Self, &Node) -> Result<Vec<Listed>, Remark>,
    ) -> Result<Service, Remark> {
        node.entries("a service")?;
        let mut exposes = Vec::new();
        for (item, expose) in list.items("`expose`")?.enumerate() {
            expose.entries("an item of `expose`")?;
            exposes.extend(read(self, expose)?.into_iter().map(|listed| Listed { item, ..listed }));
        }
        exposes.sort_by(|a, b| a.order().cmp(&b.order()));
        let [env, command, args] = ["env", "command", "args"].map(|key| self.texts(node, key));
        let list = env.iter().rfind(|text| text.name() == passthrough::VARIABLE);
        let plain: Vec<_> = exposes.iter().map(|listed| listed.expose).collect();
        let wish =
            list.and_then(|text| Some((Wish::read(name, [&*text.filled], &plain)?, text.line)));
        let replicas = self.replicas(field(node, "count").ok());
        Ok(Service {
            exposes,
            env,
            has_command: !command.is_empty(),
            command_line: [command, args].concat(),
            wish,
            replicas,
        })
    }

    fn sdl_expose(&mut self, node: &Node) -> Result<Vec<Listed>, Remark> {
        self.warnings.extend(keys::in_expose(node));
        let mut destinations = Vec::new();
        for to in node.get("to")?.items("`to`")? {
            let mut keys = to.entries("an item of `to`")?.iter().map(|(key, _)| key);
            if let Some(key) =
                keys.find(|key| !key.text().is_some_and(|key| TO_KEYS.contains(&key)))
            {
                let name = unmask(key.text().unwrap_or_default());
                return Err(key.remark(format!("`to` has the unknown key `{name}`: it takes `global`, `service` and `ip`. Check the indentation")));
            }
            let global = self.flag(to.get("global")?)?;
            let ip = to.get("ip")?;
            let has_ip = self.text(ip, "").is_ok_and(|ip| !ip.is_empty());
            if !global && has_ip {
                return Err(ip.remark("an expose with `ip` must have `global: true` beside it"));
            }
            // For an expose that is not global, the name does not affect the order of NodePorts.
            let service =
                if global { self.text(to.get("service")?, "`service`")? } else { String::new() };
            destinations.push((global, has_ip, service));
        }
        if destinations.is_empty() {
            destinations.push((false, false, String::new()));
        }
        let fields = [node.get("port")?, node.get("as")?, node.get("proto")?];
        let lacks_value =
            |field: &&Node| field.text().is_some_and(|text| self.values.fill(text).is_err());
        if fields.iter().any(lacks_value) && destinations.iter().all(|(global, ..)| !global) {
            return Ok(Vec::new());
        }
        let expose = self.expose(node, fields)?;
        let has_hosts = is_filled(node.get("accept"));
        let listed = |(global, on_leased_ip, to)| Listed {
            expose: Expose { global, on_leased_ip, ..expose },
            to,
            line: node.line,
            item: 0,
            has_hosts,
        };
        Ok(destinations.into_iter().map(listed).collect())
    }

    fn manifest_expose(&mut self, node: &Node) -> Result<Vec<Listed>, Remark> {
        let expose = self.expose(
            node,
            [field(node, "port")?, field(node, "externalPort")?, field(node, "proto")?],
        )?;
        let on_leased_ip =
            field(node, "ip").is_ok_and(|ip| ip.text().is_some_and(|ip| !ip.is_empty()));
        let expose = Expose { global: self.flag(field(node, "global")?)?, on_leased_ip, ..expose };
        Ok(vec![Listed {
            expose,
            to: self.text(field(node, "service")?, "`service`")?,
            line: node.line,
            item: 0,
            has_hosts: is_filled(field(node, "hosts")),
        }])
    }

    fn expose(
        &mut self,
        node: &Node,
        [port, external, proto]: [&Node; 3],
    ) -> Result<Expose, Remark> {
        let container_port = match self.port(port, "`port`")? {
            Some(0) => return Err(port.remark("`port` is 0, and must be from 1 to 65535")),
            None => return Err(node.remark("an item of `expose` needs a `port`")),
            Some(port) => port,
        };
        let external_port =
            self.port(external, "`as`")?.filter(|port| *port != 0).unwrap_or(container_port);
        let text = self.text(proto, "`proto`")?;
        let protocol = Protocol::parse(&text).ok_or_else(|| {
            let is_web = ["http", "https"].contains(&&*text.to_ascii_lowercase());
            let hint = if is_web { ". Old documentation allowed it: write `proto: tcp`, and `as: 80` for HTTP by hostname" } else { "" };
            proto.remark(format!("Akash refuses the protocol `{text}`: `proto` is tcp or udp{hint}"))
        })?;
        Ok(Expose { container_port, external_port, protocol, global: false, on_leased_ip: false })
    }

    fn port(&mut self, node: &Node, what: &str) -> Result<Option<u16>, Remark> {
        let text = self.text(node, what)?;
        if text.is_empty() {
            return Ok(None);
        }
        let bad =
            |_| node.remark(format!("{what} is `{text}`, and must be one number from 1 to 65535"));
        let port = text.trim().parse().map_err(bad)?;
        if matches!(&node.value, Value::Text(written) if !is_template(written)) {
            self.warnings.push(
                node.remark(format!("{what} is text, which Akash's own CLI refuses: write {port}")),
            );
        }
        Ok(Some(port))
    }

    fn flag(&self, node: &Node) -> Result<bool, Remark> {
        let text = self.text(node, "`global`")?;
        match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "y" | "on" => Ok(true),
            "false" | "no" | "n" | "off" | "" => Ok(false),
            _ => Err(node.remark(format!("`global` is `{text}`, and must be true or false"))),
        }
    }

    fn service_name(&mut self, node: &Node) -> Result<String, Remark> {
        let name = self.name(node, "a service's name")?;
        if !is_dns_label(&name) || !name.starts_with(|first: char| first.is_ascii_lowercase()) {
            let rule = "a lower-case letter, and then only such letters, digits and inner hyphens";
            self.warnings.push(
                node.remark(format!("Akash refuses the service name `{name}`: it must be {rule}")),
            );
        }
        Ok(name)
    }

    /// Names are sorted, so one whose bytes could not be decoded could put ports out of order.
    fn name(&self, node: &Node, what: &str) -> Result<String, Remark> {
        let name = self.text(node, what)?;
        let unreadable = name.contains(char::REPLACEMENT_CHARACTER);
        if unreadable {
            Err(node.remark(format!("{what} is not UTF-8: save the file as UTF-8")))
        } else {
            Ok(name)
        }
    }

    /// With its templates filled in. Null is the empty text.
    fn text(&self, node: &Node, what: &str) -> Result<String, Remark> {
        let masked = node.text().or(node.is_null().then_some(""));
        let masked = masked.ok_or_else(|| node.remark(format!("{what} must be a single value")))?;
        self.values.fill(masked).map_err(|name| {
            let message =
                format!("${{{name}}} has no value, and {what} needs it: add --set {name}=VALUE");
            Remark { names_a_missing_value: true, ..node.remark(message) }
        })
    }

    /// None of these keys bears on ports, so nothing in them is an error.
    fn texts(&self, service: &Node, key: &str) -> Vec<Text> {
        let items =
            field(service, key).ok().and_then(|list| list.items("").ok()).into_iter().flatten();
        let text = |item: &Node| {
            let written = unmask(item.text()?);
            Some(Text {
                filled: self.text(item, "").unwrap_or_else(|_| written.clone()),
                written,
                line: item.line,
            })
        };
        items.filter_map(text).collect()
    }
}
