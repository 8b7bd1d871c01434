//! The newest known state of each object of one kind.
//!
//! The store is fed by a watch, and by the replies to our own calls, which can be ahead of the
//! watch. Whichever order they come in, an older state never replaces a newer one, and an object
//! that we deleted does not come back.

use std::{collections::HashMap, sync::Arc};

pub fn key(namespace: &str, name: &str) -> String {
    if namespace.is_empty() { name.to_owned() } else { format!("{namespace}/{name}") }
}

#[derive(Debug, PartialEq)]
pub enum State<V> {
    Present(Arc<V>),
    /// Deleted, or of no interest.
    Absent,
    Unreadable,
}

impl<V> State<V> {
    pub fn present(&self) -> Option<&Arc<V>> {
        match self {
            Self::Present(value) => Some(value),
            _ => None,
        }
    }
}

/// An object before and after a change.
pub type Change<V> = (Option<Arc<V>>, Option<Arc<V>>);

#[derive(Debug)]
struct Entry<V> {
    version: u64,
    state: State<V>,
    /// The entry comes from a call of ours that returned after the latest list began, so it may be
    /// newer than that list.
    ahead: bool,
}

impl<V> Entry<V> {
    fn value(&self) -> Option<Arc<V>> {
        self.state.present().cloned()
    }
}

#[derive(Debug)]
pub struct Store<V> {
    entries: HashMap<Box<str>, Entry<V>>,
    /// The watch has delivered everything up to this version.
    watched: u64,
    listing: HashMap<Box<str>, Entry<V>>,
}

impl<V> Default for Store<V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), watched: 0, listing: HashMap::new() }
    }
}

impl<V> Store<V> {
    pub fn get(&self, key: &str) -> Option<&Arc<V>> {
        self.entries.get(key)?.state.present()
    }

    pub fn values(&self) -> impl Iterator<Item = &Arc<V>> {
        self.entries.values().filter_map(|entry| entry.state.present())
    }

    pub fn unreadable(&self) -> impl Iterator<Item = &str> {
        let entries = self.entries.iter();
        entries.filter(|(_, entry)| matches!(entry.state, State::Unreadable)).map(|(key, _)| &**key)
    }

    pub fn version(&self, key: &str) -> Option<u64> {
        self.entries.get(key).map(|entry| entry.version)
    }

    /// The key and resourceVersion of each object that is present, and whose key begins with
    /// `prefix`.
    pub fn versions(&self, prefix: &str) -> impl Iterator<Item = (String, u64)> {
        let entries = self.entries.iter().filter(move |(key, _)| key.starts_with(prefix));
        entries.filter_map(|(key, entry)| {
            entry.state.present().map(|_| (key.to_string(), entry.version))
        })
    }

    pub fn watched(&mut self, key: &str, version: u64, state: State<V>) -> Option<Change<V>> {
        self.watched = self.watched.max(version);
        let known = self.version(key).unwrap_or(0);
        if matches!(state, State::Absent) && version >= known {
            return Some((self.entries.remove(key)?.value(), None));
        }
        (version > known).then(|| self.put(key, Entry { version, state, ahead: false }))
    }

    pub fn replied(&mut self, key: &str, version: u64, state: State<V>) -> Option<Change<V>> {
        let known = self.version(key).unwrap_or(0).max(self.watched);
        (version > known).then(|| self.put(key, Entry { version, state, ahead: true }))
    }

    /// Notes that a call found the object gone. `asked_at` is the version that was known before the
    /// call. If the store has another version by now, the object is kept, because the call says
    /// nothing about that version.
    pub fn found_gone(&mut self, key: &str, asked_at: Option<u64>) -> Option<Change<V>> {
        let version = asked_at.filter(|asked_at| self.version(key) == Some(*asked_at))?;
        Some(self.put(key, Entry { version, state: State::Absent, ahead: true }))
    }

    fn put(&mut self, key: &str, entry: Entry<V>) -> Change<V> {
        let new = entry.value();
        (self.entries.insert(key.into(), entry).and_then(|old| old.value()), new)
    }

