//! YAML or JSON as a tree that knows its lines, with anchors and merge keys resolved.

use std::fmt;

use serde::{Deserialize, Deserializer, de};
use serde_saphyr::{DuplicateKeyPolicy, NonFiniteFloatPolicy, Spanned};

use super::{remark::Remark, template};

#[derive(Debug)]
pub struct Node {
    pub line: u64,
    pub value: Value,
}

#[derive(Debug)]
pub enum Value {
    Null,
    /// A number or a boolean.
    Typed(String),
    Text(String),
    List(Vec<Node>),
    /// Duplicate keys are kept, because they are an error only in the keys that are read.
    Map(Vec<(Node, Node)>),
}

static NULL: Node = Node { line: 0, value: Value::Null };

/// The most repairs that [`mend`] makes to one file. Each costs another parse.
const MAX_MENDS: usize = 32;

fn first_document(text: &str) -> Option<Result<Node, serde_saphyr::Error>> {
    let options = serde_saphyr::options! {
        // Many ports may share one `to`. The other limits still bound what aliases expand to.
        budget: serde_saphyr::budget! { enforce_alias_anchor_ratio: false },
        duplicate_keys: DuplicateKeyPolicy::PassThrough,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        // Otherwise a service named `y` would be read as `true`.
        strict_booleans: true,
        legacy_octal_numbers: true,
        with_snippet: false,
    };
    serde_saphyr::read_with_options(&mut text.as_bytes(), options).next()
}

/// Akash's parser accepts two things that YAML does not: a comment with no space before it, and a
/// bare `-` in `[…]`. If the error is one of those, this repairs `text` and returns `Some`.
fn mend(text: &mut String, error: &serde_saphyr::Error) -> Option<()> {
    let location = error.location()?;
    let line = usize::try_from(location.line()).ok()?;
    let column = usize::try_from(location.column()).ok()?;
    let start: usize = text.split_inclusive('\n').take(line.checked_sub(1)?).map(str::len).sum();
    let at = start + text[start..].char_indices().nth(column.checked_sub(1)?)?.0;
    match text.as_bytes()[at..] {
        [b'#', ..] if !text[..at].ends_with(' ') => text.insert(at, ' '),
        [b'-', b',' | b']' | b'}', ..] => text.replace_range(at..=at, "'-'"),
        _ => return None,
    }
    Some(())
}

/// The first document, as Akash reads no other.
pub fn parse(text: &str) -> Result<Node, Remark> {
    let mut masked = template::mask(text);
    let mut first = first_document(&masked);
    for _ in 0..MAX_MENDS {
        match &first {
            Some(Err(error)) if mend(&mut masked, error).is_some() => {
                first = first_document(&masked)
            }
            _ => break,
        }
    }
    first.ok_or_else(|| Remark::whole("the file is empty"))?.map_err(|error| {
        let text = error.original_error().to_string();
        let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
        let message = if error.budget_breach().is_some() || cause.contains("limit exceeded") {
            "the file nests too deeply, or its aliases expand to too much".to_owned()
        } else {
            format!("this is not valid YAML: {cause}")
        };
        Remark::new(error.location().map(|location| location.line()), message)
    })
}

impl Node {
    pub fn remark(&self, message: impl Into<String>) -> Remark {
        Remark::new(Some(self.line).filter(|line| *line > 0), message)
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Typed(text) | Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// A key with no value counts as an empty list, and empty items are skipped.
    pub fn items(&self, what: &str) -> Result<impl Iterator<Item = &Self> + use<'_>, Remark> {
        let items = match &self.value {
            Value::Null => &[][..],
            Value::List(items) => items,
            _ => {
                return Err(
                    self.remark(format!("{what} must be a list, with `- ` before each item"))
                );
            }
        };
        Ok(items.iter().filter(|item| !item.is_null()))
    }

    pub fn entries(&self, what: &str) -> Result<&[(Self, Self)], Remark> {
        match &self.value {
            Value::Null => Ok(&[]),
            Value::Map(entries) => Ok(entries),
            _ => Err(self.remark(format!("{what} must be a mapping of `key: value`"))),
        }
    }

    /// Null if there is no such key, or this is no mapping.
    pub fn find(&self, is_key: impl Fn(&str) -> bool) -> Result<&Self, Remark> {
        let mut found = self
            .entries("")
            .unwrap_or_default()
            .iter()
            .filter(|(key, _)| key.text().is_some_and(&is_key));
        match (found.next(), found.next()) {
            (_, Some((key, _))) => {
                Err(key.remark(format!("`{}` is given twice", key.text().unwrap_or_default())))
            }
            (first, None) => Ok(first.map_or(&NULL, |(_, value)| value)),
        }
    }

    pub fn get(&self, key: &str) -> Result<&Self, Remark> {
        self.find(|other| other == key)
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value, defined, .. } = Spanned::deserialize(deserializer)?;
        Ok(Self { line: defined.line(), value })
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor)
    }
}

struct Visitor;

macro_rules! visit_typed {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(Value::Typed(value.to_string()))
        }
    )*};
}

impl<'de> de::Visitor<'de> for Visitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    visit_typed!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Value, E> {
        Ok(Value::Text(String::from_utf8_lossy(bytes).into_owned()))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Value::List)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Value::Map)
    }
}
