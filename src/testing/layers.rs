//! Keeps the folders in the order that `docs/development.md` draws, at any depth.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use syn::{
    Attribute, ItemMod, ItemUse, UseTree,
    visit::{self, Visit},
};

/// From the bottom. A module may use those of earlier rows, and none of its own row or later.
const LAYERS: &[&[&str]] = &[
    &["akash", "download"],
    &["contract"],
    &["model", "process", "sdl"],
    &["world"],
    &["rules"],
    &["chain", "client", "cluster"],
    &["cli", "operator"],
];
const PURE: &[&str] = &["akash", "model", "rules", "sdl", "world"];
const IMPURE: [&str; 7] = [
    "kube::",
    "tokio::",
    "reqwest::",
    "std::fs::",
    "std::env::",
    "Timestamp::now::",
    "Instant::now::",
];

type Name = Vec<String>;
/// For each module, every path in it, tests aside. Those into this crate begin with `crate`.
type Uses = BTreeMap<Name, BTreeSet<Name>>;

struct Reader<'a> {
    module: Name,
    source: &'a dyn Fn(&[String]) -> String,
    uses: Uses,
}

impl Reader<'_> {
    fn read_file(&mut self) {
        self.uses.entry(self.module.clone()).or_default();
        let file = syn::parse_file(&(self.source)(&self.module[1..])).unwrap();
        self.visit_file(&file);
    }

    fn note(&mut self, path: Name) {
        let ups = path.iter().take_while(|part| *part == "super").count();
        let path = match &*path[0] {
            "self" => [&self.module, &path[1..]].concat(),
            "super" => [&self.module[..self.module.len() - ups], &path[ups..]].concat(),
            _ => path,
        };
        self.uses.entry(self.module.clone()).or_default().insert(path);
    }

    fn note_tree(&mut self, start: &[String], tree: &UseTree) {
        let with = |part: &syn::Ident| [start, &[part.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.note_tree(&with(&path.ident), &path.tree),
            UseTree::Name(name) => self.note(with(&name.ident)),
            UseTree::Rename(name) => self.note(with(&name.ident)),
            UseTree::Glob(_) => self.note(start.to_vec()),
            UseTree::Group(group) => {
                group.items.iter().for_each(|tree| self.note_tree(start, tree))
            }
        }
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        let is_for_tests = |one: &Attribute| {
            one.path().is_ident("cfg")
                && one.parse_args().is_ok_and(|word: syn::Ident| word == "test")
        };
        if !item.attrs.iter().any(is_for_tests) {
            self.module.push(item.ident.to_string());
            if item.content.is_some() {
                visit::visit_item_mod(self, item)
            } else {
                self.read_file()
            }
            self.module.pop();
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.note_tree(&[], &item.tree);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.note(path.segments.iter().map(|part| part.ident.to_string()).collect());
        visit::visit_path(self, path);
    }
}

fn read(source: &dyn Fn(&[String]) -> String) -> Uses {
    let mut reader = Reader { module: vec!["crate".into()], source, uses: Uses::new() };
    reader.read_file();
    reader.uses
}

fn on_disk(module: &[String]) -> String {
    let name = if module.is_empty() { "lib".into() } else { module.join("/") };
    let read = |file| {
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(file))
    };
    read(format!("{name}.rs")).or_else(|_| read(format!("{name}/mod.rs"))).unwrap()
}

/// Each module below the root with each of its paths. The root's own modules only export.
fn pairs(uses: &Uses) -> impl Iterator<Item = (&Name, &Name)> {
    let own = uses.iter().filter(|(module, _)| {
        module.get(1).is_some_and(|top| !["api", "id", "resource"].contains(&&**top))
    });
    own.flat_map(|(module, paths)| paths.iter().map(move |path| (module, path)))
}

fn upward(uses: &Uses) -> Vec<String> {
    let row = |top: &str| LAYERS.iter().position(|row| row.contains(&top));
    let wrong = pairs(uses).filter(|(module, path)| match (row(&module[1]), &path[..]) {
        (None, _) => true,
        (own, [start, top, ..]) if start == "crate" && *top != module[1] => {
            row(top).is_none() || row(top) >= own
        }
        _ => false,
    });
    wrong.map(|(module, path)| format!("{} uses {}", module.join("::"), path.join("::"))).collect()
}

fn impure(uses: &Uses) -> Vec<String> {
    let is_impure = |path: &Name| {
        IMPURE.iter().any(|part| format!("::{}::", path.join("::")).contains(&format!("::{part}")))
    };
    let wrong = pairs(uses).filter(|(module, path)| PURE.contains(&&*module[1]) && is_impure(path));
    wrong.map(|(module, path)| format!("{} uses {}", module.join("::"), path.join("::"))).collect()
}

/// The files and folders of a pure folder that use each other in a circle, or use one that does.
fn circles(uses: &Uses) -> Vec<String> {
    let mut left = BTreeSet::new();
    for (module, path) in pairs(uses).filter(|(module, _)| PURE.contains(&&*module[1])) {
        let shared = module.iter().zip(path).take_while(|(a, b)| a == b).count();
        if let Some((from, to)) =
            module.get(..=shared).zip(path.get(..=shared)).filter(|_| shared > 1)
        {
            left.insert((from, to));
        }
    }
    // Take away each use of something that uses nothing which is left.
    while let Some(leaf) =
        left.iter().copied().find(|(_, to)| left.iter().all(|(from, _)| from != to))
    {
        left.remove(&leaf);
    }
    left.iter().map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::"))).collect()
}

#[test]
fn folders_use_only_lower_layers_and_decisions_have_no_io_clock_or_circle() {
    let uses = read(&on_disk);
    assert_eq!([upward(&uses), impure(&uses), circles(&uses)].concat(), [""; 0]);
}

#[test]
fn each_kind_of_breach_is_found_in_a_subfolder() {
    let source = |module: &[String]| {
        match &*module.join("/") {
            "" => "mod rules;",
            "rules" => "mod deep; mod flat; #[cfg(test)] mod tests { use crate::cli; }",
            "rules/deep" => "mod a; mod b;",
            "rules/deep/a" => "use super::{b::B, super::flat}; fn f() { jiff::Timestamp::now(); }",
            "rules/deep/b" => "use crate::{cluster::Cluster, rules::deep::a};",
            _ => "fn f() { crate::akash::g() }",
        }
        .to_owned()
    };
    let uses = read(&source);
    let [a, b] = ["a", "b"].map(|file| format!("crate::rules::deep::{file}"));
    assert_eq!(upward(&uses), [format!("{b} uses crate::cluster::Cluster")]);
    assert_eq!(impure(&uses), [format!("{a} uses jiff::Timestamp::now")]);
    assert_eq!(circles(&uses), [format!("{a} uses {b}"), format!("{b} uses {a}")]);
}