    pub fn begin_list(&mut self) {
        self.listing = HashMap::new();
        self.entries.values_mut().for_each(|entry| entry.ahead = false);
    }

    pub fn listed(&mut self, key: &str, version: u64, state: State<V>) {
        // An unchanged object is shared, so that a second list does not double the memory.
        let same = self.get(key).filter(|_| self.version(key) == Some(version));
        let state = same.cloned().map_or(state, State::Present);
        self.listing.insert(key.into(), Entry { version, state, ahead: false });
    }

    /// Replaces the store's contents with the list, whose resourceVersion is `version`. Replies
    /// that are newer than the list are kept.
    pub fn end_list(&mut self, version: u64) -> Vec<Change<V>> {
        let mut entries = std::mem::take(&mut self.listing);
        self.watched = version;
        entries.retain(|_, entry| !matches!(entry.state, State::Absent));

        let before = std::mem::take(&mut self.entries);
        let added = entries.iter().filter(|(key, _)| !before.contains_key(&***key));
        let added: Vec<_> = added.map(|(_, new)| (None, new.value())).collect();

        let mut changes = Vec::new();
        for (key, old) in before {
            let listed = entries.get(&key);
            let is_newer =
                listed.map_or(old.version > self.watched, |new| old.version >= new.version);
            let was = old.value();
            let is = listed.and_then(Entry::value);
            if old.ahead && is_newer {
                entries.insert(key, old);
            } else if was.as_ref().map(Arc::as_ptr) != is.as_ref().map(Arc::as_ptr) {
                changes.push((was, is));
            }
        }
        self.entries = entries;
        changes.extend(added);
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Copy, Debug)]
    enum Input {
        Watch(u64),
        WatchDelete(u64),
        Reply(u64),
        Gone(u64),
        BeginList,
        Listed(u64),
        EndList(u64),
    }
    use Input::*;

    #[test]
    fn the_newest_state_wins_in_any_order() {
        let cases: &[(&[Input], Option<u64>)] = &[
            (&[Reply(2), Watch(1)], Some(2)),
            (&[Reply(1), Gone(1), Watch(1)], None),
            (&[Reply(1), Gone(1), Reply(3), Watch(1), WatchDelete(2)], Some(3)),
            (&[Watch(1), WatchDelete(2), Reply(1)], None),
            (&[Watch(1), Watch(2), Gone(1)], Some(2)),
            (&[Reply(5), BeginList, EndList(4)], None),
            (&[BeginList, Reply(5), Listed(4), EndList(4)], Some(5)),
            (&[BeginList, Reply(5), EndList(4)], Some(5)),
            // The object was deleted between the reply and the list, so no watch will report the
            // delete.
            (&[BeginList, Reply(5), EndList(6)], None),
            (&[BeginList, EndList(6), Reply(5)], None),
            (&[Watch(4), BeginList, Gone(4), Listed(4), EndList(4)], None),
            // An etcd restore turns versions back.
            (&[Watch(9), BeginList, Listed(4), EndList(4), Reply(5)], Some(5)),
        ];
        for (inputs, expected) in cases {
            let mut store = Store::default();
            let mut told = None;
            for input in *inputs {
                let present = |version| State::Present(Arc::new(version));
                let change = match *input {
                    Watch(version) => store.watched("x", version, present(version)),
                    WatchDelete(version) => store.watched("x", version, State::Absent),
                    Reply(version) => store.replied("x", version, present(version)),
                    Gone(version) => store.found_gone("x", Some(version)),
                    EndList(version) => store.end_list(version).pop(),
                    BeginList => {
                        store.begin_list();
                        None
                    }
                    Listed(version) => {
                        store.listed("x", version, present(version));
                        None
                    }
                };
                told = change.map_or(told, |(_, new)| new.map(|new| *new));
            }
            assert_eq!((store.get("x").map(|x| **x), told), (*expected, *expected), "{inputs:?}");
        }
    }
}
