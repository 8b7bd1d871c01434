//! Warns of uses of the operator's variables that will not give what their author expects.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::{
    akash::{
        layout::Expose,
        passthrough::VARIABLE,
        variables::{
            HOST, IP, LISTEN_PREFIX, PORT_PREFIX, PUBLIC_HOSTNAME, is_ip, is_ours, listen,
            references,
        },
    },
    sdl::{
        plan::Group,
        remark::Remark,
        service::{Service, Text},
    },
};

/// The provider appends these to the tenant's `env`.
const PROVIDERS: [&str; 6] = [
    PUBLIC_HOSTNAME,
    "AKASH_OWNER",
    "AKASH_PROVIDER",
    "AKASH_DEPLOYMENT_SEQUENCE",
    "AKASH_GROUP_SEQUENCE",
    "AKASH_ORDER_SEQUENCE",
];
const SHELLS: [&str; 6] = ["sh", "bash", "ash", "dash", "zsh", "ksh"];
/// The most names that are checked in one service, because finding the nearest name is slow.
const MOST_NAMES: usize = 64;

struct Judge<'a> {
    name: &'a str,
    service: &'a Service,
    services: &'a BTreeMap<String, Service>,
    group: &'a Group,
    /// The variables that the operator will give the service, each with the index of its entry.
    given: Vec<(String, Option<usize>)>,
    own: HashSet<&'a str>,
}

