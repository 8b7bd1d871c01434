//! `akash-ports plan`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use serde_json::{Value, json};

use super::input::Templates;
use crate::{
    akash::{
        layout::{Entry, Target},
        variables::{HOST, listen},
    },
    cli::{
        Output,
        text::{printable, table},
    },
    contract::promise::MAX_COUNT,
    sdl::{Group, Plan, Remark},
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
    let Plan { groups, console, .. } = args.templates.plan(&args.file)?;
    let json =
        json!({"groups": groups.iter().map(group_json).collect::<Vec<_>>(), "console": console});
    args.output.print(&json, || {
        Vec::from_iter(groups.iter().map(group_text).chain(console_text(&console))).join("\n")
    })
}

fn console_text(notes: &[Remark]) -> Option<String> {
    let lines =
        String::from_iter(notes.iter().map(|note| format!("  {}\n", printable(&note.to_string()))));
    let title = "Console's form would not take this file as it is. Its API and its editor for updates would.";
    (!notes.is_empty()).then(|| format!("{title}\n{lines}"))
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
    if !group.with_leased_ips.is_empty() {
        let of =
            |service: &String| (service.clone(), Value::from_iter(group.ip_variables(service)));
        json["ipVariables"] = group.services.iter().map(of).collect();
    }
    if !group.wishes.is_empty() {
        let passed =
            group.wishes.iter().map(|wish| (&wish.service, Value::from_iter(wish.possible())));
        json["passthrough"] = Value::from_iter(passed);
    }
    json
}

fn group_text(group: &Group) -> String {
    let title = format!("Group {} (gseq {})", printable(&group.name), group.gseq);
    match (group.count, group.with_leased_ips.is_empty()) {
        (0, true) => format!("{title} needs no NodePort.\n"),
        (0, false) => format!("{title} needs no NodePort.\n\n{}", variables_table(group)),
        (count, _) => {
            let promised = count.min(MAX_COUNT.into());
            let plural = if count == 1 { "" } else { "s" };
            format!(
                "{title} is promised {promised} port{plural}.\n\n{}\n{}",
                ports_table(group, promised),
                variables_table(group)
            )
        }
    }
}

fn ordinal(index: usize) -> String {
    if index < MAX_COUNT.into() { format!("#{}", index + 1) } else { "any".into() }
}

fn ports_table(group: &Group, promised: usize) -> String {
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
    table(
        ["PORT", "SERVICE", "CONTAINER PORT"],
        group.entries.iter().enumerate().map(row).chain(spares),
    )
}

fn variables_table(group: &Group) -> String {
    let variables = group.services.iter().flat_map(|service| {
        let ports = group
            .variables(service)
            .into_iter()
            .map(|(name, index)| [String::new(), name, ordinal(index)]);
        let listening = group.listening(service).into_iter();
        let listening = listening.map(|(port, index)| {
            [String::new(), listen(port), index.map_or(port.to_string(), ordinal)]
        });
        let ips = group.ip_variables(service).into_iter();
        let ips = ips.map(|(name, of)| [String::new(), name, format!("the leased IP of {of}")]);
        std::iter::once([service.clone(), HOST.into(), "the provider's host".into()])
            .chain(ports)
            .chain(listening)
            .chain(ips)
    });
    table(["SERVICE", "VARIABLE", "VALUE"], variables)
}
