//! The oracle. Each transaction of `writer.c` appends its id and size to `ledger` and to `mirror`,
//! rewrites one of a few slots, and perhaps makes a file. The tree must be just what the ledger says.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

const SLOTS: u64 = 12;
const NAMED_EVERY: u64 = 3;
/// A commit with more data than this is stored in packs.
pub const PACKED_BYTES: usize = 256 << 10;

pub type Files = BTreeMap<String, Vec<u8>>;

/// What the client was told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Told {
    Committed,
    NotCommitted,
    Nothing,
}

pub struct Ledger {
    random: Rng,
    /// By id.
    transactions: Vec<(usize, Told)>,
    /// What a reader has seen can never be taken back.
    seen: String,
}

impl Ledger {
    pub fn new(seed: u64) -> Ledger {
        Ledger { random: Rng::with_seed(seed), transactions: Vec::new(), seen: String::new() }
    }

    /// The id and size of a new transaction.
    pub fn issue(&mut self) -> (usize, usize) {
        let size = match self.random.u8(..24) {
            0 => self.random.usize(2 << 20..10 << 20),
            1 | 2 => self.random.usize(PACKED_BYTES..2 * PACKED_BYTES),
            3..12 => self.random.usize(..PACKED_BYTES),
            _ => self.random.usize(..5000),
        };
        self.issue_of(size)
    }

    pub fn issue_of(&mut self, size: usize) -> (usize, usize) {
        self.transactions.push((size, Told::Nothing));
        (self.transactions.len() - 1, size)
    }

    pub fn settle(&mut self, id: usize, told: Told) {
        self.transactions[id].1 = told;
    }

    pub fn count(&self, told: Told) -> usize {
        self.transactions.iter().filter(|transaction| transaction.1 == told).count()
    }

    pub fn check(&mut self, found: &Files) -> Result<(), String> {
        let text = String::from_utf8_lossy(found.get("ledger").map_or(&[], Vec::as_slice));
        let (mut expected, mut slots, mut ids) = (Files::new(), BTreeMap::new(), BTreeSet::new());
        for line in text.split_inclusive('\n') {
            let id = line.split(' ').next().and_then(|id| id.parse::<usize>().ok());
            let issued = id.and_then(|id| Some((id as u64, *self.transactions.get(id)?)));
            let issued = issued.filter(|(id, (size, _))| line == format!("{id} {size}\n"));
            let (id, (size, told)) = issued.ok_or(format!("nobody wrote {line:?}"))?;
            if !ids.insert(id) {
                return Err(format!("{id} was applied twice"));
            }
            if told == Told::NotCommitted {
                return Err(format!("{id} was reported as failed, but is there"));
            }
            slots.insert(id % SLOTS, (id, size));
            if id % NAMED_EVERY == 0 {
                expected.insert(format!("named-{id}"), line.into());
            }
        }
        let mut all = (0..).zip(&self.transactions);
        if let Some((id, _)) = all.find(|(id, it)| it.1 == Told::Committed && !ids.contains(id)) {
            return Err(format!("{id} was acknowledged, but is lost"));
        }
        if !text.starts_with(&self.seen) {
            return Err("a commit that had been read is lost".into());
        }
        expected.extend(slots.into_iter().map(|(slot, it)| (format!("slot-{slot}"), content(it))));
        for name in ["ledger", "mirror"].into_iter().filter(|_| !text.is_empty()) {
            expected.insert(name.into(), text.as_bytes().into());
        }
        let mut names = expected.keys().chain(found.keys());
        if let Some(name) = names.find(|&name| expected.get(name) != found.get(name)) {
            return Err(format!("{name} does not agree with the ledger"));
        }
        self.seen = text.into();
        Ok(())
    }
}

fn content((id, size): (u64, usize)) -> Vec<u8> {
    let word = |at: u64| (id << 32 | at).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_ne_bytes();
    let mut bytes = (0..=size as u64 / 8).map(word).collect::<Vec<_>>().into_flattened();
    bytes.truncate(size);
    bytes
}

#[test]
fn the_oracle_notices_each_kind_of_harm() {
    let verdict = |text: &str, slot: &[u8]| {
        let mut ledger = Ledger::new(0);
        for told in [Told::NotCommitted, Told::Committed] {
            let (id, _) = ledger.issue_of(9);
            ledger.settle(id, told);
        }
        let files = [("ledger", text.as_bytes()), ("mirror", text.as_bytes()), ("slot-1", slot)];
        ledger.check(&files.map(|(name, bytes)| (name.into(), bytes.into())).into())
    };
    let whole = content((1, 9));
    verdict("1 9\n", &whole).unwrap();
    assert!(verdict("", &whole).unwrap_err().contains("is lost"));
    assert!(verdict("1 9\n1 9\n", &whole).unwrap_err().contains("twice"));
    assert!(verdict("0 9\n1 9\n", &whole).unwrap_err().contains("reported as failed"));
    assert!(verdict("1 9\n", &whole[..8]).unwrap_err().contains("slot-1"));
}