pub fn warnings(name: &str, services: &BTreeMap<String, Service>, group: &Group) -> Vec<Remark> {
    let service = &services[name];
    let env = service.env.iter().map(|text| (text, true));
    let texts = env.chain(service.command_line.iter().map(|text| (text, false)));
    let given = group.given(name);
    let judge = Judge {
        name,
        service,
        services,
        group,
        given,
        own: service.env.iter().map(Text::name).collect(),
    };

    let mut warnings = Vec::new();
    let mut previous = "";
    for (text, in_env) in texts {
        let is_expanded = !in_env && judge.goes_to_a_shell(text);
        for (used, by_kubelet) in
            uses(text).into_iter().filter(|(used, _)| !judge.own.contains(used))
        {
            if warnings.len() >= MOST_NAMES {
                return warnings;
            }
            let message = match by_kubelet || is_expanded {
                true => judge.unknown(used, in_env, by_kubelet).or_else(|| {
                    judge.surprise(
                        used,
                        ["$(@)", "${@}", "$@"].iter().find_map(|form| {
                            setting(previous, &text.filled, &form.replace('@', used))
                        }),
                    )
                }),
                false => unexpanded(used),
            };
            warnings.extend(message.map(|message| text.remark(message)));
        }
        previous = &text.filled;
    }
    for port in service.wish.iter().flat_map(|(wish, _)| wish.possible()) {
        let message = format!(
            "with passthrough, traffic does not come to port {port}. If this sets where the server listens, write $({})",
            listen(port)
        );
        warnings.extend(judge.listening_on(port).map(|text| text.remark(message)));
    }
    warnings.extend(judge.unused_passthrough());
    warnings
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// The variables that a text uses, and whether each is written as `$(NAME)`. In any other form,
/// only Akash's variables count.
fn uses(text: &Text) -> Vec<(&str, bool)> {
    let proper = references(&text.filled).into_iter().map(|name| (name, true));
    let is_name =
        |(name, _): &(&str, bool)| name.len() < 120 && name.chars().all(|c| is_word(c) || c == '-');
    let starts =
        Vec::from_iter(text.written.to_ascii_uppercase().match_indices("AKASH_").map(|(at, _)| at));
    let other = starts.into_iter().filter_map(|at| {
        let (before, rest) = text.written.split_at(at);
        let (name, after) = rest.split_at(rest.find(|c| !is_word(c)).unwrap_or(rest.len()));
        let is_proper = before.ends_with("$(") && after.starts_with(')');
        let is_marked = before.ends_with(['$', '%'])
            || ["${", "$(", "$ (", "{{"].iter().any(|open| before.trim_end().ends_with(open));
        // If a template value has replaced the name, it was the tenant's own template.
        let was_filled = !text.filled.contains(name) && !after.starts_with(":-");
        (is_marked && !is_proper && !was_filled).then_some((name, false))
    });
    proper.chain(other).filter(is_name).collect()
}

fn unexpanded(used: &str) -> Option<String> {
    let upper = used.to_uppercase();
    let right = if upper == PUBLIC_HOSTNAME { HOST } else { &upper };
    (is_ours(right) || right.starts_with("AKASH_EXTERNAL")).then(|| {
        format!("{used} stays as text here, unless a shell reads it later. Kubernetes expands only this form: $({right})")
    })
}

/// The variable or flag that `text` sets to `value`, alone or with a wildcard address, as in
/// `NAME=…` or `--flag …`. The flag may be the `previous` item.
fn setting<'a>(previous: &'a str, text: &'a str, value: &str) -> Option<&'a str> {
    let commands = text.split([';', '&', '|', '\n']).filter(|command| !only_mentions(command));
    commands.rev().find_map(|command| setting_in_command(previous, command.trim(), value))
}

/// Whether a shell's command prints its words, or dials a port, and so listens on none.
fn only_mentions(command: &str) -> bool {
    let is_saved = command.contains('>') && !command.ends_with('>');
    command.split([' ', '=', '"', '\'']).any(|word| match word {
        "echo" | "printf" | "logger" => !is_saved,
        word => ["ssh", "scp", "sftp", "curl"].contains(&word),
    })
}

fn setting_in_command<'a>(previous: &'a str, text: &'a str, value: &str) -> Option<&'a str> {
    let (before, after) = text.rsplit_once(value)?;
    let before = ["0.0.0.0:", "[::]:", ":"]
        .iter()
        .find_map(|any| before.strip_suffix(any))
        .unwrap_or(before);
    let before = if before.is_empty() { previous } else { before.strip_suffix(['=', ' '])? };
    before.rsplit(' ').next().filter(|_| after.is_empty() || after.starts_with(' '))
}

/// Whether a variable or a flag of this name probably says which port to listen on.
fn is_listen_setting(name: &str) -> bool {
    const OUTSIDE: [&str; 12] = [
        "EXTERN", "PUBLI", "ADVERT", "ANNOUNCE", "REMOTE", "PEER", "FORWARD", "MAPPED", "PROXY",
        "OUTSIDE", "CONNECT", "DISPLAY",
    ];
    const NOT_LISTENING: [&str; 11] = [
        "AKASH",
        "EXT",
        "EXTPORT",
        "NAT",
        "WAN",
        "ENR",
        "REPORT",
        "SUPPORT",
        "EXPORT",
        "IMPORT",
        "TRANSPORT",
    ];
    let name = name.to_ascii_uppercase();
    let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).collect();
    let is_port = name == "-P"
        || name.ends_with("PORT")
        || words.contains(&"LISTEN")
        || words.contains(&"BIND");
    let is_other = |word: &&str| {
        NOT_LISTENING.contains(word) || OUTSIDE.iter().any(|outside| word.starts_with(outside))
    };
    is_port && !words.iter().any(is_other)
}

