//! Which transactions took effect, and the order of each key's versions.
//!
//! A log shows its own order. Cells and entries follow the journal. A slot or a badge has one
//! writer, who does one thing at a time. Version 0 of a key is its first state.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::Result;
use crate::verify::history::{
    Access, FIRST_TOKEN, JOURNAL, Key, Outcome, Seen, Token, Transaction,
};

/// Transactions are known by their index in the history.
#[derive(Default)]
pub struct Versions {
    writers: BTreeMap<Key, Vec<usize>>,
    matching: HashMap<(Key, Seen), Vec<usize>>,
    /// Positions in the journal, from 1.
    places: HashMap<usize, usize>,
    has_written: HashSet<usize>,
}

/// The ways in which a value can be seen.
pub fn appearances(value: Option<Token>) -> impl Iterator<Item = Seen> {
    let presence = if value.is_some() { Seen::Present } else { Seen::Absent };
    value.map(Seen::Token).into_iter().chain([presence])
}

impl Versions {
    pub fn recover(history: &[Transaction], logs: &[Vec<Token>]) -> Result<Versions> {
        let mut versions = Versions::default();
        versions.read_logs(history, logs)?;

        let accesses = history.iter().flat_map(|transaction| &transaction.accesses);
        let mut seen = HashSet::new();
        let mut keys = HashSet::new();
        for access in accesses {
            let (Access::Read(key, _) | Access::Write(key, _)) = *access;
            keys.insert(key);
            if let Access::Read(Key::Slot(_) | Key::Badge(_), Seen::Token(token)) = *access {
                seen.insert(token);
            }
        }
        let mut in_order = Vec::from_iter(0..history.len());
        in_order.sort_by_key(|index| (versions.place(*index), history[*index].start_ns));
        for index in in_order {
            let transaction = &history[index];
            // A single call whose outcome is unknown, and which nobody saw, may as well have failed.
            let is_seen =
                transaction.writes().all(|(_, it)| it.is_some_and(|it| seen.contains(&it)));
            let is_single = transaction.writes().count() == 1;
            if transaction.outcome == Outcome::Committed
                || transaction.outcome == Outcome::Unknown && is_single && is_seen
                || versions.has_written(index)
            {
                versions.add_writes(index, transaction)?;
            }
        }
        keys.into_iter().for_each(|key| versions.index(key, history));
        Ok(versions)
    }

    fn read_logs(&mut self, history: &[Transaction], logs: &[Vec<Token>]) -> Result<()> {
        let mut appenders = HashMap::new();
        for (index, transaction) in history.iter().enumerate() {
            let appends = transaction.writes().filter(|(key, _)| matches!(key, Key::Log(_)));
            appenders.extend(appends.map(|append| (append, index)));
        }
        for (key, records) in (0..).map(Key::Log).zip(logs) {
            for token in records {
                let index = appenders.remove(&(key, Some(*token))).ok_or_else(|| {
                    format!("{key} holds {token} more often than it was appended")
                })?;
                let transaction = &history[index];
                if !matches!(transaction.outcome, Outcome::Committed | Outcome::Unknown) {
                    return Err(
                        format!("{key} holds an uncommitted write:\n  {transaction}").into()
                    );
                }
                let writers = self.writers.entry(key).or_default();
                writers.push(index);
                self.has_written.insert(index);
                if key == JOURNAL {
                    self.places.insert(index, writers.len());
                }
            }
        }
        let mut missing = appenders.into_iter().map(|((key, _), index)| (key, index));
        match missing
            .find(|(_, it)| history[*it].outcome == Outcome::Committed || self.has_written(*it))
        {
            Some((key, index)) => Err(format!("{key} lost a write:\n  {}", history[index]).into()),
            None => Ok(()),
        }
    }

    fn add_writes(&mut self, index: usize, transaction: &Transaction) -> Result<()> {
        for (key, _) in transaction.writes() {
            self.has_written.insert(index);
            let is_journaled = self.places.contains_key(&index);
            match key {
                Key::Log(_) => continue,
                Key::Cell { .. } | Key::Entry { .. } if !is_journaled => {
                    return Err(format!("the journal lacks a writer:\n  {transaction}").into());
                }
                _ => (),
            }
            let writers = self.writers.entry(key).or_default();
            if writers.last() != Some(&index) {
                writers.push(index);
            }
        }
        Ok(())
    }

    fn index(&mut self, key: Key, history: &[Transaction]) {
        let writers = self.writers.entry(key).or_default();
        if matches!(key, Key::Slot(_) | Key::Badge(_)) {
            writers.sort_by_key(|writer| history[*writer].start_ns);
        }
        let first = (!matches!(key, Key::Log(_) | Key::Entry { .. })).then_some(FIRST_TOKEN);
        let written = writers.iter().map(|writer| {
            history[*writer].writes().filter(|write| write.0 == key).last().and_then(|it| it.1)
        });
        for (version, value) in [first].into_iter().chain(written).enumerate() {
            let length = matches!(key, Key::Log(_)).then_some(Seen::Length(version as u64));
            for seen in appearances(value).chain(length) {
                self.matching.entry((key, seen)).or_default().push(version);
            }
        }
    }

    pub fn writers(&self) -> impl Iterator<Item = (Key, &[usize])> {
        self.writers.iter().map(|(key, writers)| (*key, &writers[..]))
    }

    pub fn writer(&self, key: Key, version: usize) -> Option<usize> {
        self.writers.get(&key)?.get(version.checked_sub(1)?).copied()
    }

    /// The versions that look like this, in order.
    pub fn matching(&self, key: Key, seen: Seen) -> &[usize] {
        self.matching.get(&(key, seen)).map_or(&[], Vec::as_slice)
    }

    pub fn has_written(&self, index: usize) -> bool {
        self.has_written.contains(&index)
    }

    pub fn place(&self, index: usize) -> Option<usize> {
        self.places.get(&index).copied()
    }

    /// The version of a cell or an entry after `place` commits of the journal.
    pub fn at(&self, key: Key, place: usize) -> usize {
        self.writers[&key].partition_point(|writer| self.place(*writer) <= Some(place))
    }
}
