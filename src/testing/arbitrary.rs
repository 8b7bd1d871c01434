//! Input for the property tests of the parsers: good input that has been spoiled a little, which
//! gets further into a parser than noise does.

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
    test_runner::{Config, RngSeed},
};
use serde_json::{Value, json};

/// The same cases on every run.
pub fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 512,
        ..Config::default()
    }
}

/// `good` with a few stretches replaced by noise, or by bits of YAML's syntax.
pub fn spoiled_bytes(good: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let syntax = select(
        &[
            "- ",
            ": ",
            "\n",
            "  ",
            "&a ",
            "*a",
            "<<: ",
            "${",
            "}",
            "[",
            "0",
            "99999",
            "~",
            "!!binary ",
            "---\n",
            "? ",
        ][..],
    );
    let noise = prop_oneof![vec(any::<u8>(), 0..4), syntax.prop_map(Vec::from)];
    vec((any::<Index>(), 0..12_usize, noise), 0..4).prop_map(move |edits| {
        edits.into_iter().fold(good.clone(), |mut bytes, (at, length, noise)| {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + length), noise);
            bytes
        })
    })
}

/// `good` with a few of its parts replaced by values of any type.
pub fn spoiled_json(good: Value) -> impl Strategy<Value = Value> {
    let odd = [
        json!(null),
        json!(0),
        json!(-1),
        json!(70_000),
        json!(""),
        json!("é/~"),
        json!([]),
        json!([{}]),
        json!({}),
        json!(true),
    ];
    vec((any::<Index>(), select(odd.to_vec())), 0..3).prop_map(move |edits| {
        edits.into_iter().fold(good.clone(), |mut value, (at, odd)| {
            let pointer = at.get(&pointers(&value, "")).clone();
            *value.pointer_mut(&pointer).unwrap() = odd;
            value
        })
    })
}

fn pointers(value: &Value, at: &str) -> Vec<String> {
    let children: Vec<_> = match value {
        Value::Array(items) => {
            items.iter().enumerate().map(|(index, item)| (index.to_string(), item)).collect()
        }
        Value::Object(fields) => {
            fields.iter().map(|(key, field)| (key.replace('/', "~1"), field)).collect()
        }
        _ => Vec::new(),
    };
    children
        .into_iter()
        .flat_map(|(key, child)| pointers(child, &format!("{at}/{key}")))
        .chain([at.to_owned()])
        .collect()
}