impl Judge<'_> {
    /// The item of `env` or the command line that makes the server listen on `port`.
    fn listening_on(&self, port: u16) -> Option<&Text> {
        let texts = || self.service.env.iter().chain(&self.service.command_line);
        let previous = std::iter::once("").chain(texts().map(|text| &*text.filled));
        let sets = |(text, previous): &(&Text, &str)| {
            setting(previous, &text.filled, &port.to_string()).is_some_and(is_listen_setting)
        };
        texts().zip(previous).find(sets).map(|(text, _)| text)
    }

    /// Warns of a passthrough port whose variables the service never uses. For a range, using the
    /// variable of any one port is enough.
    fn unused_passthrough(&self) -> Option<Remark> {
        let (wish, line) = self.service.wish.as_ref()?;
        let texts = self.service.env.iter().chain(&self.service.command_line);
        let used = texts.flat_map(uses).map(|(name, _)| name).chain(self.own.iter().copied());
        let port_in = |name: &str| {
            let rest = name.strip_prefix(LISTEN_PREFIX).or(name.strip_prefix(PORT_PREFIX))?;
            rest.split('_').find_map(|word| word.parse::<u16>().ok())
        };
        let told = BTreeSet::from_iter(used.filter_map(port_in));
        let is_told = |port: u16| {
            let mut ranges = wish.ranges.iter().filter(|range| range.contains(&port));
            told.contains(&port) || ranges.any(|range| told.range(range.clone()).next().is_some())
        };
        // A server that is set to listen on the container port has a warning of its own.
        let port =
            wish.possible().find(|port| !is_told(*port) && self.listening_on(*port).is_none())?;
        let variable = listen(port);
        let message = format!(
            "port {port} has passthrough, and nothing refers to $({variable}), so no client gets through. If the program reads that variable itself, say so with {variable}={port} in `env`"
        );
        Some(Remark::new(Some(*line), message))
    }

    /// Whether a shell will expand `text`. Without `command`, the image's entrypoint may be a
    /// shell, which is likely if the text looks like a script.
    fn goes_to_a_shell(&self, text: &Text) -> bool {
        let is_shell = |word: &str| SHELLS.contains(&word.rsplit('/').next().unwrap_or_default());
        let words = || {
            self.service.command_line.iter().take(8).flat_map(|text| text.filled.split(' ').take(3))
        };
        let takes_a_script =
            |word: &str| word.starts_with('-') && !word.starts_with("--") && word.contains('c');
        (words().any(is_shell) && words().any(takes_a_script))
            || (!self.service.has_command && text.filled.contains(char::is_whitespace))
    }

    fn unknown(&self, used: &str, in_env: bool, by_kubelet: bool) -> Option<String> {
        if PROVIDERS.contains(&used) {
            let advice = if used == PUBLIC_HOSTNAME {
                format!("use $({HOST})")
            } else {
                "use it in `args` or `command`".into()
            };
            return in_env.then(|| format!("$({used}) stays as text in `env`, as the provider sets it after yours: {advice}"));
        }
        let upper = used.to_uppercase().replace('-', "_");
        let is_near = |prefix: &str| {
            strsim::osa_distance(upper.get(..prefix.len()).unwrap_or(&upper), prefix) <= 2
        };
        // A shell may have other variables of Akash's, from the image or from its own script.
        let looks_ours = [PORT_PREFIX, LISTEN_PREFIX, HOST, IP].into_iter().any(is_near)
            || (by_kubelet
                && ["AKASH_", "EXTERNAL_PORT_", "EXTERNAL_HOST"]
                    .iter()
                    .any(|start| upper.starts_with(start)));
        if !looks_ours || self.given.iter().any(|(given, _)| given == used) {
            return None;
        }
        let why = match self.nearest(&upper) {
            _ if used.starts_with(LISTEN_PREFIX) && self.service.wish.is_none() => {
                format!("only a service that sets {VARIABLE} gets it")
            }
            _ if used == IP => "it leases no IP, as none of its exposes has `ip` under `to`".into(),
            _ if is_ip(used) && self.group.with_leased_ips.is_empty() => {
                "no service of its group leases an IP".into()
            }
            _ if is_ip(used) => format!(
                "only `{}` can be asked for, as no other service leases an IP",
                self.group.with_leased_ips.join("`, `")
            ),
            Some(nearest) => format!("the nearest that will is $({nearest})"),
            None => "each is named after the container port of a global expose, and TCP as port 80 has none".into(),
        };
        Some(format!("$({used}) will not exist in `{}`: {why}", self.name))
    }

    /// The most similar variable for the same port. Variables are named after container ports, so a
    /// name with an `as` number is taken to mean that expose's container port.
    fn nearest(&self, used: &str) -> Option<&str> {
        let has = |name: &str, word: &str| format!("{name}_").contains(&format!("_{word}_"));
        let in_capitals = |service: &String| service.to_ascii_uppercase().replace('-', "_");
        let named = self.services.keys().find(|service| has(used, &in_capitals(service)));
        let service = named.map_or(self.name, |service| service);
        let targets = self.group.entries.iter().map(|entry| &entry.target);
        let targets = Vec::from_iter(targets.filter(|target| target.service == service));

        let number = used.rsplit(|c: char| !c.is_ascii_digit()).find(|word| !word.is_empty());
        let is_number = |port: u16| number == Some(&port.to_string());
        let meant = match targets[..] {
            [_] if number.is_none() => targets.first(),
            _ => (targets.iter().find(|target| is_number(target.container_port)))
                .or_else(|| targets.iter().find(|target| is_number(target.service_port))),
        };
        let is_alike = |given: &&str| {
            if !used.contains("PORT") && number.is_none() {
                return *given == HOST;
            }
            let Some(meant) = meant else { return false };
            let prefixes = [PORT_PREFIX, LISTEN_PREFIX].map(String::from);
            let of_service = format!("{PORT_PREFIX}{}_", in_capitals(&meant.service));
            let mut prefixes =
                prefixes.iter().filter(|_| service == self.name).chain([&of_service]);
            let is_its = prefixes.any(|prefix| {
                format!("{given}_").starts_with(&format!("{prefix}{}_", meant.container_port))
            });
            is_its
                && ["TCP", "UDP"]
                    .iter()
                    .all(|protocol| !has(used, protocol) || has(given, protocol))
        };
        let alike = self.given.iter().map(|(given, _)| &**given).filter(is_alike);
        alike.min_by_key(|given| strsim::osa_distance(given, used))
    }

    /// For a variable that will exist, and is the whole value of `setting`.
    fn surprise(&self, used: &str, setting: Option<&str>) -> Option<String> {
        let index = self.given.iter().find(|(given, _)| given == used)?.1;
        let exposes =
            |service: &str| self.services[service].exposes.iter().map(|listed| listed.expose);
        let leased = |service: &str| {
            format!(
                "these variables give the provider's shared host and a port on it, not the leased IP of `{service}`. For that, use $({IP}) and the port's `as`"
            )
        };
        let Some(index) = index else {
            let mut random = exposes(self.name).filter(Expose::is_random_port);
            let has_only_leased = exposes(self.name).any(|expose| expose.on_leased_ip)
                && random.all(|expose| expose.on_leased_ip);
            return (used == HOST && has_only_leased).then(|| leased(self.name));
        };
        let target = &self.group.entries.get(index)?.target;
        let port = target.container_port;
        let is_passed = self
            .service
            .wish
            .as_ref()
            .is_some_and(|(wish, _)| wish.possible().any(|passed| passed == port));
        if exposes(&target.service)
            .any(|expose| expose.container_port == port && expose.on_leased_ip)
        {
            Some(leased(&target.service))
        } else if target.service != self.name {
            None
        } else if !is_passed
            && setting.is_some_and(is_listen_setting)
            && self.listening_on(port).is_none()
            && used.strip_prefix(PORT_PREFIX)?.starts_with(|c: char| c.is_ascii_digit())
        {
            Some(format!(
                "a server that listens on $({used}) cannot be reached, as traffic comes to port {port}. \
                 If this sets where it listens, add {VARIABLE}={port} to `env`, and use $({})",
                listen(port)
            ))
        } else {
            let replicas = self.service.replicas;
            (replicas > 1).then(|| format!("all {replicas} replicas of `{}` are told one address, and its traffic is balanced between them. For an address each, make a service of each", self.name))
        }
    }
}
