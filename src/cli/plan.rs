//! `akash-ports plan`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use serde_json::{Value, json};

use super::{
    Output,
    input::Templates,
    text::{printable, table},
};
use crate::{
    akash::{
        layout::{Entry, Target},
        variables::{HOST, listen},
    },
    contract::resource::MAX_COUNT,
    sdl::plan::Group,
};

#[derive(clap::Args)]
pub struct Args {
    /// An SDL file or a manifest's JSON; - for standard input
    file: PathBuf,
    #[command(flatten)]
    templates: Templates,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let groups = args.templates.plan(&args.file)?.groups;
    let json = json!({"groups": groups.iter().map(group_json).collect::<Vec<_>>()});
    args.output.print(&json, || groups.iter().map(group_text).collect::<Vec<_>>().join("\n"))
}

pub fn entry_json(Entry { target, pair }: &Entry) -> Value {
    let mut entry = json!({"service": target.service, "containerPort": target.container_port, "protocol": target.protocol});
    if let Some(pair) = pair {
        entry["secondProtocol"] =
            json!({"containerPort": pair.container_port, "protocol": pair.protocol});
    }
    entry
}

/// As in `4001/TCP+UDP`.
pub fn entry_text(Entry { target, pair }: &Entry) -> String {
    let second = pair.map_or(String::new(), |pair| match pair.container_port {
        port if port == target.container_port => format!("+{}", pair.protocol),
        port => format!("+{port}/{}", pair.protocol),
    });
    format!("{}/{}{second}", target.container_port, target.protocol)
}

fn group_json(group: &Group) -> Value {
    let ports: Vec<_> = group.entries.iter().map(entry_json).collect();
    let variables =
        group.services.iter().map(|service| (service, Value::from_iter(group.variables(service))));
    let mut json = json!({"name": group.name, "gseq": group.gseq, "count": group.count, "ports": ports, "variables": Value::from_iter(variables)});
    if !group.wishes.is_empty() {
        let passed =
            group.wishes.iter().map(|wish| (&wish.service, Value::from_iter(wish.possible())));
        json["passthrough"] = Value::from_iter(passed);
    }
    json
}

fn group_text(group: &Group) -> String {
    let title = format!("Group {} (gseq {})", printable(&group.name), group.gseq);
    if group.count == 0 {
        return format!("{title} needs no NodePort.\n");
    }
    let promised = group.count.min(MAX_COUNT.into());
    let ordinal =
        |index: usize| if index < promised { format!("#{}", index + 1) } else { "any".into() };
    let row = |(index, entry): (usize, &Entry)| {
        let Target { service, service_port, container_port, .. } = &entry.target;
        // Only to tell two entries apart: it is not the outside port.
        let is_same = |other: &&Entry| {
            (&other.target.service, other.target.container_port) == (service, *container_port)
        };
        let has_likeness = group.entries.iter().filter(is_same).count() > 1;
        let which = if has_likeness {
            format!(" (the one with as: {service_port})")
        } else {
            String::new()
        };
        [ordinal(index), service.clone(), entry_text(entry) + &which]
    };
    let spares = (group.entries.len()..promised)
        .map(|index| [ordinal(index), "(spare)".into(), String::new()]);
    let ports = table(
        ["PORT", "SERVICE", "CONTAINER PORT"],
        group.entries.iter().enumerate().map(row).chain(spares),
    );

    let variables = group.services.iter().flat_map(|service| {
        let ports = group
            .variables(service)
            .into_iter()
            .map(|(name, index)| [String::new(), name, ordinal(index)]);
        let listening = group.listening(service).into_iter();
        let listening = listening.map(|(port, index)| {
            [String::new(), listen(port), index.map_or(port.to_string(), ordinal)]
        });
        std::iter::once([service.clone(), HOST.into(), "the provider's host".into()])
            .chain(ports)
            .chain(listening)
    });
    let plural = if group.count == 1 { "" } else { "s" };
    format!(
        "{title} is promised {promised} port{plural}.\n\n{ports}\n{}",
        table(["SERVICE", "VARIABLE", "VALUE"], variables)
    )
}
