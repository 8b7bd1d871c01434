//! Keeps the folders in the order that `docs/development.md` draws.

use std::path::{Path, PathBuf};

/// From the bottom. A folder may use those of earlier rows, and none of its own row or later.
const LAYERS: &[&[&str]] = &[
    &["akash"],
    &["contract"],
    &["rules", "sdl"],
    &["world"],
    &["chain", "client", "cluster"],
    &["cli", "operator"],
];
const PURE: [&str; 4] = ["akash", "rules", "sdl", "world"];
const IMPURE: [&str; 6] = ["kube::", "tokio::", "reqwest::", "std::fs", "std::env", "::now()"];

fn files(path: PathBuf) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// Fails if a file of `folder` has one of the words, outside its comments and its tests.
fn forbid(folder: &str, words: &[impl AsRef<str>]) {
    let files = files(Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder));
    for file in &files {
        let text = std::fs::read_to_string(file).unwrap();
        let code = text.lines().take_while(|line| !line.ends_with("mod tests {"));
        for line in code.filter(|line| !line.trim_start().starts_with("//")) {
            for word in words.iter().map(AsRef::as_ref) {
                assert!(!line.contains(word), "{} has {word}: {line}", file.display());
            }
        }
    }
}

#[test]
fn a_folder_uses_only_the_layers_below_it() {
    for (row, folders) in LAYERS.iter().enumerate() {
        for folder in *folders {
            let others = LAYERS[row..].concat().into_iter().filter(|other| other != folder);
            forbid(folder, &others.map(|other| format!("{other}::")).collect::<Vec<_>>());
        }
    }
}

#[test]
fn decisions_do_no_io_and_read_no_clock() {
    PURE.iter().for_each(|folder| forbid(folder, &IMPURE));
}

#[test]
fn the_files_of_a_pure_folder_use_each_other_in_no_circle() {
    for folder in PURE {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder);
        let imports = |file: PathBuf| {
            let text = std::fs::read_to_string(&file).ok()?;
            let imports =
                text.split_once("\nuse super::").and_then(|(_, rest)| rest.split_once(';'));
            let words = imports?.0.split(|c: char| !c.is_alphanumeric() && c != '_');
            Some((file.file_stem()?.to_str()?.to_owned(), Vec::from_iter(words.map(String::from))))
        };
        let mut left = Vec::from_iter(
            root.read_dir().unwrap().filter_map(|entry| imports(entry.unwrap().path())),
        );
        // Take away each file that uses none of those that are left.
        while let Some(leaf) =
            left.iter().position(|(_, uses)| left.iter().all(|(name, _)| !uses.contains(name)))
        {
            left.remove(leaf);
        }
        assert!(
            left.is_empty(),
            "{folder}: {:?}",
            Vec::from_iter(left.iter().map(|(name, _)| name))
        );
    }
}
