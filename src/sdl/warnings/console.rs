//! What Console's form would change in an SDL file. It reads an upload into its own fields, and
//! writes a new file from those.

use crate::sdl::{remark::Remark, template::unmask, tree::Node};

fn entries<'a>(node: &'a Node, key: &str) -> &'a [(Node, Node)] {
    node.get(key).and_then(|found| found.entries("")).unwrap_or_default()
}

fn items<'a>(node: &'a Node, key: &str) -> Vec<&'a Node> {
    node.get(key).and_then(|found| found.items("")).into_iter().flatten().collect()
}

fn text(node: &Node, key: &str) -> Option<String> {
    node.get(key).ok()?.text().map(unmask)
}

/// None for a manifest, which the form does not take.
pub fn notes(root: &Node) -> Vec<Remark> {
    let services =
        entries(root, "services").iter().flat_map(|(_, service)| items(service, "expose"));
    let mut notes = Vec::from_iter(services.flat_map(of_expose));
    for (key, placements) in entries(root, "deployment") {
        let name = unmask(key.text().unwrap_or_default());
        let placements = placements.entries("").unwrap_or_default();
        let mut profiles = placements.iter().filter_map(|(_, placed)| text(placed, "profile"));
        if let Some(profile) = profiles.find(|profile| *profile != name) {
            notes.push(key.remark(format!(
                "it takes only a compute profile that is named after its service: rename `{profile}` to `{name}`"
            )));
        }
        if placements.len() > 1 {
            notes.push(key.remark(format!("it keeps only one placement of `{name}`")));
        }
    }
    notes.sort();
    notes.dedup();
    notes
}

fn of_expose(expose: &Node) -> impl Iterator<Item = Remark> {
    let port = text(expose, "port").unwrap_or_default();
    let to = items(expose, "to");
    let lacks_as = text(expose, "as").is_none_or(|number| number == "0") && port != "80";
    let is_udp = text(expose, "proto").is_some_and(|proto| proto.eq_ignore_ascii_case("udp"));
    let is_global = |to: &&&Node| text(to, "global").is_some_and(|global| global == "true");
    let notes = [
        (lacks_as, format!("it exposes port {port} as 80: add `as: {port}`")),
        (is_udp, format!("it has no UDP, and makes port {port} TCP")),
        (
            expose.get("to").is_ok_and(Node::is_null),
            format!("it refuses port {port}, which has no `to`"),
        ),
        (
            to.iter().filter(is_global).count() > 1,
            format!("it keeps only the first global `to` of port {port}"),
        ),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, message)| expose.remark(message))
}
