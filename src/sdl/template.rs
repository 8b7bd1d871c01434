//! `${NAME}` and `${NAME:-default}`.
//!
//! They are filled in after parsing, and only in the values that are read. So a shell's `${…}` in
//! `args` needs no value, and no value can change the file's structure or shift its lines.

use std::collections::HashMap;

/// Stand-ins for a template's braces, which YAML would take for its own inside `{port: ${PORT}}`.
const OPEN: &str = "$\u{f8f0}";
const CLOSE: char = '\u{f8f1}';

#[derive(Debug, Default)]
pub struct Values(pub HashMap<String, String>);

pub fn is_name(text: &str) -> bool {
    let is_word = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_word && text.starts_with(|first: char| !first.is_ascii_digit())
}

fn name_and_default(inside: &str) -> (&str, Option<&str>) {
    inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)))
}

pub(super) fn mask(text: &str) -> String {
    let mut pieces = text.split("${");
    let mut masked = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece
            .split_once('}')
            .filter(|(inside, _)| !inside.contains('\n') && is_name(name_and_default(inside).0))
        {
            Some((inside, rest)) => masked.extend([OPEN, inside, &CLOSE.to_string(), rest]),
            None => masked.extend(["${", piece]),
        }
    }
    masked
}

pub(super) fn is_template(text: &str) -> bool {
    text.contains(OPEN)
}

pub(super) fn unmask(text: &str) -> String {
    text.replace(OPEN, "${").replace(CLOSE, "}")
}

impl Values {
    /// The error is the name that has no value.
    pub(super) fn fill<'a>(&self, masked: &'a str) -> Result<String, &'a str> {
        let mut pieces = masked.split(OPEN);
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (inside, rest) = piece.split_once(CLOSE).unwrap_or((piece, ""));
            let (name, default) = name_and_default(inside);
            let value = self
                .0
                .get(name)
                .map(String::as_str)
                .filter(|value| !value.is_empty() || default.is_none());
            filled.extend([value.or(default).ok_or(name)?, rest]);
        }
        Ok(filled)
    }
}
