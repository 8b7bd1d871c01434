//! What is kept of a service, once it has been read.

use std::collections::BTreeMap;

use crate::akash::{layout::Expose, passthrough::Wish};

/// Groups by name, and in each, services by name.
pub type Groups = BTreeMap<String, BTreeMap<String, Service>>;

#[derive(Clone, Debug)]
pub struct Service {
    /// In the manifest's order.
    pub exposes: Vec<Listed>,
    pub env: Vec<Text>,
    /// `command`, and then `args`.
    pub command_line: Vec<Text>,
    pub has_command: bool,
    /// The service's request for passthrough, and the line that it is on.
    pub wish: Option<(Wish, u64)>,
    pub replicas: u32,
}

#[derive(Clone, Debug)]
pub struct Listed {
    pub expose: Expose,
    /// The service that the port is exposed to. It only affects the sort order.
    pub to: String,
    pub line: u64,
    /// The index of the `expose` item that it comes from. An item with several `to` gives several
    /// exposes.
    pub item: usize,
    pub has_hosts: bool,
}

impl Listed {
    pub fn order(&self) -> impl Ord {
        (&self.to, self.expose.container_port, self.expose.protocol, !self.expose.global)
    }
}

/// An item of `env`, `command` or `args`. It may be a secret, so only names in it are ever quoted.
#[derive(Clone, Debug)]
pub struct Text {
    pub written: String,
    /// With its templates filled in, if they all have values.
    pub filled: String,
    pub line: u64,
}

impl Text {
    /// The variable's name, for an item of `env`.
    pub fn name(&self) -> &str {
        // Stop at any punctuation, so that a mistyped `=` cannot leak the value into the name.
        let is_end = |c: char| !c.is_alphanumeric() && !"_.-".contains(c);
        self.filled.split(is_end).next().unwrap_or_default()
    }

    /// The variable's value, for an item of `env`.
    pub fn value(&self) -> &str {
        self.filled.split_once('=').map_or("", |(_, value)| value)
    }

    pub fn remark(&self, message: String) -> super::remark::Remark {
        super::remark::Remark::new(Some(self.line), message)
    }
}
