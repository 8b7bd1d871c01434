//! The annotation that records which of the operator's variables a lease's pod needs, and the value
//! that each got. With it, the operator can check a pod from its metadata alone.

use std::{collections::BTreeMap, fmt};

use crate::akash::variables;

/// Recorded as the value of the host variable, which is copied from another variable of the same
/// pod.
pub const COPIED: &str = "copied";

/// The variables by name. The value is `None` if the pod did not get the variable.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Told(pub BTreeMap<String, Option<String>>);

impl Told {
    /// Reads the form `A=1,B=`, and skips malformed items.
    pub fn parse(text: &str) -> Self {
        let items = text.split(',').filter_map(|item| item.split_once('='));
        let read = |(name, value): (&str, &str)| {
            (name.to_owned(), (!value.is_empty()).then(|| value.to_owned()))
        };
        Self(items.filter(|(name, _)| variables::is_ours(name)).map(read).collect())
    }

    pub fn value(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_deref()
    }
}

impl fmt::Display for Told {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let item = |name: &String| format!("{name}={}", self.value(name).unwrap_or_default());
        f.write_str(&Vec::from_iter(self.0.keys().map(item)).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_reads_back_and_nonsense_says_nothing() {
        let text = "AKASH_EXTERNAL_HOST=copied,AKASH_EXTERNAL_IP=,AKASH_LISTEN_PORT_7=30100";
        let told = Told::parse(text);
        assert_eq!(told.to_string(), text);
        assert_eq!(
            ["AKASH_EXTERNAL_IP", "AKASH_LISTEN_PORT_7"].map(|name| told.value(name)),
            [None, Some("30100")]
        );
        assert_eq!(Told::parse("HOME=1,,AKASH_EXTERNAL_IP"), Told::default());
    }
}
